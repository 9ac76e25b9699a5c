"""What length, trials, batches of observations and the check cost, in CPU seconds on one thread.

Simulators' time is left out, and a small run comes first.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.signal import lfilter
from torch import Tensor

from sbi_semple import SeMPLE, infer
from sbi_semple.benchmark._resources import peak_memory_mb
from sbi_semple.cli.demo import OBSERVATION, two_moons, two_moons_prior
from scoreboard.clocks import Clock
from scoreboard.problems.trials import DEVELOPED
from scoreboard.records import Record

BUDGET = 10_000
QUIET: dict[str, Any] = {"seed": 0, "show_progress_bars": False}


def seconds(function: Callable[[], Any]) -> float:
    return Clock().besides(function)[0]


def study(simulate: Callable[..., Tensor], prior: Any, x_o: Tensor) -> Iterator[Record]:
    options: dict[str, Any] = QUIET | {"batched": True, "check": False}
    infer(simulate, prior, x_o, 250, **options).check()
    before, clock = peak_memory_mb() or math.nan, Clock()
    fitting, posterior = clock.besides(
        lambda: infer(clock.timed(simulate), prior, x_o, BUDGET, **options)
    )
    total = fitting + seconds(lambda: posterior.sample((BUDGET,)))
    beyond = (peak_memory_mb() or math.nan) - before - BUDGET * x_o.numel() * 8 / 2**20
    scores = {"check_share": seconds(posterior.check) / total, "mb_beyond_the_data": beyond}
    yield Record("study", budget=BUDGET, scores=scores, seconds=total)


def moons() -> Iterator[Record]:
    return study(two_moons, two_moons_prior(), OBSERVATION)


def series(length: int) -> Iterator[Record]:
    def simulate(theta: Tensor) -> Tensor:
        shocks = (theta[:, 1:2] * torch.randn(len(theta), length)).numpy()
        rows = [
            lfilter([1], [1, -float(a)], row) for a, row in zip(theta[:, 0], shocks, strict=True)
        ]
        return torch.from_numpy(np.stack(rows)) + theta[:, 2:] * torch.randn(len(theta), length)

    prior = torch.distributions.Uniform(
        torch.tensor([0.0, 0.2, 0.1]), torch.tensor([0.98, 2.0, 2.0])
    )
    return study(simulate, prior, simulate(torch.tensor([[0.85, 0.8, 0.8]])))


def trials() -> Iterator[Record]:
    problem = DEVELOPED["two_choices"]
    for budget in (250, BUDGET):
        theta = problem.prior.sample((budget,))
        inference = SeMPLE(problem.prior, **QUIET).append_simulations(
            theta, problem.simulate(theta)
        )
        training = seconds(inference.train)
        inference.build_posterior().sample((10,), problem.simulate(theta[:1].repeat(20, 1)))
    yield Record("trials", "training", BUDGET, seconds=training)
    for count in (300, 3_000):
        x_o = replace(problem, num_trials=count).observe()[0]
        drawing = seconds(partial(inference.build_posterior().sample, (BUDGET,), x_o))
        yield Record("trials", f"drawing for {count:,} trials", BUDGET, seconds=drawing)


def batched() -> Iterator[Record]:
    prior = two_moons_prior()
    inference, theta = SeMPLE(prior, **QUIET), prior.sample((BUDGET,))
    inference.append_simulations(theta, two_moons(theta)).train()
    posterior, x = inference.build_posterior(), two_moons(prior.sample((300,)))
    posterior.sample_batched((1_000,), x[:2])
    drawing = seconds(lambda: posterior.sample_batched((1_000,), x))
    yield Record("batched", "1,000 draws for each of 300", BUDGET, seconds=drawing)


CASES: dict[str, Callable[[], Iterator[Record]]] = {
    "two_moons": moons,
    "series_500": partial(series, 500),
    "series_5000": partial(series, 5_000),
    "trials": trials,
    "batched": batched,
}
