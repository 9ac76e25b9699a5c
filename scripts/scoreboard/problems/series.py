"""Series and samples with exact likelihoods.

Latent states are integrated out by their filters, so one definition simulates and scores.
"""

import itertools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch import distributions as d

from scoreboard.problems.laws import (
    Laws,
    Steps,
    box,
    normal,
    series,
    two_part,
)
from scoreboard.problems.problem import Problem


def _kalman(decays: Iterable[Tensor], sd: Tensor, noise: Tensor) -> Laws:
    """A stationary Gaussian state of this `sd`, seen through `noise`."""
    mean, variance = torch.zeros_like(sd), sd**2
    for decay in decays:
        total = variance + noise**2
        x = yield normal(mean, total.sqrt())
        mean = decay * (mean + variance / total * (x - mean))
        variance = decay**2 * variance * noise**2 / total + sd**2 * (1 - decay**2)


def _noisy_autoregression(decay: Tensor, sd: Tensor, noise: Tensor) -> Laws:
    return _kalman(itertools.repeat(decay), sd, noise)


def _quasar(log_time: Tensor, sd: Tensor, noise: Tensor) -> Laws:
    """A damped random walk on an irregular grid."""
    gaps = (4 * torch.rand(1_000, generator=torch.Generator().manual_seed(0)) - 2).exp()
    return _kalman(((-gap / log_time.exp()).exp() for gap in gaps), sd, noise)


def _switching(leave: Tensor, back: Tensor, laws: Callable[[Tensor], d.Distribution]) -> Laws:
    """Two hidden states, whose `laws` may depend on the value before."""
    second, x = leave / (leave + back), torch.zeros(1)
    while True:
        parts = laws(x)
        x = yield two_part(second, parts)
        second = (second.logit() + parts.log_prob(x[:, None]).diff()[:, 0]).sigmoid()
        second = second * (1 - back) + (1 - second) * leave


def _ion_channel(opening: Tensor, closing: Tensor, noise: Tensor) -> Laws:
    return _switching(opening, closing, lambda _: normal(torch.tensor([0.0, 1.0]), noise[:, None]))


def _business_cycle(switch: Tensor, memory: Tensor, turbulence: Tensor) -> Laws:
    sds = torch.stack([torch.ones_like(switch), turbulence], 1)
    return _switching(switch, switch, lambda x: normal((memory * x)[:, None], sds))


def _double_well(depth: Tensor, tilt: Tensor, noise: Tensor) -> Laws:
    x = torch.zeros(1)
    while True:
        x = yield normal(x + 0.1 * (depth * x - x**3 + tilt), noise * 0.1**0.5)


def _fishery(growth: Tensor, capacity: Tensor, noise: Tensor) -> Laws:
    """Stochastic logistic growth from a small stock, in Euler steps of its logarithm."""
    x = torch.full((1,), 5.0)
    while True:
        x = yield d.LogNormal(x.log() + growth * (1 - x / capacity), noise, validate_args=False)


def _garch(floor: Tensor, reaction: Tensor, memory: Tensor) -> Laws:
    variance = torch.ones_like(floor)
    while True:
        x = yield normal(torch.zeros_like(floor), variance.sqrt())
        variance = floor + reaction * x**2 + memory * variance


def _aftershocks(background: Tensor, branching: Tensor, memory: Tensor) -> Laws:
    excited = torch.zeros_like(background)
    while True:
        x = yield d.Poisson(background + branching * excited, validate_args=False)
        excited = memory * excited + (1 - memory) * x


def _seasonal_cases(imported: Tensor, season: Tensor, spread: Tensor) -> Laws:
    x = torch.zeros(1)
    for week in itertools.count():
        mean = imported * (season * math.sin(2 * math.pi * week / 52)).exp() + spread * x
        x = yield d.NegativeBinomial(8.0, logits=(mean / 8).log(), validate_args=False)


def _warming(slope: Tensor, memory: Tensor, noise: Tensor) -> Laws:
    anomaly = torch.zeros(1)
    for year in itertools.count():
        trend = slope * year / 100
        anomaly = (yield normal(trend + memory * anomaly, noise)) - trend


def _two_neurons(drive: Tensor, inhibition: Tensor, leak: Tensor) -> Laws:
    x = torch.zeros(1, 2)
    while True:
        coupling = torch.stack([-inhibition * x[:, 1].tanh(), drive * x[:, 0].tanh()], 1)
        x = yield d.Independent(normal((1 - leak[:, None]) * x + coupling, 0.5), 1)


def _incomes(theta: Tensor) -> d.Distribution:
    """A generalised gamma sample."""
    shape, power, scale = theta[..., None].expand(-1, -1, 200).unbind(1)
    bends = [d.PowerTransform(1 / power), d.AffineTransform(0.0, scale)]
    return d.TransformedDistribution(d.Gamma(shape, 1.0), bends)


