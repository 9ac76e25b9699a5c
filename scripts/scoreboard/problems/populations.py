"""Populations with exact likelihoods.

A draw holds the population's means and SDs, the shared parameters, and the first individuals'
effects. The references are approximate: they are from Metropolis within Gibbs, in centred and
non-centred turns.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch import distributions as d

from scoreboard.clocks import Clock
from scoreboard.problems.correlated import Correlated
from scoreboard.problems.laws import (
    Steps,
    normal,
    poisson,
)
from scoreboard.problems.problem import CALLING, Question

# Together they keep over 5,000 draws, which are far enough apart to be nearly independent.
NUM_CHAINS, THINNING = 160, 70
NUM_SWEEPS = 3_000
# Enough individuals to show a fault in their effects, and few enough not to drown the rest.
NUM_SHOWN = 2


@dataclass(frozen=True)
class Study(Question):
    """Priors, an individual's law given `θ` and any conditions, the truth, and its trials."""

    priors: tuple[d.Distribution, d.Distribution, d.Distribution]
    model: Callable[..., Any]
    truth: tuple[list[float], list[float], list[float]]
    num_trials: Callable[[int], int] | None = None
    design: Callable[[int], Tensor] = lambda count: 4 * torch.rand(count) - 2
    size: int = 40

    def observe(self) -> tuple[list[Tensor], list[Tensor] | None]:
        count, (mean, sd, shared) = self.size, map(torch.tensor, self.truth)
        theta = torch.cat([mean + sd * torch.randn(count, len(sd)), shared.expand(count, -1)], 1)
        if self.num_trials is None:
            return list(self.model(theta).sample()), None
        conditions = [self.design(self.num_trials(index)) for index in range(count)]
        return [
            self.model(row, c).sample() for row, c in zip(theta, conditions, strict=True)
        ], conditions

    def exact(self, x_o: Any, count: int, conditions: Any = None) -> Tensor:
        hyper, effects = _chains(self, x_o, conditions)
        draws = torch.cat([hyper, effects[:, :, :NUM_SHOWN].flatten(2)], 2).flatten(0, 1)
        return draws[torch.randperm(len(draws))[:count]]

    def solve(self, x_o: Any, conditions: Any, budget: int, clock: Clock, **options: Any) -> Any:
        from sbi_semple import Population, infer_population

        simulator = clock.timed(lambda *inputs: self.model(*inputs).sample())
        return infer_population(
            simulator,
            Population(*self.priors),
            x_o,
            budget,
            conditions=conditions,
            **CALLING | options,
        )

    def draws(self, result: Any, count: int) -> Tensor:
        draws = result.sample((count,))
        shown = draws["individual"][:, :NUM_SHOWN].flatten(1)
        return torch.cat([draws["mean"], draws["sd"], draws["shared"], shown], 1)

    def likelihoods(
        self, x_o: list[Tensor], conditions: list[Tensor] | None
    ) -> Callable[[Tensor], Tensor]:
        """From `θ` `(chains, M, P)` to `(chains, M)`."""
        if conditions is None:
            x = torch.stack(x_o).repeat(NUM_CHAINS, 1)
            return lambda theta: (
                self.model(theta.flatten(0, 1)).log_prob(x).reshape(*theta.shape[:2], -1).sum(2)
            )
        owners = torch.repeat_interleave(torch.tensor(list(map(len, x_o))))
        x, known = torch.cat(x_o), torch.cat(conditions)
        return lambda theta: torch.zeros(theta.shape[:2]).index_add(
            1, owners, self.model(theta[:, owners], known).log_prob(x)
        )


def _ornstein_uhlenbeck(theta: Tensor) -> Steps:
    """The authors' model in log parameters, in the innovation form of its Kalman filter."""
    rate, level, volatility, noise = theta.exp().T
    decay = (-0.2 * rate).exp()
    added = volatility**2 * -torch.expm1(-0.4 * rate) / (2 * rate)

    def laws() -> Any:
        mean, variance = torch.zeros_like(rate), torch.zeros_like(rate)
        while True:
            total = variance + noise**2
            x = yield d.Normal(mean, total.sqrt(), validate_args=False)
            mean = level + decay * (mean + variance / total * (x - mean) - level)
            variance = decay**2 * variance * noise**2 / total + added

    return Steps(laws, 51)


