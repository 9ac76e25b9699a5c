"""Test calls that find noise which would repeat between batches."""

import math
import os
import threading
import time
from collections.abc import Callable
from contextlib import closing
from functools import partial
from typing import Any

import torch
from joblib import Parallel, delayed, effective_n_jobs
from torch import Tensor

from sbi_semple.inputs import Labelled, Ragged
from sbi_semple.kernels import users_settings
from sbi_semple.simulation.calling import Convention
from sbi_semple.simulation.probe import Probe
from sbi_semple.simulation.timeout import Supervisor
from sbi_semple.simulation.workers import job_for, simulate, work

# Whole numbers can agree by chance, so this many of them are compared.
MIN_WHOLE_VALUES = 24
# Workers start at different times. Pauses of this length hand the test calls to different ones.
PAUSE_SECONDS = 0.3
MAX_WAITS = 50
NOISE_REMEDY = (
    "Draw from torch's or NumPy's global stream, keep a generator in an attribute or a global of "
    "the simulator, or create one without a seed in each call."
)


def _same(first: Labelled, second: Labelled) -> bool:
    return torch.equal(first.values.nan_to_num(), second.values.nan_to_num())


def _after_a_pause(function: Callable[..., Any], *arguments: Any) -> Any:
    time.sleep(PAUSE_SECONDS)
    return function(*arguments)


def _in_two_workers(num_workers: int | None, *job: Any) -> list[Labelled]:
    with Parallel(num_workers, batch_size=1) as pool:
        for _ in range(MAX_WAITS):
            if len(set(pool(delayed(_after_a_pause)(_worker_name) for _ in range(2)))) == 2:
                break
        calls = (
            delayed(_after_a_pause)(work, *job_for(0, partial(simulate, *job))) for _ in range(2)
        )
        return [result.value[1] for result in pool(calls)]


def _in_two_processes(convention: Convention, timed: Supervisor, theta: Tensor) -> list[Labelled]:
    results = []
    for _ in range(2):
        with closing(timed.copy()) as own:
            results.append(convention.traced(own, theta, 0).x)
    return results


def _worker_name() -> tuple[int, int]:
    return os.getpid(), threading.get_ident()


@users_settings()
def check_noise(probe: Probe, convention: Convention, num_workers: int | None) -> bool | None:
    """Raise if batches would repeat each other's noise. The calls count as the probe's.

    Returns:
        Whether there is any noise, or None if the calls cannot tell.
    """
    if probe.example is None:
        return None
    if probe.thrifty and probe.repeats_itself(convention):
        return False
    whole = torch.equal(probe.example, probe.example.round())
    size = math.ceil(MIN_WHOLE_VALUES / probe.example.numel()) if whole else 1
    size = max(size, 2 if convention.mode == "batch" else 1)
    if probe.spent + 5 * size > probe.budget:
        return None
    theta, simulator = probe.theta[:1].repeat(size, 1), probe.simulator
    first, again, other = (convention.traced(simulator, theta, seed).x for seed in (0, 0, 1))
    probe.spent += 3 * size
    rows = first.values.reshape(size, -1).nan_to_num()
    noisy = not whole and not torch.allclose(rows, rows[:1].expand_as(rows), rtol=1e-4)
    if len({each.values.shape for each in (first, again)}) > 1:
        first, again, other = map(Ragged.of, (first, again, other))
    if noisy and _same(first, again) and _same(first, other):
        raise ValueError(
            "The simulator sets its own seed in each call, so every batch would get the same "
            f"noise. {NOISE_REMEDY}"
        )
    differing = int((first.values.nan_to_num() != again.values.nan_to_num()).sum())
    in_copies = isinstance(simulator, Supervisor) or effective_n_jobs(num_workers) > 1
    if differing < (MIN_WHOLE_VALUES // 4 if whole else 1) or not in_copies:
        # Counts can be the same by chance, and failures always are.
        alike = _same(first, again) and _same(first, other)
        return None if alike and (whole or not rows.any()) else not alike
    # Some noise is beyond our seeds. That is harmless only if each copy draws it afresh.
    probe.spent += 2 * size
    if isinstance(simulator, Supervisor):
        copies = _in_two_processes(convention, simulator, theta)
    else:
        copies = _in_two_workers(num_workers, convention, simulator, theta, 0)
    if _same(*copies) and copies[0].values.isfinite().any():
        raise ValueError(
            "Copies of the simulator repeat each other's noise, from a source that cannot be "
            f"reseeded. {NOISE_REMEDY} Or run it with num_workers=1 and no simulation_timeout."
        )
    return True
