"""Calling users' simulators: conventions, seeds, workers and checkpoints. Not public."""

from sbi_semple.simulation.calling import OUTPUT, Convention, Simulator
from sbi_semple.simulation.conditions import Conditioned, Design
from sbi_semple.simulation.noise import check_noise
from sbi_semple.simulation.probe import NUM_TRIAL_SETS, Probe
from sbi_semple.simulation.timeout import check_timeout
from sbi_semple.simulation.workers import run_batches

__all__ = [
    "NUM_TRIAL_SETS",
    "OUTPUT",
    "Conditioned",
    "Convention",
    "Design",
    "Probe",
    "Simulator",
    "check_noise",
    "check_timeout",
    "run_batches",
]