def _seizures(theta: Tensor) -> d.Distribution:
    """Three visits' small counts, which say little about a patient's rate and trend."""
    rate = (
        theta[:, :1]
        + (theta[:, 1:2] + theta[:, 2:]) * torch.tensor([0.0, 0.5, 0.0])
        + theta[:, 1:2] * torch.tensor([0.0, 0.0, 1.0])
    )
    return d.Poisson(rate.clamp(max=6).exp(), validate_args=False)


def _detection(theta: Tensor, contrast: Tensor) -> d.Distribution:
    threshold, log_slope, guess = theta.unbind(-1)
    seen = (log_slope.exp() * (contrast - threshold)).sigmoid()
    return d.Bernoulli(guess + (0.99 - guess) * seen, validate_args=False)


def _reading_times(theta: Tensor, difficulty: Tensor) -> d.Distribution:
    level, slowing, log_shape = theta.unbind(-1)
    mean = level.exp() * (1 + (slowing + difficulty).exp())
    return d.Gamma(log_shape.exp(), log_shape.exp() / mean, validate_args=False)


def _drug_levels(theta: Tensor, known: Tensor) -> d.Distribution:
    """One compartment with first-order absorption, in log absorption, clearance and volume."""
    (absorption, clearance, volume, noise), (dose, time) = theta.exp().unbind(-1), known.unbind(-1)
    loss = clearance / volume
    gap = ((absorption - loss) * time).abs() + 1e-6
    shape = (-absorption.minimum(loss) * time).exp() * time * -(-gap).expm1() / gap
    return d.Normal(dose / volume * absorption * shape, noise, validate_args=False)


def _visits(count: int) -> Tensor:
    times = torch.logspace(-0.6, 1.38, count) * (1 + 0.1 * torch.randn(count))
    return torch.stack([3 + 3 * torch.rand(1).expand(count), times], 1)


def _normal(means: list[float], sd: float) -> d.Distribution:
    return d.Normal(torch.tensor(means), sd)


def _half_normal(size: int, sd: float) -> d.Distribution:
    return d.HalfNormal(torch.full((size,), sd), validate_args=False)


# The authors' prior ties each mean's spread to its SD. Ours has about the same margins.
_PRECISIONS = d.Gamma(torch.full((3,), 6.0), torch.tensor([2.0, 1.0, 2.0]), validate_args=False)
DEVELOPED: dict[str, Question] = {
    "mixed_effects_sde": Study(
        (
            d.Normal(torch.tensor([0.0, 1.5, 0.0]), torch.tensor([0.63, 0.45, 0.63])),
            d.TransformedDistribution(
                _PRECISIONS, d.PowerTransform(torch.tensor(-0.5)), validate_args=False
            ),
            _normal([-1.0], 1.0),
        ),
        _ornstein_uhlenbeck,
        ([-0.7, 2.3, -0.9], [0.5, 0.1**0.5, 0.5], [-1.2]),
    ),
    "seizures": Study(
        (_normal([1.0, 0.0], 0.7), _half_normal(2, 0.4), _normal([0.0], 0.7)),
        _seizures,
        ([0.8, -0.3], [0.3, 0.15], [0.4]),
    ),
    "detection": Study(
        (
            _normal([0.0, 0.7], 0.5),
            _half_normal(2, 0.5),
            d.Uniform(torch.zeros(1), 0.4, validate_args=False),
        ),
        _detection,
        ([0.2, 1.0], [0.5, 0.3], [0.15]),
        lambda index: 10 + 13 * index % 90,
    ),
    "reading_times": Study(
        (_normal([-1.0, -0.5], 0.5), _half_normal(2, 0.5), _normal([1.5], 0.5)),
        _reading_times,
        ([-0.8, -0.9], [0.3, 0.5], [1.8]),
        lambda index: 5 + 7 * index % 45,
    ),
    "drug_levels": Study(
        (_normal([0.5, -3.0, -0.7], 0.5), _half_normal(3, 0.4), _normal([-0.3], 0.5)),
        _drug_levels,
        ([0.45, -3.2, -0.75], [0.6, 0.25, 0.15], [-0.35]),
        lambda index: 9 + index % 3,
        _visits,
        12,
    ),
    "correlated_slopes": Correlated(
        lambda level, slope, dose: normal(level + slope * dose, 0.7), 8
    ),
    "correlated_thresholds": Correlated(
        lambda level, slope, dose: d.Bernoulli(logits=slope.exp() * 2 * (dose - level)), 50
    ),
    "correlated_counts": Correlated(
        lambda level, slope, dose: poisson((0.5 + level + 0.5 * slope * dose).exp()), 10
    ),
}


