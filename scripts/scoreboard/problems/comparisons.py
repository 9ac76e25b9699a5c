"""Comparisons of models with exact likelihoods. A draw is the number of a model."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch import distributions as d

from scoreboard.clocks import Clock
from scoreboard.problems.laws import (
    Steps,
    box,
)
from scoreboard.problems.problem import CALLING, Problem, Question

# Draws from a prior. The weights of every problem here are then worth over 5,000 draws.
NUM_WEIGHED = 1_000_000
# An observation is the first, by seed, whose most probable model stays below this.
MAX_PROBABILITY, MAX_SEEDS = 0.85, 30


@dataclass(frozen=True)
class Rivals(Question):
    """Models by name, which share the budget. The first makes the data."""

    models: dict[str, Problem]

    @property
    def num_discrete(self) -> int:
        return 1

    def probabilities(self, x_o: Tensor, conditions: Tensor | None, count: int) -> Tensor:
        """From each model's mean likelihood at `count` draws from its prior."""
        heights = [
            [
                each.log_likelihood(b, x_o, conditions)
                for b in each.prior.sample((count,)).split(50_000)
            ]
            for each in self.models.values()
        ]
        return torch.stack([torch.cat(own).logsumexp(0) for own in heights]).softmax(0)

    def observe(self) -> tuple[Tensor, Tensor | None]:
        for seed in range(MAX_SEEDS):
            torch.manual_seed(seed)
            seen = next(iter(self.models.values())).observe()
            if self.probabilities(*seen, NUM_WEIGHED // 50).max() < MAX_PROBABILITY:
                return seen
        raise RuntimeError("Every observation decides between the models.")

    def exact(self, x_o: Tensor, count: int, conditions: Any = None) -> Tensor:
        return _in_proportion(self.probabilities(x_o, conditions, NUM_WEIGHED), count)

    def solve(self, x_o: Any, conditions: Any, budget: int, clock: Clock, **options: Any) -> Any:
        from sbi_semple import compare

        models = {name: (clock.timed(m.simulate), m.prior) for name, m in self.models.items()}
        return compare(models, x_o, budget, conditions=conditions, **CALLING | options)

    def draws(self, result: Any, count: int) -> Tensor:
        return _in_proportion(torch.tensor(list(result.probabilities.values())), count)


def _in_proportion(probabilities: Tensor, count: int) -> Tensor:
    levels = (torch.randperm(count) + 0.5) / count
    return torch.bucketize(levels, probabilities.cumsum(0)[:-1].float()).float()[:, None]


def _curve(shape: Callable[..., Tensor], size: int, truth: tuple[float, ...] = ()) -> Problem:
    """A shape at twelve places, in unit noise."""
    places = torch.linspace(-1, 1, 12)
    return Problem(
        box([-2.0] * size, [2.0] * size),
        lambda theta: d.Normal(shape(places, *theta.T[..., None]) + 0 * places, 1.0),
        truth,
    )


def _sample(
    law: Callable[..., d.Distribution], prior: Any, truth: tuple[float, ...] = ()
) -> Problem:
    return Problem(prior, lambda theta: law(*theta.T[..., None].expand(-1, -1, 40)), truth)


def autoregression(
    weights: Callable[[Tensor], list[Tensor]], length: int = 80
) -> Callable[[Tensor], Steps]:
    """An autoregression in unit noise, with these weights on its last values."""

    def model(theta: Tensor) -> Steps:
        def laws() -> Any:
            each, past = weights(theta), list[Tensor]()
            while True:
                mean = sum((w * x for w, x in zip(each, past, strict=False)), 0 * theta[:, 0])
                past.insert(0, (yield d.Normal(mean, 1.0, validate_args=False)))

        return Steps(laws, length)

    return model


def _detection(logits: Callable[..., Tensor], size: int, truth: tuple[float, ...] = ()) -> Problem:
    return Problem(
        box([-2.0, 0.0, -1.5][:size], [2.0, 3.0, 1.5][:size]),
        lambda theta, level: d.Bernoulli(logits=logits(level, *theta.unbind(-1))),
        truth,
        40,
        lambda count: torch.linspace(-2, 2, 5).repeat(count // 5),
    )


SCALES = box([-1.0, 0.5], [1.0, 2.0])
DEVELOPED = {
    "nested": Rivals(
        {
            "line": _curve(lambda t, a, b: a + b * t, 2, (0.5, 0.7)),
            "level": _curve(lambda t, a: a, 1),
        }
    ),
    "same_mean": Rivals(
        {
            "Poisson": _sample(d.Poisson, box([0.1], [2.0]), (0.5,)),
            "geometric": _sample(lambda mean: d.Geometric(1 / (1 + mean)), box([0.1], [2.0])),
        }
    ),
    "bent_or_straight": Rivals(
        {
            "straight": _detection(lambda c, a, b: a + b * c, 2, (0.3, 1.0)),
            "bent": _detection(lambda c, a, b, bend: a + b * c + bend * c**2 / 2, 3),
        }
    ),
}
HELD_BACK = {
    "memory": Rivals(
        {
            "one lag": Problem(box([-0.8], [0.8]), autoregression(lambda t: [t[:, 0]]), (0.3,)),
            "two lags": Problem(
                box([-0.45] * 2, [0.45] * 2), autoregression(lambda t: list(t.T)), ()
            ),
            "fading": Problem(
                box([0.0], [0.3]),
                autoregression(lambda t: [t[:, 0] * 0.7**k for k in range(8)]),
                (),
            ),
        }
    ),
    "five_shapes": Rivals(
        {
            "wave": _curve(lambda t, a, b: a + b * (2.5 * t).sin(), 2, (0.2, 1.0)),
            "line": _curve(lambda t, a, b: a + b * t, 2),
            "step": _curve(lambda t, a, b: a + b * t.sign(), 2),
            "bowl": _curve(lambda t, a, b, c: a + b * t + c * t**2, 3),
            "level": _curve(lambda t, a: a, 1),
        }
    ),
    "tails": Rivals(
        {
            "Laplace": _sample(lambda m, s: d.Laplace(m, s / math.sqrt(2)), SCALES, (0.2, 1.0)),
            "normal": _sample(d.Normal, SCALES),
        }
    ),
}
