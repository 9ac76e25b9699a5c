"""The pieces from which the problems' priors and likelihoods are built."""

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch import distributions as d

# From rows of θ, and any conditions, to something with `sample` and `log_prob`.
Model = Callable[..., Any]
Laws = Generator[d.Distribution, Tensor, None]


@dataclass(frozen=True)
class Law:
    """A distribution that torch lacks."""

    sample: Callable[[], Tensor]
    log_prob: Callable[[Tensor], Tensor]


class Steps:
    """The law of a series, from a generator that yields each value's law and is sent the value."""

    def __init__(self, laws: Callable[[], Any], length: int) -> None:
        self.laws, self.length = laws, length

    def sample(self) -> Tensor:
        steps = self.laws()
        values = [next(steps).sample()]
        for _ in range(self.length - 1):
            values.append(steps.send(values[-1]).sample())
        return torch.stack(values, 1)

    def log_prob(self, x: Tensor) -> Tensor:
        steps = self.laws()
        total = next(steps).log_prob(x[:, 0])
        for index in range(1, self.length):
            total = total + steps.send(x[:, index - 1]).log_prob(x[:, index])
        return total


@dataclass(frozen=True)
class Joined:
    """Independent laws, flattened and side by side. Each comes with the shape of its values."""

    parts: list[tuple[Any, tuple[int, ...]]]

    def sample(self) -> Tensor:
        return torch.cat([law.sample().flatten(1) for law, _ in self.parts], 1)

    def log_prob(self, x: Tensor) -> Tensor:
        pieces = x.split([math.prod(shape) for _, shape in self.parts], -1)
        total = torch.zeros(())
        for (law, shape), piece in zip(self.parts, pieces, strict=True):
            terms = law.log_prob(piece.unflatten(-1, shape))
            total = total + (
                terms if isinstance(law, Steps) else terms.flatten(-len(shape)).sum(-1)
            )
        return total


def series(laws: Callable[..., Laws], length: int) -> Model:
    """A model from a generator of `Steps`, which takes one argument for each parameter."""
    return lambda theta: Steps(lambda: laws(*theta.T), length)


def normal(mean: Tensor, sd: Tensor | float) -> d.Distribution:
    return d.Normal(mean, sd, validate_args=False)


def poisson(rate: Tensor) -> d.Distribution:
    return d.Poisson(rate, validate_args=False)


def box(low: list[float], high: list[float]) -> d.Distribution:
    """A uniform prior."""
    return d.Independent(d.Uniform(torch.tensor(low), torch.tensor(high)), 1)


def two_part(share: Tensor, parts: d.Distribution) -> d.Distribution:
    """A mixture of the two laws along the last axis of `parts`; `share` is the second's weight."""
    weights = torch.stack([1 - share, share], -1).expand(parts.batch_shape)
    return d.MixtureSameFamily(d.Categorical(weights, validate_args=False), parts)
