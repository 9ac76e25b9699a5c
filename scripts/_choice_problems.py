"""Comparisons of models, and discrete parameters, with exact likelihoods.

The last three of each kind are held back: nothing was changed for their sake.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch import distributions as d

from _exact import Problem, Steps, box

# Draws from a prior. The weights of every problem here are then worth over 5,000 draws.
NUM_WEIGHED = 1_000_000
# An observation is the first, by seed, whose most probable model stays below this.
MAX_PROBABILITY, MAX_SEEDS = 0.85, 30


@dataclass(frozen=True)
class Product:
    """Independent priors side by side, of which the first `count` columns are discrete."""

    parts: list[d.Distribution]
    count: int

    def sample(self, shape: tuple[int, ...]) -> Tensor:
        return torch.cat(
            [part.sample(shape).reshape(*shape, -1).float() for part in self.parts], -1
        )


def weighed(
    problem: Problem, x_o: Tensor, conditions: Tensor | None, count: int = NUM_WEIGHED
) -> tuple[Tensor, Tensor]:
    """Draws from the prior, and their log likelihoods."""
    theta = problem.prior.sample((count,))
    blocks = [problem.log_likelihood(block, x_o, conditions) for block in theta.split(50_000)]
    return theta, torch.cat(blocks)


@dataclass(frozen=True)
class Rivals:
    """Models by name. The first makes the data."""

    models: dict[str, Problem]

    def exact(self, x_o: Tensor, conditions: Tensor | None, count: int = NUM_WEIGHED) -> Tensor:
        totals = [
            weighed(each, x_o, conditions, count)[1].logsumexp(0) for each in self.models.values()
        ]
        return torch.stack(totals).softmax(0)

    def observe(self) -> tuple[Tensor, Tensor | None]:
        for seed in range(MAX_SEEDS):
            torch.manual_seed(seed)
            seen = next(iter(self.models.values())).observe()
            if self.exact(*seen, NUM_WEIGHED // 50).max() < MAX_PROBABILITY:
                return seen
        raise RuntimeError("Every observation decides between the models.")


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


def _memory(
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
COMPARISONS = {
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
    "detection": Rivals(
        {
            "straight": _detection(lambda c, a, b: a + b * c, 2, (0.3, 1.0)),
            "bent": _detection(lambda c, a, b, bend: a + b * c + bend * c**2 / 2, 3),
        }
    ),
    "memory": Rivals(
        {
            "one lag": Problem(box([-0.8], [0.8]), _memory(lambda t: [t[:, 0]]), (0.3,)),
            "two lags": Problem(box([-0.45] * 2, [0.45] * 2), _memory(lambda t: list(t.T)), ()),
            "fading": Problem(
                box([0.0], [0.3]), _memory(lambda t: [t[:, 0] * 0.7**k for k in range(8)]), ()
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
) -> Problem:
    prior = Product([first, d.Uniform(torch.tensor([low]), high)], len(truth) - 1)
    return Problem(prior, model, truth)  # type: ignore[arg-type]


_ECHO = _memory(lambda t: [t[:, 1] * (t[:, 0] == lag) for lag in range(1, 5)], 40)
DISCRETE = {
    "population_size": _mixed(_whole(10, 40), 0.3, 0.9, _catches, (22, 0.6)),
    "change_point": _mixed(_whole(2, 22), 3.0, 8.0, _change, (14, 4.5)),
    "switches": _mixed(d.Bernoulli(torch.full((4,), 0.5)), 0.3, 1.5, _switches, (1, 0, 0, 1, 0.8)),
    "species": _mixed(_whole(0, 4), 0.3, 2.0, _species, (2, 0.9)),
    "echo_lag": _mixed(_whole(1, 4), 0.0, 0.7, _ECHO, (3, 0.35)),
    "photons": _mixed(d.Poisson(5.0), 0.7, 1.5, _photons, (7, 1.1)),
}
HELD_BACK = [*list(COMPARISONS)[3:], *list(DISCRETE)[3:]]
