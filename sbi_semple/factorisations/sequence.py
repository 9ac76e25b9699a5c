"""The chain rule along a series, a session, a grid or a sample: each value given those before."""

from dataclasses import dataclass

import torch
from torch import Tensor

from sbi_semple.factorisations.base import Factorisation, place_of
from sbi_semple.inputs import take_columns


@dataclass(frozen=True)
class Sequence(Factorisation):
    """One row a simulation: the columns `(*places, channels)` in that order, then any length.

    Attributes:
        kind: What a user would call one of the places.
        length: The column of `x` that says how many places a row has, if that varies.
        skips_columns: As for `Items`.
    """

    columns: Tensor
    kind: str
    length: int | None = None
    skips_columns: bool = False

    def at(self, x: Tensor, places: Tensor) -> Tensor:
        values = take_columns(x, self.columns.flatten())[None]
        return values if self.length is None else torch.cat([values, x[None, :, [self.length]]], 2)

    def is_like(self, other: Factorisation) -> bool:
        """Whether it gives the same table."""
        same = isinstance(other, Sequence) and torch.equal(other.columns, self.columns)
        return same and (other.description, other.num_conditions) == (
            self.description,
            self.num_conditions,
        )

    def ranged(self, table: Tensor) -> Tensor:
        """A row for each place, since all share one law."""
        values, rest = table.tensor_split([self.columns.numel()], 1)
        values = values.unflatten(1, (-1, self.columns.shape[-1]))
        known = rest[:, None, self.length is not None :].expand(-1, values.shape[1], -1)
        rows = torch.cat([values, known], 2) if known.shape[2] else values
        if self.length is None:
            return rows.flatten(0, 1)
        return rows[torch.arange(values.shape[1]).to(rest) < rest[:, :1]]

    @property
    def description(self) -> str:
        where = f" in {place_of(self.columns)}" if self.length is None else ""
        return f"each {self.kind}{where}"

    @property
    def is_whole(self) -> bool:
        first = self.columns.flatten().tolist() == list(range(self.columns.numel()))
        return first and self.cost == 1 and self.length is None

    @property
    def cost(self) -> int:
        return self.columns[..., 0].numel()

    @property
    def discards_data(self) -> bool:
        return self.skips_columns
