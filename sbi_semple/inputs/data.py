"""Simulations as they accumulate."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from sbi_semple.inputs.layout import Layout
from sbi_semple.inputs.undefined import matching


def fewest_valid(dim: int) -> int:
    """The valid simulations without which nothing is fitted to so many parameters."""
    return 2 * dim + 10


def fewest_simulations(dim: int) -> int:
    """What a first fit needs, with room for failures."""
    return fewest_valid(dim) + 10


@dataclass(frozen=True)
class Batch:
    """Simulations of one round, failures included: `theta` `(n, L)` and flat `x` `(n, d)`.

    Here and below, a flat row of `x` ends with its conditions, if there are any.
    """

    theta: Tensor
    x: Tensor
    round: int


@dataclass(frozen=True)
class TrainingData:
    """All simulations so far, with the round of each row and whether it succeeded.

    Attributes:
        shape: That of the values with which a row of `x` starts.
        num_conditions: The number of columns with which it ends.
        num_given: If those values are steps, followed by their number: how many of their channels,
            the last ones, are a session's conditions. Otherwise None.
        undefined: A mask of the columns that were NaN in the valid rows, and now hold zero.
        within: A mask of the rows within any threshold.
    """

    theta: Tensor
    x: Tensor
    rounds: Tensor
    valid: Tensor
    shape: tuple[int, ...]
    num_conditions: int
    num_given: int | None = None
    undefined: Tensor | None = None
    within: Tensor | None = None

    @classmethod
    def join(cls, batches: Sequence[Batch], layout: Layout) -> "TrainingData":
        theta, x = torch.cat([b.theta for b in batches]), torch.cat([b.x for b in batches])
        rounds = torch.cat([torch.full((len(b.x),), b.round, device=x.device) for b in batches])
        shape = layout.modelled or (layout.shape if layout.example is None else (x.shape[1],))
        within = None if layout.threshold is None else layout.threshold.within(x)
        given = layout.num_given if layout.packed else None
        if layout.packed:
            shape = (shape[0] - 1, math.prod(shape[1:]) + layout.num_given)
        none = torch.zeros_like(rounds, dtype=torch.bool)
        data = cls(theta, x, rounds, none, shape, layout.num_conditions, given, None, within)
        return data.lacking(layout.undefined)

    @property
    def raw(self) -> Tensor:
        """The rows with all their NaN."""
        if self.undefined is None:
            return self.x
        return self.x.masked_fill(self.valid[:, None] & self.undefined, math.nan)

    def as_in_sbi(self) -> tuple[Tensor, Tensor, Tensor]:
        """All `theta`, all `x` without its conditions, and a mask `(n, 1)` of the first round."""
        width = self.x.shape[1] - self.num_conditions
        return self.theta, self.x[:, :width], (self.rounds == 0)[:, None]

    def lacking(self, undefined: Tensor | None) -> "TrainingData":
        """The same simulations, of which only those with this pattern of NaN are valid."""
        x, valid = matching(raw := self.raw, undefined)
        if self.within is not None:
            valid &= self.within
            x = x if x is raw else torch.where(valid[:, None], x, raw)
        return replace(self, x=x, valid=valid, undefined=undefined)

    def latest(self, count: int) -> "TrainingData":
        """The last `count` simulations."""
        theta, x, rounds, valid = (
            part[-count:] for part in (self.theta, self.x, self.rounds, self.valid)
        )
        within = None if self.within is None else self.within[-count:]
        return replace(self, theta=theta, x=x, rounds=rounds, valid=valid, within=within)
