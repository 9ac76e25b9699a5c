"""The default on sbibm's tasks at several budgets, or on the paper's, by the quick C2ST.

Seconds are of the CPU on one thread, for `infer` and 10,000 draws, less the simulator's. The script
also runs on earlier releases. Repeating the command resumes it.
"""

import argparse
import itertools
import time
import warnings
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from _records import Timed, store, stored
from benchmark_accuracy import TASKS
from sbi_semple import SeMPLEWarning, infer
from sbi_semple.benchmark._methods import PAPER
from sbi_semple.benchmark._metrics import quick_c2st
from sbi_semple_tasks import get_task


def run(
    task: Any, number: int, budget: int, num_rounds: int | None
) -> tuple[dict[str, Any], Tensor]:
    simulator, x_o, start = (
        Timed(task.get_simulator()),
        task.get_observation(number),
        time.process_time(),
    )
    options: dict[str, Any] = {
        "batched": True,
        "simulation_batch_size": 2_500,
        "show_progress_bars": False,
    }
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        posterior = infer(
            simulator,
            task.get_prior_dist(),
            x_o,
            budget,
            num_rounds=num_rounds,
            seed=number,
            **options,
        )
        draws = posterior.sample((10_000,))
    seconds = time.process_time() - start - simulator.seconds
    found = [str(w.message) for w in caught if w.category is SeMPLEWarning]
    return {
        "task": task.name,
        "observation": number,
        "budget": budget,
        "seconds": seconds,
        "warnings": found,
    }, draws


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", help="by default, sbibm's ten or the paper's")
    parser.add_argument("--budgets", nargs="+", type=int, default=[1_000, 10_000])
    parser.add_argument("--paper", action="store_true", help="use the paper's budgets and rounds")
    parser.add_argument("--observations", nargs="+", type=int, default=range(1, 11))
    parser.add_argument("--release", default="current", help="a label for the installed code")
    parser.add_argument("--output", type=Path, default=Path("results/budgets.jsonl"))
    args = parser.parse_args()
    torch.set_num_threads(1)
    done = [
        (r["task"], r["observation"], r["budget"])
        for r in stored(args.output)
        if r.get("release", "current") == args.release
    ]
    for name in args.tasks or (PAPER if args.paper else TASKS):
        task = get_task(name)
        plans = [PAPER[name][:2]] if args.paper else [(budget, None) for budget in args.budgets]
        run(task, 1, 250, None)  # Loading compiled code is paid once a process.
        for (budget, num_rounds), number in itertools.product(plans, args.observations):
            if (name, number, budget) not in done and number <= task.num_observations:
                record, draws = run(task, number, budget, num_rounds)
                record |= {
                    "task": name,
                    "release": args.release,
                    "quick_c2st": quick_c2st(task.get_reference_posterior_samples(number), draws),
                }
                store(args.output, record)
                score, seconds = record["quick_c2st"], record["seconds"]
                print(f"{name} {number}, {budget:,}: {score:.3f} in {seconds:.1f} s", flush=True)


if __name__ == "__main__":
    main()
