"""Textbook models under the vague priors that people give them.

The references are approximate: they are from Markov chains on the exact likelihood.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch import distributions as d

from scoreboard.problems.laws import (
    normal,
    two_part,
)
from scoreboard.problems.problem import Problem
from scoreboard.problems.samplers import by_ensemble


@dataclass(frozen=True)
class Vague(Problem):
    """A problem whose prior is a list of margins.

    Attributes:
        twin: An order of the parameters that gives the same likelihood.
    """

    twin: tuple[int, ...] | None = None

    def exact(self, x_o: Tensor, count: int, conditions: Any = None) -> Tensor:
        draws = by_ensemble(
            self.prior, lambda theta: self.log_likelihood(theta, x_o, None), self.truth, count
        )
        if self.twin is not None:
            draws[::2] = draws[::2, self.twin]
        return draws


def _normals(count: int, sd: float, mean: float = 0.0) -> list[d.Distribution]:
    return [d.Normal(mean, sd, validate_args=False)] * count


def _half_cauchy(scale: float) -> d.Distribution:
    return d.HalfCauchy(scale, validate_args=False)


def _predictor(weights: Tensor, rows: int) -> Tensor:
    design = torch.randn(weights.shape[1], rows, generator=torch.Generator().manual_seed(rows))
    return weights.double() @ design.index_fill(0, torch.tensor(0), 1.0).double()


def _regression(rows: int) -> Callable[[Tensor], d.Distribution]:
    return lambda theta: normal(_predictor(theta[:, :-1], rows), theta[:, -1:])


def _counts(theta: Tensor) -> d.Distribution:
    return d.Poisson(_predictor(theta, 50).clamp(max=40).exp(), validate_args=False)


def _choices(theta: Tensor) -> d.Distribution:
    return d.Bernoulli(logits=_predictor(theta, 120), validate_args=False)


@dataclass(frozen=True)
class _Autoregression:
    """An intercept, the weights of the lags, and the noise. The series starts at rest."""

    theta: Tensor

    def sample(self) -> Tensor:
        (level, *weights, sd), path = self.theta.double().T, list[Tensor]()
        for noise in torch.randn(150, len(sd)):
            past = sum(w * x for w, x in zip(weights, reversed(path), strict=False))
            path.append(level + past + sd * noise)
        return torch.stack(path, 1)

    def log_prob(self, x: Tensor) -> Tensor:
        lags = range(1, self.theta.shape[1] - 1)
        past = [x**0, *(torch.nn.functional.pad(x, (lag, -lag)) for lag in lags)]
        return normal(self.theta[:, :-1] @ torch.cat(past), self.theta[:, -1:]).log_prob(x)


def _mixture(theta: Tensor) -> d.Distribution:
    parts = normal(theta[:, None, :2].expand(-1, 100, -1), theta[:, None, 2:])
    return two_part(torch.tensor(0.5), parts)


def _schools(theta: Tensor) -> d.Distribution:
    errors = torch.tensor([15.0, 10, 16, 11, 9, 11, 10, 18])
    return normal(theta[:, :1] + theta[:, 1:2] * theta[:, 2:], errors)


def _colony(theta: Tensor) -> d.Distribution:
    """The logistic equation, solved."""
    rate, capacity, start, sd = theta.double().T[..., None]
    size = capacity / (1 + (capacity / start - 1) * (-rate * torch.arange(25)).exp())
    return normal(size, sd)


def _growth(theta: Tensor) -> d.Distribution:
    start, rate = theta.double().T[..., None]
    return normal(start * (rate * torch.linspace(0, 3, 40)).exp(), torch.ones(()))


def _dugongs(theta: Tensor) -> d.Distribution:
    full, deficit, decay, sd = theta.T[..., None]
    return normal(full - deficit * decay ** torch.linspace(1, 31, 27), sd)


def _infusion(theta: Tensor) -> d.Distribution:
    """One compartment, filled for six hours."""
    (log_clearance, log_volume, sd), hours = theta.double().T[..., None], torch.arange(1.0, 21)
    rate = (log_clearance - log_volume).exp()
    filled = -(-rate * hours.clamp(max=6)).expm1() * (-rate * (hours - 6).clamp_min(0)).exp()
    return normal(100 * filled / log_clearance.exp(), sd)


@dataclass(frozen=True)
class _Batches:
    """Five yields from each of six batches."""

    theta: Tensor

    def sample(self) -> Tensor:
        mean, between, within = self.theta.T[..., None, None]
        shape = (len(mean), 6)
        return (mean + between * torch.randn(*shape, 1) + within * torch.randn(*shape, 5)).flatten(
            1
        )

    def log_prob(self, x: Tensor) -> Tensor:
        (mean, between, within), x = self.theta.T[..., None], x.view(6, 5)
        means = normal(mean, (between**2 + within**2 / 5).sqrt()).log_prob(x.mean(1))
        return means - 4 * within.log() - 2 * x.var(1) / within**2


def _textbook(width: float) -> dict[str, Vague]:
    """With priors of this many times the usual width."""
    sd = _half_cauchy(5 * width)
    scales = [d.LogNormal(m, s + math.log(width) / 2) for m, s in ((0.0, 2), (3.0, 3), (0.0, 2))]
    return {
        "regression": Vague(
            [*_normals(5, 100 * width), sd], _regression(60), (3.0, -1.0, 0.5, 0.0, 2.0, 1.5)
        ),
        "count_regression": Vague(_normals(4, 10 * width), _counts, (1.5, 0.6, -0.4, 0.2)),
        "autoregression": Vague(
            [*_normals(3, 10 * width), sd], _Autoregression, (1.0, 0.9, -0.3, 0.8)
        ),
        "mixture": Vague(
            [*_normals(2, 100 * width), sd], _mixture, (2.0, 6.0, 1.0), twin=(1, 0, 2)
        ),
        "schools": Vague(
            [*_normals(1, 25 * width), sd, *_normals(8, 1.0)],
            _schools,
            (8.0, 4.0, 1.0, 0.0, -0.5, 0.0, -1.0, -0.5, 1.0, 0.3),
        ),
        "growth": Vague([*_normals(1, 100 * width), *_normals(1, 10 * width)], _growth, (2.0, 0.8)),
        "colony": Vague([*scales, sd], _colony, (0.45, 120.0, 3.0, 5.0)),
    }


DEVELOPED = _textbook(1.0) | {f"{name}_wider": each for name, each in _textbook(100.0).items()}
HELD_BACK = {
    "choice_regression": Vague(_normals(6, 10.0), _choices, (0.3, 1.0, -0.8, 0.5, 0.0, -0.3)),
    "four_lags": Vague(
        [*_normals(5, 10.0), _half_cauchy(2.5)], _Autoregression, (0.2, 0.6, 0.2, -0.2, 0.1, 0.5)
    ),
    "dugongs": Vague(
        [*_normals(2, 100.0), d.Uniform(0.5, 1.0, validate_args=False), _half_cauchy(5.0)],
        _dugongs,
        (2.65, 0.97, 0.87, 0.1),
    ),
    "infusion": Vague([*_normals(2, 5.0), _half_cauchy(5.0)], _infusion, (1.5, 3.0, 0.8)),
    "dyestuff": Vague(
        [*_normals(1, 1e4), _half_cauchy(100.0), _half_cauchy(100.0)],
        _Batches,
        (1527.0, 45.0, 50.0),
    ),
    "wide_regression": Vague(
        [*_normals(11, 10.0), _half_cauchy(2.5)],
        _regression(80),
        (1.0, 0.5, -0.5, 0.0, 2.0, -1.0, 0.3, 0.0, 0.8, -0.2, 1.2, 0.7),
    ),
}
