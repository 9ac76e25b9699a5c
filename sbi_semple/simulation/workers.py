"""Running batches of simulations through joblib, on whichever backend is active."""

from collections.abc import Callable
from concurrent.futures import BrokenExecutor

import torch
from joblib import Parallel, delayed
from torch import Tensor

from sbi_semple.inputs import Labelled, warn
from sbi_semple.simulation.calling import Convention, Simulator

MAX_FRUITLESS_RESTARTS = 3


def _work(
    convention: Convention, simulator: Simulator, index: int, theta: Tensor, seed: int
) -> tuple[int, object, tuple[str, ...] | None]:
    values, names = convention.run(simulator, theta, seed)
    return index, values.numpy(), names


def run_batches(
    simulator: Simulator,
    convention: Convention,
    jobs: dict[int, tuple[Tensor, int]],
    num_workers: int | None,
    on_result: Callable[[int, Labelled], None],
) -> None:
    """Simulate each job's `(theta, seed)`, and report results in the order in which they finish.

    If a worker dies, the unfinished batches are started again.
    """
    pending, fruitless = dict(jobs), 0
    while pending:
        before = len(pending)
        calls = [
            delayed(_work)(convention, simulator, index, theta.clone(), seed)
            for index, (theta, seed) in pending.items()
        ]
        try:
            pool = Parallel(num_workers, return_as="generator_unordered", batch_size=1)
            for index, x, names in pool(calls):
                on_result(index, Labelled(torch.tensor(x), names))
                del pending[index]
        except BrokenExecutor as error:
            fruitless = fruitless + 1 if len(pending) == before else 0
            if fruitless >= MAX_FRUITLESS_RESTARTS:
                raise RuntimeError(
                    "Workers keep dying before they finish a batch. Run with num_workers=1 to see "
                    "why, or lower simulation_batch_size if they run out of memory."
                ) from error
            warn(f"A worker died. Starting the {len(pending)} unfinished batch(es) again.")
