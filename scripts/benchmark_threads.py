"""The default on one thread and on several, in turn: the time, and whether the draws are the same.

Seconds are of the clock, at the paper's budgets, less the simulator's. Leave the machine idle.
"""

import argparse
import time
import warnings
from typing import Any

import torch
from torch import Tensor

from _records import Timed
from sbi_semple import infer
from sbi_semple.benchmark._methods import PAPER
from sbi_semple_tasks import get_task


def run(task: Any, budget: int, num_rounds: int, threads: int) -> tuple[float, Tensor]:
    torch.set_num_threads(threads)
    simulator, start = Timed(task.get_simulator(), time.perf_counter), time.perf_counter()
    draws = infer(
        simulator,
        task.get_prior_dist(),
        task.get_observation(1),
        budget,
        num_rounds=num_rounds,
        seed=1,
        batched=True,
        simulation_batch_size=2_500,
        show_progress_bars=False,
    ).sample((10_000,))
    return time.perf_counter() - start - simulator.seconds, draws


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", choices=list(PAPER), default=list(PAPER))
    parser.add_argument("--threads", type=int, default=2)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in args.tasks:
        task = get_task(name)
        run(task, 1_000, 2, args.threads)
        (one, first), (many, second) = (run(task, *PAPER[name][:2], n) for n in (1, args.threads))
        same = "the same" if torch.equal(first, second) else "different"
        print(
            f"{name}: {one:.1f} s, then {many:.1f} s, {one / many:.2f}×; {same} draws", flush=True
        )


if __name__ == "__main__":
    main()
