"""Calling users' simulators: conventions, seeds, workers and checkpoints. Not public."""

from sbi_semple._imports import uncollected

with uncollected():  # A worker starts here.
    from sbi_semple.simulation.calling import OUTPUT, Callee, Convention, Simulator
    from sbi_semple.simulation.code import code_differs, code_digest
    from sbi_semple.simulation.conditions import Conditioned
    from sbi_semple.simulation.dependence import (
        DEPENDENT_ROWS,
        REPEATED_NOISE,
        noise_repeats,
        rows_depend,
    )
    from sbi_semple.simulation.noise import NOISE_REMEDY, check_noise
    from sbi_semple.simulation.probe import NUM_TRIAL_SETS, Probe
    from sbi_semple.simulation.sessions import refuse_sessions, takes_only_sessions
    from sbi_semple.simulation.timeout import Supervisor, check_timeout
    from sbi_semple.simulation.workers import run_batches, run_jobs

__all__ = [
    "DEPENDENT_ROWS",
    "NOISE_REMEDY",
    "NUM_TRIAL_SETS",
    "OUTPUT",
    "REPEATED_NOISE",
    "Callee",
    "Conditioned",
    "Convention",
    "Probe",
    "Simulator",
    "Supervisor",
    "check_noise",
    "check_timeout",
    "code_differs",
    "code_digest",
    "noise_repeats",
    "refuse_sessions",
    "rows_depend",
    "run_batches",
    "run_jobs",
    "takes_only_sessions",
]
