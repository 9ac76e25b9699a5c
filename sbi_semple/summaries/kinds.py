"""The kinds of structure that `x` can have, and a test that tells a sample from a series."""

import math
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from sbi_semple.kernels import chance
from sbi_semple.summaries.pooling import BLOCK_POSITIONS, Channels, Groups
from sbi_semple.summaries.sample import SampleFeatures
from sbi_semple.summaries.series import SeriesFeatures, log_spectrum

# Fewer positions are as well modelled side by side.
MIN_LENGTH = 16
# Among some thousand statistics, chance exceeds this many standard errors once in 2,000 tests.
ORDER_THRESHOLD = 5.0
TESTED_ROWS = 500
# A χ² of one position and one parameter that chance does not reach among a million.
LONE_LINK = 50.0


class Featuriser(Protocol):
    """Maps simulations `(n, T, C)` to groups of features. `fit` adapts one to simulations.

    Attributes:
        name: The value of `structure=` that asks for this kind.
    """

    name: str

    @classmethod
    def fit(cls, x: Tensor, broad: Tensor, theta: Tensor, most: int = ...) -> "Featuriser": ...

    def __call__(self, x: Tensor) -> Groups: ...


KINDS: dict[str, type[Featuriser]] = {kind.name: kind for kind in (SeriesFeatures, SampleFeatures)}
NAMED_STRUCTURES = (*KINDS, "field", "session")
STRUCTURES = ("auto", "vector", *NAMED_STRUCTURES)


@dataclass(frozen=True)
class Axes:
    """Where a flat row holds its structured values: the first `length × channels` of it."""

    length: int
    channels: int
    channels_first: bool = False

    @classmethod
    def of(cls, shape: tuple[int, ...], forced: bool) -> "Axes | None":
        """The axes of simulations of this shape; None if they are too short to have any."""
        length, channels = (shape or (1,))[0], math.prod(shape[1:])
        if forced or length >= MIN_LENGTH:
            return cls(length, channels)
        return cls(channels, length, True) if len(shape) == 2 and channels >= MIN_LENGTH else None

    def split(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Flat rows as `(n, T, C)`, and the columns beside those."""
        values, rest = x.tensor_split([self.length * self.channels], 1)
        if self.channels_first:
            return values.unflatten(1, (self.channels, -1)).mT, rest
        return values.unflatten(1, (-1, self.channels)), rest


def order_matters(x: Tensor, theta: Tensor) -> bool:
    """Whether simulations `(n, T, C)` can be told from copies with their positions shuffled.

    That may show in the values alone, or only beside their whitened parameters.
    """
    x, theta, channels = x[:TESTED_ROWS], theta[:TESTED_ROWS], Channels.fit(x[:TESTED_ROWS])
    basis, links = torch.cat([theta, theta.abs() - theta.abs().mean(0)], 1), [torch.zeros(())] * 2

    changes = []
    for rows in torch.arange(len(x)).split(max(1, BLOCK_POSITIONS // x[0].numel())):
        scores = channels.scores(channels.leading(channels.scaled(x[rows])))
        both = torch.cat([scores, scores.abs()], 1)
        both = both - both.mean(2, keepdim=True)
        both = both / both.square().mean(2, keepdim=True).add(1e-6).sqrt()
        shuffled = both.gather(2, chance.rand_like(both[:, :1]).argsort(2).expand_as(both))
        changes.append(_signs_of_order(both) - _signs_of_order(shuffled))
        links = [
            total + basis[rows].T @ v.flatten(1)
            for total, v in zip(links, (both, shuffled), strict=True)
        ]
    given, shuffled = (total.square() for total in links)
    return (
        _stands_out(torch.cat(changes))
        or _stands_out((given - shuffled).T)
        or bool(given.max() > LONE_LINK * len(x))
    )


def _signs_of_order(values: Tensor) -> Tensor:
    lagged = (values[..., 1:] @ values[..., :-1].mT).flatten(1)
    ends = [values[..., :100].flatten(1), values[..., -10:].flatten(1)]
    return torch.cat([*ends, lagged, lagged.square(), log_spectrum(values)], 1)


def _stands_out(changes: Tensor) -> bool:
    """Whether the mean of any column is clearly not zero."""
    errors = changes.std(0) / math.sqrt(len(changes)) + 1e-6
    return bool((changes.mean(0).abs() > ORDER_THRESHOLD * errors).any())
