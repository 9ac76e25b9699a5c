"""Running jobs, such as batches of simulations, through joblib, on whichever backend is active."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import closing, nullcontext
from functools import partial
from typing import Any

import torch
from joblib import Parallel, delayed, effective_n_jobs
from joblib.parallel import get_active_backend
from torch import Tensor

from sbi_semple.inputs import Labelled, warn
from sbi_semple.kernels import Settings, users_settings
from sbi_semple.simulation.calling import Callee, Convention
from sbi_semple.simulation.copies import Pickled
from sbi_semple.simulation.timeout import Supervisor

MAX_FRUITLESS_RESTARTS = 3
_IMPORTED_BY = os.getpid()


def simulate(convention: Convention, simulator: Callee, theta: Tensor, seed: int) -> Labelled:
    """One batch in a worker, which needs a supervisor of its own."""
    timed = isinstance(simulator, Supervisor)
    with closing(simulator.copy()) if timed else nullcontext(simulator) as own:  # type: ignore[union-attr]
        return convention.run(own, theta, seed)


def work(job: Pickled, caller: int) -> Pickled:
    """What a worker does for the process `caller`."""
    index, function, settings = job.value
    if os.getpid() not in (caller, _IMPORTED_BY):
        torch.set_num_threads(1)  # This is a fork, in which torch's thread pool would hang.
    with settings.numerics():
        return Pickled((index, function()))


def job_for(index: int, function: Callable[[], Any]) -> tuple[Pickled, int]:
    """The arguments of `work`."""
    return Pickled((index, function, Settings.now())), os.getpid()


def _as_finished(calls: Sequence[Any], num_workers: int | None) -> Iterator[Pickled]:
    if getattr(get_active_backend()[0], "supports_return_generator", False):
        yield from Parallel(num_workers, return_as="generator_unordered", batch_size=1)(calls)
        return
    size = effective_n_jobs(num_workers)
    with Parallel(num_workers, batch_size=1) as pool:
        for start in range(0, len(calls), size):
            yield from pool(calls[start : start + size])


def run_jobs(
    jobs: Mapping[int, Callable[[], Any]],
    num_workers: int | None,
    on_result: Callable[[int, Any], None],
) -> None:
    """Call each job, and report results in the order in which they finish.

    If a worker dies, the unfinished jobs are started again.
    """
    if effective_n_jobs(num_workers) == 1:
        for index, job in jobs.items():
            on_result(index, job())
        return
    pending, fruitless = dict(jobs), 0
    while pending:
        before, calls = len(pending), [delayed(work)(*job_for(*job)) for job in pending.items()]
        try:
            for result in _as_finished(calls, num_workers):
                on_result(*result.value)
                del pending[result.value[0]]
        except BrokenExecutor as error:
            fruitless = fruitless + 1 if len(pending) == before else 0
            if fruitless >= MAX_FRUITLESS_RESTARTS:
                raise RuntimeError(
                    "Workers keep dying before they finish a batch. Run with num_workers=1 to "
                    "see why, or lower simulation_batch_size if they run out of memory."
                ) from error
            warn(f"A worker died. Starting the {len(pending)} unfinished batch(es) again.")


def run_batches(
    simulator: Callee,
    convention: Convention,
    jobs: dict[int, tuple[Tensor, int]],
    num_workers: int | None,
    on_result: Callable[[int, Labelled], None],
) -> None:
    """Simulate each job's `(theta, seed)`, as `run_jobs` does."""
    run = convention.run if effective_n_jobs(num_workers) == 1 else partial(simulate, convention)
    calls = {
        index: partial(run, simulator, theta.clone(), seed) for index, (theta, seed) in jobs.items()
    }
    with users_settings():
        run_jobs(calls, num_workers, on_result)
