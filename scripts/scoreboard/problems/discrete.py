"""Discrete parameters beside a continuous one, with exact likelihoods."""

from typing import Any

import torch
from torch import Tensor
from torch import distributions as d

from scoreboard.problems.comparisons import autoregression
from scoreboard.problems.problem import Problem
from scoreboard.problems.samplers import BATCH, by_rejection


class Mixed(Problem):
    """A problem whose prior is a list of independent parts. Only the last column is continuous."""

    @property
    def num_discrete(self) -> int:
        return len(self.truth) - 1

    def exact(self, x_o: Tensor, count: int, conditions: Any = None) -> Tensor:
        def propose() -> tuple[Tensor, Tensor]:
            parts = [part.sample((BATCH,)).reshape(BATCH, -1).float() for part in self.prior]
            return (theta := torch.cat(parts, 1)), self.log_likelihood(theta, x_o, None)

        return by_rejection(propose, count)


def _whole(low: int, high: int) -> d.Distribution:
    return d.Categorical((torch.arange(high + 1) >= low).float())


def _catches(theta: Tensor) -> d.Distribution:
    return d.Binomial(theta[:, :1].expand(-1, 6), theta[:, 1:], validate_args=False)


def _change(theta: Tensor) -> d.Distribution:
    return d.Poisson(torch.where(torch.arange(24) < theta[:, :1], 2.0, theta[:, 1:]))


def _switches(theta: Tensor) -> d.Distribution:
    waves = (torch.arange(1, 5)[:, None] * torch.linspace(0, 3, 10)).cos()
    return d.Normal(theta[:, 4:] * theta[:, :4] @ waves, 1.0)


def _species(theta: Tensor) -> d.Distribution:
    """Five patterns in no order, seen at some strength."""
    patterns = (torch.tensor([3.0, 1.0, 4.0, 0.0, 2.0])[:, None] * 1.3 + torch.arange(6)).sin()
    return d.Normal(theta[:, 1:] * patterns[theta[:, 0].long()], 1.0)


def _photons(theta: Tensor) -> d.Distribution:
    signal = theta[:, :1] * theta[:, 1:]
    return d.Normal(torch.cat([signal, signal, theta[:, 1:]], 1), torch.tensor([0.8, 1.2, 0.15]))


def _mixed(
    first: d.Distribution, low: float, high: float, model: Any, truth: tuple[float, ...]
) -> Mixed:
    return Mixed([first, d.Uniform(torch.tensor([low]), high)], model, truth)


_ECHO = autoregression(lambda t: [t[:, 1] * (t[:, 0] == lag) for lag in range(1, 5)], 40)
DEVELOPED = {
    "population_size": _mixed(_whole(10, 40), 0.3, 0.9, _catches, (22, 0.6)),
    "rate_change": _mixed(_whole(2, 22), 3.0, 8.0, _change, (14, 4.5)),
    "switches": _mixed(d.Bernoulli(torch.full((4,), 0.5)), 0.3, 1.5, _switches, (1, 0, 0, 1, 0.8)),
}
HELD_BACK = {
    "species": _mixed(_whole(0, 4), 0.3, 2.0, _species, (2, 0.9)),
    "echo_lag": _mixed(_whole(1, 4), 0.0, 0.7, _ECHO, (3, 0.35)),
    "photons": _mixed(d.Poisson(5.0), 0.7, 1.5, _photons, (7, 1.1)),
}
