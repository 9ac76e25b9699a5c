"""What densities share: a column's values off its atoms, on a scale near that of their noise."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from sbi_semple.inputs import robust_location_scale
from sbi_semple.kernels import chance
from sbi_semple.likelihood.families.family import Encoded, Family, Sample
from sbi_semple.likelihood.families.levels import Levels
from sbi_semple.summaries import Ranks, lattice_steps


@dataclass(frozen=True)
class Continuous(Family):
    """The density of one column.

    Attributes:
        levels: The column's atoms, if it has any.
        ranks: Normal scores, which send any fixed edge to infinity; None for the plain values.
        scaling: The centre and scale that then give `y`.
        step: The spacing of values on a grid, whose density is then read as a probability.
    """

    column: int
    levels: Levels | None
    ranks: Ranks | None
    scaling: Tensor
    step: float

    covers = "rest"

    @classmethod
    def located(cls, sample: Sample, *ranked: bool) -> Iterator[tuple[Self, Tensor]]:
        """Members on plain or `ranked` values, with a first guess `(F, G)` at the mean of `y`."""
        levels = next(iter(sample.levels), None)
        if levels is not None and not levels.continuous:
            return
        plain = cls(sample.columns[0], levels, None, sample.table.new_tensor([0.0, 1.0]), 0.0)
        rows = sample.table[applies := plain.encode(sample.table).applies]
        plain = replace(plain, step=float(lattice_steps(rows[:, plain.column, None])))
        for is_ranked in ranked:
            values = plain.values_in(rows, spread=True)
            ranks = Ranks.fit(values) if is_ranked else None
            values = values if ranks is None else ranks(values)
            centre, scale = robust_location_scale(values[:, None])
            weights, noise = sample.regress((values - centre) / scale, applies)
            scaling = torch.cat([centre, scale * noise])
            yield replace(plain, ranks=ranks, scaling=scaling), weights / noise

    @property
    def columns(self) -> list[int]:
        return [self.column]

    def values_in(self, table: Tensor, spread: bool) -> Tensor:
        values = table[:, self.column]
        return (
            values + self.step * (chance.rand_like(values) - 0.5)
            if spread and self.step
            else values
        )

    def encode(self, table: Tensor, spread: bool = False) -> Encoded:
        values, offset = (
            self.values_in(table, spread),
            math.log(self.step or 1) - self.scaling[1].log(),
        )
        if self.ranks is not None:
            values, offset = self.ranks(values), offset + self.ranks.log_slope(values)
        y = ((values - self.scaling[0]) / self.scaling[1]).clamp(-1e15, 1e15).float()
        applies = torch.ones_like(y).bool()
        if self.levels is not None:
            applies = self.levels.labels(table) == len(self.levels) - 1
        return Encoded(y[None], offset.expand_as(y).float(), applies)
