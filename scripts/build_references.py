"""Rebuild the observations and reference posteriors of our tasks from their seeds."""

import argparse
import time

from sbi_semple_tasks import get_task

TASKS = [
    "hyperboloid",
    "ornstein_uhlenbeck",
    "twisted_prior",
    "mrna",
    "lotka_volterra_mjp",
    "two_choices",
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=TASKS)
    for name in parser.parse_args().tasks:
        task = get_task(name)
        for number in range(1, task.num_observations + 1):
            start = time.perf_counter()
            task.rebuild(number)
            print(f"{name} {number}: {time.perf_counter() - start:.1f} s", flush=True)


if __name__ == "__main__":
    main()
