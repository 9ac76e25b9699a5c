"""Families of problems with exact posteriors that differ in one size, and studies of mixed data."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch import distributions as d

from scoreboard.problems.laws import (
    Joined,
    Steps,
    box,
)
from scoreboard.problems.problem import Problem


def _columns(count: int, theta: Tensor) -> Joined:
    """Answers, and every third column a score."""
    ability, slope = theta[..., :1], theta[..., 1:]
    answers, scores = count - count // 3, count // 3
    logits = ability + slope * torch.linspace(-1, 2, answers)
    laws: list[tuple[Any, tuple[int, ...]]] = [(d.Bernoulli(logits=logits), (answers,))]
    laws += [(d.Normal(ability * torch.linspace(0.5, 1, scores), 2.0), (scores,))] * bool(scores)
    return Joined(laws)


def _answers_and_a_time(count: int, theta: Tensor) -> Joined:
    ability, slope, pace = theta[..., None].unbind(-2)
    answers = d.Bernoulli(logits=ability + slope * torch.linspace(-1, 2, count))
    return Joined([(answers, (count,)), (d.LogNormal(pace - 0.3 * ability, 0.4), (1,))])


def _regression(theta: Tensor, known: Tensor | None = None) -> d.Distribution:
    level, gain, log_noise = theta.unbind(-1)
    if known is None:
        return d.Normal(level + gain, log_noise.exp())
    weights = torch.linspace(1, -0.6, known.shape[1]) / math.sqrt(known.shape[1])
    return d.Normal(level + gain * (known @ weights), log_noise.exp())


def _weights(theta: Tensor, known: Tensor) -> d.Distribution:
    """A parameter for each third of the columns."""
    sums = known.unflatten(1, (3, -1)).mean(2) * 2
    return d.Normal(theta[..., 0] + (theta[..., 1:] * sums).sum(-1), 0.5)


def _lifetimes(theta: Tensor) -> d.Distribution:
    return d.Gamma(theta[..., 0], theta[..., 1])


def _autoregression(length: int, theta: Tensor) -> Steps:
    def laws() -> Any:
        x = torch.zeros(1)
        while True:
            x = yield d.Normal(theta[:, 0] * x, theta[:, 1])

    return Steps(laws, length)


def _extras(count: int, theta: Tensor) -> list[tuple[Any, tuple[int, ...]]]:
    means = theta[:, -1:] * torch.linspace(2, 4, count) + theta[:, :1] * torch.arange(count)
    return [(d.Normal(means, 0.5 * math.sqrt(count)), (count,))] if count else []


def _cloud(count: int, theta: Tensor) -> Joined:
    """A hundred points in the plane, scattered unevenly about a centre, and some numbers."""
    centre = torch.stack([theta[:, 0], -0.5 * theta[:, 0]], 1)
    scale = torch.stack([theta[:, 1], 1 / theta[:, 1]], 1)
    points = d.Laplace(centre[:, None].expand(-1, 100, -1), scale[:, None])
    return Joined([(points, (100, 2)), *_extras(count, theta)])


def _series_and_numbers(count: int, theta: Tensor) -> Joined:
    return Joined([*_extras(count, theta), (_autoregression(100, theta), (100,))])


def _design(width: int) -> Callable[[int], Tensor] | None:
    return (lambda count: torch.randn(count, width)) if width else None


ANSWERS, THREE = box([-1.0, 0.0], [2.0, 3.0]), box([-1.0, 0.4, -1.0], [1.0, 2.0, 1.0])
SWEEPS = {
    "columns": {
        k: Problem(ANSWERS, partial(_columns, k), (0.5, 1.0), 60) for k in (1, 3, 6, 7, 15, 30)
    },
    "conditions": {
        k: Problem(
            box([-2.0, -2.0, -1.5], [2.0, 2.0, 0.5]), _regression, (0.3, 1.0, -0.7), 40, _design(k)
        )
        for k in (0, 1, 3, 7, 12, 20)
    },
    "trials": {
        k: Problem(box([1.0, 0.5], [5.0, 3.0]), _lifetimes, (2.5, 1.2), k)
        for k in (1, 3, 7, 8, 30, 100, 300)
    },
    "length": {
        k: Problem(box([-0.9, 0.3], [0.9, 2.0]), partial(_autoregression, k), (0.5, 1.0))
        for k in (4, 8, 15, 16, 40, 65, 200)
    },
    "beside_a_sample": {
        k: Problem(THREE, partial(_cloud, k), (0.2, 1.2, 0.3)) for k in (0, 1, 2, 5)
    },
    "beside_a_series": {
        k: Problem(THREE, partial(_series_and_numbers, k), (0.5, 1.0, 0.3)) for k in (0, 1, 2, 5)
    },
}
DEVELOPED = {
    **{f"{name}_{k}": problem for name, sweep in SWEEPS.items() for k, problem in sweep.items()},
    "seven_answers_and_a_time": Problem(
        box([-1.0, 0.0, -1.0], [2.0, 3.0, 1.0]),
        partial(_answers_and_a_time, 7),
        (0.5, 1.0, 0.2),
        100,
    ),
    "eight_answers": Problem(
        ANSWERS,
        lambda t: d.Bernoulli(logits=t[..., :1] + t[..., 1:] * torch.linspace(-1, 2, 8)),
        (0.5, 1.0),
        150,
    ),
    "twelve_conditions": Problem(
        box([-2.0] * 4, [2.0] * 4), _weights, (0.3, 1.0, -0.5, 0.2), 30, _design(12)
    ),
}