def _chains(
    study: Study, x_o: list[Tensor], conditions: list[Tensor] | None
) -> tuple[Tensor, Tensor]:
    """Draws `(steps, chains, 2 L + S)` and `(steps, chains, M, L)`, begun at the truth."""
    likelihoods, count, size = study.likelihoods(x_o, conditions), len(x_o), len(study.truth[0])
    hyper = torch.tensor(sum(study.truth, [])).repeat(NUM_CHAINS, 1)
    effects = hyper[:, None, :size].repeat(1, count, 1)
    steps = {
        "effects": torch.full((count, size), 0.1),
        "centred": torch.full_like(hyper[0], 0.05),
        "both": torch.full_like(hyper[0], 0.02),
    }

    def data(hyper: Tensor, effects: Tensor) -> Tensor:
        return likelihoods(
            torch.cat([effects, hyper[:, None, 2 * size :].expand(-1, count, -1)], 2)
        )

    def spread(hyper: Tensor, effects: Tensor) -> Tensor:
        return (
            d.Normal(hyper[:, None, :size], hyper[:, None, size : 2 * size], False)
            .log_prob(effects)
            .sum(2)
        )

    def prior(hyper: Tensor) -> Tensor:
        parts = zip(study.priors, hyper.tensor_split([size, 2 * size], 1), strict=True)
        return torch.cat([each.log_prob(part) for each, part in parts], 1).sum(1)

    def accepted(gain: Tensor, step: Tensor, adapting: bool) -> Tensor:
        accept = torch.rand_like(gain).log() < gain
        step *= (0.3 * adapting * (accept.float().mean(0) - 0.4)).exp()
        return accept

    values, kept = data(hyper, effects), []
    for sweep in range(NUM_SWEEPS):
        adapting, moved = sweep < NUM_SWEEPS // 4, effects.clone()
        moved[..., sweep % size] += steps["effects"][:, sweep % size] * torch.randn(
            NUM_CHAINS, count
        )
        new = data(hyper, moved)
        gain = new - values + spread(hyper, moved) - spread(hyper, effects)
        accept = accepted(gain, steps["effects"][:, sweep % size], adapting)
        effects, values = (
            torch.where(accept[..., None], moved, effects),
            torch.where(accept, new, values),
        )
        turn = hyper.shape[1] - 1 if sweep % 2 else sweep // 2 % (2 * size)
        for form, column in [*(("centred", c) for c in range(2 * size)), ("both", turn)]:
            other, moved, new = hyper.clone(), effects, values
            other[:, column] += steps[form][column] * torch.randn(NUM_CHAINS)
            if form == "centred":
                gain = (spread(other, effects) - spread(hyper, effects)).sum(1)
            else:
                stretch = (other / hyper)[:, None, size : 2 * size]
                moved = other[:, None, :size] + stretch * (effects - hyper[:, None, :size])
                gain = ((new := data(other, moved)) - values).sum(1)
            accept = accepted(gain + prior(other) - prior(hyper), steps[form][column], adapting)[
                :, None
            ]
            hyper, values = torch.where(accept, other, hyper), torch.where(accept, new, values)
            effects = torch.where(accept[..., None], moved, effects)
        if not adapting and sweep % THINNING == 0:
            kept.append((hyper, effects))
    return torch.stack([pair[0] for pair in kept]), torch.stack([pair[1] for pair in kept])
