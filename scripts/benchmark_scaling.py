"""How time and peak memory grow with simulations and rounds. Run it on an idle machine.

The model has 4 parameters and 20 mildly nonlinear data columns. Each size runs in its own process.
"""

import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import torch
from torch import Tensor

from sbi_semple import SeMPLE
from sbi_semple.benchmark._resources import peak_memory_mb

PRIOR = torch.distributions.Normal(torch.zeros(4), 1.0)
MAP = torch.randn(4, 20, generator=torch.Generator().manual_seed(0)) / 2


def simulate(theta: Tensor) -> Tensor:
    return torch.tanh(0.5 * theta @ MAP) + 0.3 * torch.randn(len(theta), 20)


def run(size: int, num_rounds: int) -> list[str]:
    torch.manual_seed(0)
    inference, x_o = SeMPLE(PRIOR, show_progress_bars=False), simulate(torch.full((1, 4), 0.5))
    theta, lines, total, imports = PRIOR.sample((size,)), [], 0.0, peak_memory_mb()
    for index in range(1, num_rounds + 1):
        x, start = simulate(theta), time.perf_counter()
        inference.append_simulations(theta, x).train()
        theta = inference.build_posterior().sample((min(size, 10_000),), x_o)
        total += (seconds := time.perf_counter() - start)
        if index == 1 or index % 5 == 0:
            lines.append(
                f"round {index} of {size:,}: {seconds:.1f} s, {total:.1f} s so far, "
                f"peak {peak_memory_mb():.0f} MB ({imports:.0f} MB imports)"
            )
    return lines


def main() -> None:
    for size, num_rounds in ((10**4, 1), (10**5, 1), (10**6, 1), (1_000, 20)):
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            print("\n".join(pool.submit(run, size, num_rounds).result()), flush=True)


if __name__ == "__main__":
    main()
