"""Simulations as they accumulate."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from sbi_semple.inputs.layout import Layout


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
    """

    theta: Tensor
    x: Tensor
    rounds: Tensor
    valid: Tensor
    shape: tuple[int, ...]
    num_conditions: int
    num_given: int | None = None

    @classmethod
    def join(cls, batches: Sequence[Batch], layout: Layout) -> "TrainingData":
        theta, x = torch.cat([b.theta for b in batches]), torch.cat([b.x for b in batches])
        rounds = torch.cat([torch.full((len(b.x),), b.round, device=x.device) for b in batches])
        shape = layout.modelled or (layout.shape if layout.example is None else (x.shape[1],))
        valid = x.isfinite().all(1)
        if layout.horizon is not None:
            valid &= layout.horizon.distances(x) <= layout.horizon.limit
        if not layout.packed:
            return cls(theta, x, rounds, valid, shape, layout.num_conditions)
        shape = (shape[0] - 1, math.prod(shape[1:]) + layout.num_given)
        return cls(theta, x, rounds, valid, shape, layout.num_conditions, layout.num_given)

    def latest(self, count: int) -> "TrainingData":
        """The last `count` simulations."""
        theta, x, rounds, valid = (
            part[-count:] for part in (self.theta, self.x, self.rounds, self.valid)
        )
        return replace(self, theta=theta, x=x, rounds=rounds, valid=valid)
