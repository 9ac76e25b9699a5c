"""Simulations as a fit sees them, with the rows that are held out to judge it."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from sbi_semple.kernels import chance
from sbi_semple.likelihood.coverage import subsample

MAX_HELD_OUT = 2_000
HELD_OUT_SHARE = 0.2


@dataclass(frozen=True)
class Table:
    """Standardised parameters, and the values that go with them.

    Attributes:
        values: Modelled columns, then conditions.
        order: The rows in use, shuffled.
        held: Those that judge fits. They are from the latest simulations.
        train: The others.
        distant: Valid rows that are left out because they are far from the posterior.
    """

    theta: Tensor
    values: Tensor
    num_conditions: int
    order: Tensor
    held: Tensor
    train: Tensor
    distant: Tensor

    @classmethod
    def split(
        cls,
        theta: Tensor,
        values: Tensor,
        num_conditions: int,
        valid: Tensor,
        near: Tensor,
        latest: Tensor,
    ) -> "Table":
        """From masks of the valid rows, those to use, and those that show the posterior's place."""
        order = (valid & near).nonzero()[:, 0]
        order = order[chance.randperm(len(order), device=order.device)]
        recent = latest[order]
        size = min(
            MAX_HELD_OUT, math.ceil(HELD_OUT_SHARE * len(order)), math.ceil(recent.sum() / 2)
        )
        is_held = recent & (recent.cumsum(0) <= size)
        return cls(
            theta,
            values,
            num_conditions,
            order,
            order[is_held],
            order[~is_held],
            (valid & ~near).nonzero()[:, 0],
        )

    @property
    def modelled(self) -> list[int]:
        return list(range(self.values.shape[1] - self.num_conditions))

    @property
    def conditions(self) -> list[int]:
        return list(range(self.values.shape[1] - self.num_conditions, self.values.shape[1]))

    def without(self, dropped: Tensor) -> "Table":
        """This table without the rows in a mask."""
        order, held, train = (rows[~dropped[rows]] for rows in (self.order, self.held, self.train))
        return replace(self, order=order, held=held, train=train)

    def at_most(self, num_train: int, num_held: int | None = None) -> "Table":
        """This table with no more rows than these to train on and to hold out."""
        train, held = self.train[:num_train], self.held[:num_held]
        if len(train) + len(held) == len(self.order):
            return self
        order = subsample(torch.cat([train, held]), len(self.order))
        return replace(self, order=order, held=held, train=train)

    def widened(self) -> "Table":
        """This table with its distant rows in use."""
        order, train = (
            subsample(torch.cat([rows, self.distant]), len(self.theta))
            for rows in (self.order, self.train)
        )
        return replace(self, order=order, train=train, distant=self.distant[:0])

    def with_values(self, values: Tensor) -> "Table":
        """Other values for the same simulations: one item of each, then perhaps a second."""
        starts = torch.arange(0, len(values), len(self.theta), device=values.device)[:, None]
        order, held, train = (
            (rows + starts).flatten() for rows in (self.order, self.held, self.train)
        )
        return Table(
            self.theta.repeat(len(starts), 1),
            values,
            self.num_conditions,
            order,
            held,
            train,
            self.distant[:0],
        )
