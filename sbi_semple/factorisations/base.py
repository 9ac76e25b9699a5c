"""What all factorisations have in common."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Factorisation(ABC):
    """A map from flat rows of `x` to a table. Conditions pass through as the last columns."""

    num_conditions: int

    @abstractmethod
    def at(self, x: Tensor, places: Tensor) -> Tensor:
        """The values and their context `(places, n, ·)` of some of each row's items."""

    def __call__(self, x: Tensor, places: Tensor | None = None) -> Tensor:
        """The table, in which the first item of all rows comes before any second."""
        values = self.at(x, torch.arange(self.items, device=x.device) if places is None else places)
        conditions = x[:, x.shape[1] - self.num_conditions :].expand(len(values), -1, -1)
        return (torch.cat([values, conditions], 2) if self.num_conditions else values).flatten(0, 1)

    def ranged(self, table: Tensor) -> Tensor:
        """The table as rows whose columns each have one range. Conditions stay last."""
        return table

    @property
    @abstractmethod
    def description(self) -> str:
        """What the table holds, in a user's words; empty for all of `x` as it is."""

    @property
    def is_whole(self) -> bool:
        """Whether the table is `x` as it is."""
        return False

    @property
    def items(self) -> int:
        """The table's rows for each row of `x`."""
        return 1

    @property
    def cost(self) -> int:
        """How many times its factors are evaluated for each row of `x`."""
        return self.items

    @property
    def discards_data(self) -> bool:
        """Whether the table's likelihood is not that of the values that were read."""
        return False


def place_of(columns: Tensor) -> str:
    """Some columns of `x`, as a user would index them."""
    low, high, count = int(columns.min()), int(columns.max()) + 1, columns.numel()
    if high - low == count:
        return f"x[{low}]" if count == 1 else f"x[{low}:{high}]"
    return f"{count} columns of x[{low}:{high}]"
