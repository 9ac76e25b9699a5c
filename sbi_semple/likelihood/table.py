"""Simulations as a fit sees them, with the rows that are held out to judge it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from sbi_semple.kernels import chance
from sbi_semple.likelihood.coverage import subsample
from sbi_semple.likelihood.factors import BLOCK_PAIRS

MAX_HELD_OUT = 2_000
HELD_OUT_SHARE = 0.2
# Reading costs about as much for one item as for all, but items of one θ say less together.
ITEMS_TOGETHER = 32
# The time of a fit grows with the square of its weights.
MAX_WEIGHTS = 800


@dataclass(frozen=True)
class Table:
    """Standardised parameters, and the values that go with them.

    Attributes:
        values: Modelled columns, then conditions.
        order: The rows in use, shuffled.
        held: Those that judge fits. They are from the latest simulations.
        train: The others.
        num_context: How many of the conditions, from the first, are features that a model has made.
        distant: Valid rows that are left out because they are far from the posterior.
        most_weights: How many a regression of it is worth.
        rough: Whether the simple families will do.
    """

    theta: Tensor
    values: Tensor
    num_conditions: int
    order: Tensor
    held: Tensor
    train: Tensor
    distant: Tensor
    num_context: int = 0
    most_weights: int = MAX_WEIGHTS
    rough: bool = False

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
    def num_given(self) -> int:
        """The number of the user's own conditions."""
        return self.num_conditions - self.num_context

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
        """Other values for the same simulations."""
        return replace(self, values=values)

    def itemised(self, read: Callable[[Tensor, Tensor], Tensor], items: int, most: int) -> "Table":
        """A table of about `most` rows, from those that `read(rows, places)` makes of `items`."""

        def some(rows: Tensor, count: int) -> tuple[Tensor, Tensor]:
            each = min(items, max(ITEMS_TOGETHER, math.ceil(count / len(rows))))
            rows, values, owners = rows[: math.ceil(count / each)], [], []
            # The simulations of a block give the same places, and the blocks take turns at them.
            places = chance.randperm(items, rows.device)
            size = min(math.ceil(len(rows) * each / items), max(1, 4 * BLOCK_PAIRS // items))
            for turn, block in enumerate(rows.split(size)):
                values.append(read(block, places.roll(-turn * each)[:each]))
                owners.append(block.repeat(each))
            return self.theta[torch.cat(owners)], torch.cat(values)

        held, train = some(self.held, min(most // 4, 4 * MAX_HELD_OUT)), some(self.train, most)
        order = chance.randperm(len(held[0]) + len(train[0]), self.order.device)
        theta, values = map(torch.cat, zip(held, train, strict=True))
        is_held = order < len(held[0])
        rows = (order, order[is_held], order[~is_held], order[:0])
        return Table(theta, values, self.num_conditions, *rows)
