"""Tables of 300 trials with exact likelihoods."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch import distributions as d
from torch.special import log_ndtr, ndtr

from scoreboard.problems.laws import (
    Law,
    box,
    two_part,
)
from scoreboard.problems.problem import Problem

NUM_TRIALS = 300


def _race(means: Tensor, spread: Tensor, delay: Tensor, deadline: float = math.inf) -> Law:
    """Runners with log-normal times: the winner's time after a delay, and who won.

    At the deadline a trial ends, and counts as won by nobody, −1.
    """

    def sample() -> Tensor:
        time, winner = (means + spread[..., None] * torch.randn_like(means)).exp().min(-1)
        late = time + delay > deadline
        return torch.stack([(time + delay).clamp(max=deadline), torch.where(late, -1, winner)], -1)

    def log_prob(x: Tensor) -> Tensor:
        log_time = (x[:, 0] - delay).log()
        z = (log_time[..., None] - means) / spread[..., None]
        density = -0.5 * z**2 - (log_time + spread.log())[..., None]
        return torch.where(x[:, 1:] == torch.arange(z.shape[-1]), density, log_ndtr(-z)).sum(-1)

    return Law(sample, log_prob)


def _two_choices(theta: Tensor) -> Law:
    return _race(theta[..., :2], theta[..., 2], theta[..., 3])


def _graded_choices(theta: Tensor, coherence: Tensor) -> Law:
    base, gain, delay = theta.unbind(-1)
    means = torch.stack([base + gain * coherence, base - gain * coherence], -1)
    return _race(means, torch.full_like(delay, 0.5), delay)


def _three_choices(theta: Tensor) -> Law:
    return _race(theta[..., :3], torch.full_like(theta[..., 3], 0.6), theta[..., 3], deadline=1.6)


def _psychometric(theta: Tensor, contrast: Tensor) -> d.Distribution:
    threshold, width, lapse = theta.unbind(-1)
    return d.Bernoulli(lapse / 2 + (1 - lapse) * ndtr((contrast - threshold) / width))


def _censored(law: d.Distribution, limit: Tensor, above: bool) -> Law:
    def log_prob(x: Tensor) -> Tensor:
        beyond = 1 - law.cdf(limit) if above else law.cdf(limit)
        return torch.where(x == limit, beyond.log(), law.log_prob(x))

    bound = torch.minimum if above else torch.maximum
    return Law(lambda: bound(law.sample(), limit), log_prob)


def _survival(theta: Tensor) -> Law:
    return _censored(d.Weibull(theta[..., 0], theta[..., 1]), torch.tensor(2.5), above=True)


def _assay(theta: Tensor, dose: Tensor) -> Law:
    """A saturating response with log-normal noise, and a limit of detection."""
    top, log_half, noise = theta.unbind(-1)
    median = 0.1 + top * dose / (dose + log_half.exp())
    return _censored(d.LogNormal(median.log(), noise), torch.tensor(0.25), above=False)


def _rainfall(theta: Tensor) -> Law:
    wet, amounts = theta[..., 0], d.Gamma(theta[..., 1], 1 / theta[..., 2], validate_args=False)
    return Law(
        lambda: torch.bernoulli(wet) * amounts.sample(),
        lambda x: torch.where(x == 0, (1 - wet).log(), wet.log() + amounts.log_prob(x)),
    )


def _claims(theta: Tensor, age: Tensor) -> Law:
    """Zero-inflated log-normal costs, whose chance and size both follow a covariate."""
    base, slope, size = theta.unbind(-1)
    chance, costs = (
        (base + slope * age).sigmoid(),
        d.LogNormal(size + 0.5 * slope * age, 0.8, validate_args=False),
    )
    return Law(
        lambda: torch.bernoulli(chance) * costs.sample(),
        lambda x: torch.where(x == 0, (1 - chance).log(), chance.log() + costs.log_prob(x)),
    )


def _spike_counts(theta: Tensor, angle: Tensor) -> d.Distribution:
    peak, preferred, tuning = theta.unbind(-1)
    return d.Poisson(0.3 + peak * (tuning * ((angle - preferred).cos() - 1)).exp())


def _travel_mode(theta: Tensor, distance: Tensor) -> d.Distribution:
    walk, bus, cost = theta.unbind(-1)
    cycle = 0.5 * walk - 0.5 * cost * distance
    return d.Categorical(
        logits=torch.stack([walk - cost * distance, 0 * cycle, bus + 0 * cycle, cycle], -1)
    )


def _recall_errors(theta: Tensor) -> d.Distribution:
    guess, bias, spread = theta.unbind(-1)
    means, sds = torch.stack([bias, 0 * bias], -1), torch.stack([spread, 0 * spread + 2], -1)
    return two_part(guess, d.Normal(means, sds))


def _drug_trial(theta: Tensor, arm: Tensor) -> Law:
    scale, shape, benefit = theta.unbind(-1)
    times = _censored(d.Weibull(scale * (benefit * arm).exp(), shape), torch.tensor(3.0), True)

    def sample() -> Tensor:
        time = times.sample()
        return torch.stack([(time < 3).float(), time], -1)

    return Law(sample, lambda x: times.log_prob(x[:, 1]))


def _levels(*values: float) -> Callable[[int], Tensor]:
    return lambda count: torch.tensor(values).repeat(count)[:count]


def _between(low: float, high: float) -> Callable[[int], Tensor]:
    return lambda count: low + (high - low) * torch.rand(count)


def _trials(
    low: list[float],
    high: list[float],
    model: Callable[..., Any],
    truth: tuple[float, ...],
    design: Callable[[int], Tensor] | None = None,
) -> Problem:
    return Problem(box(low, high), model, truth, NUM_TRIALS, design)


DEVELOPED = {
    "two_choices": _trials(
        [-1.5, -1.5, 0.2, 0.1], [0.5, 0.5, 1.0, 0.5], _two_choices, (-0.7, -0.3, 0.5, 0.3)
    ),
    "graded_choices": _trials(
        [-1.5, 0.0, 0.1], [0.5, 1.5, 0.5], _graded_choices, (-0.5, 0.6, 0.25), _between(-1, 1)
    ),
    "psychometric": _trials(
        [-1.5, 0.1, 0.0],
        [1.5, 2.0, 0.3],
        _psychometric,
        (0.3, 0.6, 0.08),
        _levels(-3, -2, -1, -0.5, 0, 0.5, 1, 2, 3),
    ),
    "survival": _trials([0.5, 0.6], [5.0, 3.0], _survival, (2.2, 1.4)),
    "rainfall": _trials([0.05, 0.5, 0.5], [0.95, 3.0, 8.0], _rainfall, (0.45, 0.9, 4.0)),
    "spike_counts": _trials(
        [1.0, -1.5, 0.3],
        [10.0, 1.5, 4.0],
        _spike_counts,
        (5.0, 0.4, 1.5),
        _between(-math.pi, math.pi),
    ),
    "three_choices": _trials(
        [-1.0, -1.0, -1.0, 0.1], [1.0, 1.0, 1.0, 0.5], _three_choices, (-0.1, 0.3, 0.6, 0.25)
    ),
    "travel_mode": _trials(
        [-1.0, -2.0, 0.0], [4.0, 2.0, 2.0], _travel_mode, (2.0, -0.4, 0.8), _between(0.2, 6)
    ),
    "assay": _trials(
        [0.5, -1.0, 0.1], [5.0, 3.0, 0.8], _assay, (2.0, 1.0, 0.3), _levels(0.1, 0.3, 1, 3, 10, 30)
    ),
    "claims": _trials(
        [-2.0, -1.0, 0.0], [1.0, 2.0, 4.0], _claims, (-0.6, 0.7, 2.0), _between(-2, 2)
    ),
    "recall_errors": _trials(
        [0.02, -1.0, 0.1], [0.7, 1.0, 1.0], _recall_errors, (0.25, 0.15, 0.35)
    ),
    "drug_trial": _trials(
        [0.5, 0.6, -1.0], [4.0, 3.0, 1.5], _drug_trial, (1.8, 1.3, 0.5), _levels(0, 1)
    ),
}