def _returns(theta: Tensor) -> d.Distribution:
    centre, scale, tails = theta[..., None].expand(-1, -1, 300).unbind(1)
    return d.StudentT(1 / tails, centre, scale)


def _cell_sizes(theta: Tensor) -> d.Distribution:
    share, gap, width = theta[..., None].expand(-1, -1, 250).unbind(1)
    return two_part(share, d.LogNormal(torch.stack([0 * gap, gap], -1), width[..., None]))


def _height_and_weight(theta: Tensor) -> d.Distribution:
    link, bend, spread = theta[..., None].expand(-1, -1, 150).unbind(1)

    def laws() -> Laws:
        first = yield normal(torch.zeros_like(link), 1.0)
        yield normal(link * first + bend * (first**2 - 1), (spread * first).exp())

    return _Pairs(Steps(laws, 2))  # type: ignore[return-value]


def _wind_and_waves(theta: Tensor) -> d.Distribution:
    shape, power, noise = theta[..., None].expand(-1, -1, 150).unbind(1)

    def laws() -> Laws:
        wind = yield d.Weibull(torch.ones_like(shape), shape, validate_args=False)
        yield d.LogNormal((0.3 + wind**power).log(), noise, validate_args=False)

    return _Pairs(Steps(laws, 2))  # type: ignore[return-value]


@dataclass(frozen=True)
class _Pairs:
    """Items of two features, the second drawn given the first."""

    steps: Steps

    def sample(self) -> Tensor:
        return self.steps.sample().mT

    def log_prob(self, x: Tensor) -> Tensor:
        return self.steps.log_prob(x.mT)


DEVELOPED = {
    "noisy_autoregression": Problem(
        box([0.0, 0.3, 0.1], [0.98, 3.0, 2.0]),
        series(_noisy_autoregression, 200),
        (0.85, 1.5, 0.8),
    ),
    "ion_channel": Problem(
        box([0.01, 0.01, 0.1], [0.4, 0.4, 1.0]), series(_ion_channel, 300), (0.05, 0.12, 0.4)
    ),
    "double_well": Problem(
        box([-1.0, -1.0, 0.3], [3.0, 1.0, 1.5]), series(_double_well, 300), (1.2, 0.2, 0.9)
    ),
    "garch": Problem(
        box([0.02, 0.0, 0.0], [1.0, 0.5, 0.8]), series(_garch, 500), (0.2, 0.25, 0.55)
    ),
    "aftershocks": Problem(
        box([0.2, 0.0, 0.0], [5.0, 1.05, 0.9]), series(_aftershocks, 200), (1.0, 0.7, 0.5)
    ),
    "warming": Problem(
        box([-2.0, -0.5, 0.1], [2.0, 0.95, 1.0]), series(_warming, 150), (0.7, 0.6, 0.3)
    ),
    "incomes": Problem(box([0.7, 0.7, 0.5], [4.0, 3.0, 3.0]), _incomes, (2.0, 1.3, 1.5)),
    "height_and_weight": Problem(
        box([-1.0, -1.0, -0.6], [1.0, 1.0, 0.6]), _height_and_weight, (0.5, 0.3, 0.2)
    ),
    "quasar": Problem(
        box([0.0, 0.3, 0.05], [4.0, 3.0, 1.0]), series(_quasar, 200), (2.0, 1.2, 0.3)
    ),
    "business_cycle": Problem(
        box([0.01, -0.5, 1.5], [0.3, 0.9, 5.0]), series(_business_cycle, 300), (0.06, 0.4, 3.0)
    ),
    "fishery": Problem(
        box([0.02, 20.0, 0.02], [0.5, 200.0, 0.3]), series(_fishery, 150), (0.12, 80.0, 0.1)
    ),
    "seasonal_cases": Problem(
        box([0.5, 0.0, 0.0], [10.0, 2.0, 0.95]), series(_seasonal_cases, 208), (3.0, 0.8, 0.5)
    ),
    "two_neurons": Problem(
        box([0.0, 0.0, 0.05], [1.5, 1.5, 1.0]), series(_two_neurons, 200), (0.7, 0.4, 0.3)
    ),
    "returns": Problem(box([-1.0, 0.3, 0.05], [1.0, 3.0, 1.0]), _returns, (0.1, 1.2, 0.4)),
    "cell_sizes": Problem(box([0.05, 0.3, 0.1], [0.95, 2.0, 0.6]), _cell_sizes, (0.3, 0.8, 0.25)),
    "wind_and_waves": Problem(
        box([1.0, 0.5, 0.1], [4.0, 3.0, 0.8]), _wind_and_waves, (2.0, 1.6, 0.3)
    ),
}
