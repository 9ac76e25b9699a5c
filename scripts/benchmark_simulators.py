"""Time 10,000 prior simulations of each task, after compilation."""

import time

import torch

from sbi_semple_tasks import get_available_tasks, get_task


def main() -> None:
    torch.manual_seed(0)
    for name in get_available_tasks():
        task = get_task(name)
        simulator, theta = task.get_simulator(), task.get_prior()(10_000)
        simulator(theta[:2])
        start = time.perf_counter()
        x = simulator(theta)
        failed = int((~x.isfinite().all(1)).sum())
        print(f"{name}: {time.perf_counter() - start:.2f} s, {failed} failed")


if __name__ == "__main__":
    main()
