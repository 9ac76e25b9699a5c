"""Problems with many parameters, and their posteriors."""

import math

import torch
from torch import Tensor
from torch import distributions as d

from scoreboard.problems.problem import Problem

NOISE = 1.0


def _design(rows: int, columns: int, scale: float) -> Tensor:
    return scale * torch.randn(rows, columns, generator=torch.Generator().manual_seed(columns))


def _standard(dim: int) -> d.Distribution:
    return d.MultivariateNormal(torch.zeros(dim), torch.eye(dim))


def _truth(dim: int) -> tuple[float, ...]:
    return tuple(_design(1, dim + 1, 1.0)[0, :dim].tolist())


def linear(dim: int, width: int) -> Problem:
    """Linear regression with known noise."""
    design = _design(width, dim, 3 / math.sqrt(dim))
    return Problem(_standard(dim), lambda theta: d.Normal(theta @ design.T, NOISE), _truth(dim))


def curved(dim: int, width: int) -> Problem:
    """Each value saturates in its own projection of the parameters."""
    design = _design(width, dim, 1 / math.sqrt(dim))
    return Problem(
        _standard(dim), lambda theta: d.Normal(2 * (theta @ design.T).asinh(), NOISE), _truth(dim)
    )


def logistic(dim: int, width: int) -> Problem:
    """Logistic regression."""
    design = _design(width, dim, 2 / math.sqrt(dim))
    return Problem(_standard(dim), lambda theta: d.Bernoulli(logits=theta @ design.T), _truth(dim))


DEVELOPED = {
    "linear_10x15": linear(10, 15),
    "linear_50": linear(50, 80),
    "logistic_30": logistic(30, 300),
    "curved_10x15": curved(10, 15),
    "curved_30x45": curved(30, 45),
    "curved_100x150": curved(100, 150),
}
