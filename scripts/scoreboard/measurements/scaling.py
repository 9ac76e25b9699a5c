"""How time and peak memory grow with simulations and rounds.

The model has 4 parameters and 20 mildly nonlinear data columns. Seconds are of the clock.
"""

import time
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from sbi_semple import SeMPLE
from sbi_semple.benchmark._resources import peak_memory_mb
from scoreboard.records import Record

PRIOR = torch.distributions.Normal(torch.zeros(4), 1.0)
MAP = torch.randn(4, 20, generator=torch.Generator().manual_seed(0)) / 2


def simulate(theta: Tensor) -> Tensor:
    return torch.tanh(0.5 * theta @ MAP) + 0.3 * torch.randn(len(theta), 20)


def run(size: int, num_rounds: int) -> Iterator[Record]:
    inference, x_o = SeMPLE(PRIOR, show_progress_bars=False), simulate(torch.full((1, 4), 0.5))
    theta, imports = PRIOR.sample((size,)), peak_memory_mb() or 0.0
    for index in range(1, num_rounds + 1):
        x, start = simulate(theta), time.perf_counter()
        inference.append_simulations(theta, x).train()
        theta = inference.build_posterior().sample((min(size, 10_000),), x_o)
        seconds, peak = time.perf_counter() - start, peak_memory_mb() or 0.0
        scores = {"round": index, "peak_memory_mb": peak, "import_memory_mb": imports}
        yield Record("scaling", budget=index * size, scores=scores, seconds=seconds)


SIZES = ((10**4, 1), (10**5, 1), (10**6, 1), (1_000, 20))
CASES = {f"{rounds} × {size:,}": partial(run, size, rounds) for size, rounds in SIZES}
