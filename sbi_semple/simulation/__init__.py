"""Calling users' simulators: conventions, seeds, workers and checkpoints. Not public."""

from sbi_semple.simulation.calling import Convention, Probe, Simulator
from sbi_semple.simulation.workers import run_batches

__all__ = ["Convention", "Probe", "Simulator", "run_batches"]
