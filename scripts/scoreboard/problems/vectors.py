"""A few measurements side by side, mostly not Gaussian."""

import math

import torch
from torch import Tensor
from torch import distributions as d

from scoreboard.problems.laws import (
    box,
)
from scoreboard.problems.problem import Problem


def _decay_counts(theta: Tensor) -> d.Distribution:
    return d.Poisson(theta[:, :1] * torch.exp(-theta[:, 1:] * torch.arange(8)) + 0.2)


def _lifetimes(theta: Tensor) -> d.Distribution:
    return d.Weibull(theta[:, :1].expand(-1, 12), theta[:, 1:])


def _ring(theta: Tensor) -> d.Distribution:
    return d.Normal(theta.norm(dim=1, keepdim=True), 0.15)


def _wave(theta: Tensor) -> d.Distribution:
    return d.Normal(torch.sin(theta[:, :1] * torch.arange(6) + theta[:, 1:]), 0.4)


def _lighthouse(theta: Tensor) -> d.Distribution:
    return d.Cauchy(theta[:, :1].expand(-1, 4), theta[:, 1:])


def _genotypes(theta: Tensor) -> d.Distribution:
    p, inbreeding = theta.T
    mixed = 2 * p * (1 - p) * (1 - inbreeding)
    return d.Multinomial(60, torch.stack([p - mixed / 2, mixed, 1 - p - mixed / 2], 1))


def _enzyme(theta: Tensor) -> d.Distribution:
    substrate = torch.logspace(-1, 1, 10)
    return d.LogNormal((theta[:, :1] * substrate / (theta[:, 1:2] + substrate)).log(), theta[:, 2:])


def _bearings(theta: Tensor) -> d.Distribution:
    return d.VonMises(theta[:, :1].expand(-1, 5), theta[:, 1:])


def _dose_response(theta: Tensor) -> d.Distribution:
    return d.Binomial(20, logits=theta[:, 1:] * (torch.linspace(-2, 2, 6) - theta[:, :1]))


def _change_point(theta: Tensor) -> d.Distribution:
    time, before, after = theta[:, :, None].unbind(1)
    return d.Normal(torch.lerp(before, after, torch.sigmoid(2 * (torch.arange(16) - time))), 0.8)


def _moving_average(theta: Tensor) -> d.Distribution:
    shocks = torch.eye(12)
    weights = shocks[2:] + theta[:, :1, None] * shocks[1:-1] + theta[:, 1:, None] * shocks[:-2]
    return d.MultivariateNormal(torch.zeros(10), weights @ weights.mT)


def _proportions(theta: Tensor) -> d.Distribution:
    return d.Beta(theta[:, :1].expand(-1, 6), theta[:, 1:])


def _overdispersed(theta: Tensor) -> d.Distribution:
    mean, shape = theta[:, :1] * torch.arange(1, 6), theta[:, 1:]
    return d.NegativeBinomial(shape, logits=(mean / shape).log())


def _gauges(theta: Tensor) -> d.Distribution:
    flow, depth, wear, drift = theta.T
    mean = torch.stack([flow.sinh() + drift, (2 * depth).sin(), depth + wear.abs()], 1)
    log_scale = torch.stack([wear.square(), flow.cos(), drift.abs() + depth / 2], 1) - 2
    return d.Laplace(mean, log_scale.exp())


def _arm(theta: Tensor) -> d.Distribution:
    """Where a two-jointed arm ends. Its elbow can be up or down."""
    angles = theta.cumsum(1)
    return d.Normal(torch.stack([angles.cos(), angles.sin()], 1) @ torch.tensor([1.0, 0.7]), 0.05)


def _fringes(theta: Tensor) -> d.Distribution:
    """The light at three detectors behind a film, whose thickness they tell only up to a period."""
    thickness, contrast = theta[:, :1], theta[:, 1:]
    return d.Normal(contrast * (thickness * torch.tensor([1.0, 2.0, 3.0])).cos(), 0.1)


DEVELOPED = {
    "decay_counts": Problem(box([1.0, 0.0], [30.0, 1.5]), _decay_counts, (12.0, 0.5)),
    "weibull_lifetimes": Problem(box([0.5, 0.7], [4.0, 4.0]), _lifetimes, (2.0, 1.5)),
    "spherical_shell": Problem(
        d.MultivariateNormal(torch.zeros(3), torch.eye(3)), _ring, (1.0, 1.0, 0.5)
    ),
    "aliased_wave": Problem(box([0.0, -math.pi], [2 * math.pi, math.pi]), _wave, (1.0, 0.5)),
    "cauchy_lighthouse": Problem(box([-3.0, 0.2], [3.0, 2.0]), _lighthouse, (1.0, 0.7)),
    "genotype_counts": Problem(box([0.02, 0.0], [0.98, 0.95]), _genotypes, (0.3, 0.1)),
    "enzyme_kinetics": Problem(
        d.Independent(d.LogNormal(torch.tensor([0.0, 0.0, -1.5]), 0.5), 1), _enzyme, (1.3, 0.8, 0.2)
    ),
    "compass_bearings": Problem(box([-math.pi, 0.3], [math.pi, 8.0]), _bearings, (2.5, 3.0)),
    "dose_response": Problem(box([-2.0, 0.2], [2.0, 5.0]), _dose_response, (0.4, 1.8)),
    "change_point": Problem(
        box([1.0, -2.0, -2.0], [14.0, 2.0, 2.0]), _change_point, (9.0, -0.5, 0.8)
    ),
    "moving_average": Problem(box([-1.0, -0.5], [1.0, 1.0]), _moving_average, (0.6, 0.2)),
    "beta_proportions": Problem(box([0.8, 0.8], [8.0, 8.0]), _proportions, (2.0, 4.0)),
    "overdispersed_counts": Problem(box([0.5, 0.5], [10.0, 10.0]), _overdispersed, (4.0, 3.0)),
    "uneven_gauges": Problem(box([-1.5] * 4, [1.5] * 4), _gauges, (0.5, 0.3, -0.8, 0.4)),
    "arm": Problem(box([-3.0, -3.0], [3.0, 3.0]), _arm, (0.4, 1.3)),
    "fringes": Problem(box([0.0, 0.3], [12.0, 1.5]), _fringes, (2.0, 0.9)),
}
