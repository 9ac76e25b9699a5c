"""Simulations under a factorisation, as the table that its factors are fitted to."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from sbi_semple.factorisations import Columns, Factorisation, Part
from sbi_semple.likelihood import (
    Coverage,
    ExpertFactor,
    Factor,
    Family,
    Table,
    crossed,
    paired_log_prob,
)
from sbi_semple.search import Simulations

# With this many rows for each item of an observation, their shared regression errs by about 0.1 SD.
# A proposal is wider than that needs, and gets no more rows than a draft sees, nor than the
# last number for each simulation. A result gets ten times as many for each.
ROWS_PER_ITEM, INTERIM_ROWS, ROWS_PER_SIMULATION = 500, 10_000, 10
# A regression that needs more weights than this is not the law behind the items. A proposal gets a
# third.
ITEM_WEIGHTS = 300
# The least likely of this many simulations is what an observation is held against.
COVERAGE_ROWS = 2_000


@dataclass(frozen=True, eq=False)
class View:
    """A factorisation of some simulations.

    Attributes:
        values: For summaries, each simulation's from a fit to all others, and then its conditions.
    """

    factorisation: Factorisation
    simulations: Simulations
    values: Tensor | None = None

    @classmethod
    def of_columns(cls, simulations: Simulations) -> "View":
        """The share's columns side by side."""
        kept = None if simulations.whole else simulations.loose
        return cls(Columns(simulations.table.num_conditions, (), kept), simulations)

    @cached_property
    def table(self) -> Table:
        """What the factors are fitted to."""
        factorisation, flat = self.factorisation, self.simulations.table
        if factorisation.items > 1:
            return self.itemised(
                lambda rows, places: factorisation(flat.values[rows], places), factorisation.items
            )
        return flat.with_values(factorisation(flat.values) if self.values is None else self.values)

    def itemised(self, read: Callable[[Tensor, Tensor], Tensor], items: int) -> Table:
        """A table of items. More rows would add little to a few, or cost too much for many."""
        final = self.simulations.final
        most = ROWS_PER_ITEM * min(max(items, 80), 400) if final else INTERIM_ROWS
        most = min(most, ROWS_PER_SIMULATION * (10 if final else 1) * self.simulations.num_rows)
        table = self.simulations.table.itemised(read, items, most)
        return replace(table, most_weights=ITEM_WEIGHTS // (1 if final else 3), rough=not final)

    def at(self, rows: Tensor) -> Tensor:
        """The table of these simulations alone."""
        if self.values is not None:
            return self.values[rows]
        return self.factorisation(self.simulations.table.values.index_select(0, rows))

    def crossed(self, factors: Sequence[Factor], rows: Tensor) -> Tensor:
        """As `Candidate.crossed`."""
        return crossed(factors, self.simulations.table.theta[rows], self.at(rows.flatten()))

    def part(
        self,
        table: Table,
        factors: Sequence[Factor],
        experts: ExpertFactor | None = None,
        size: int = 0,
    ) -> Part:
        """Factors that were fitted to this table, with the range that they have seen."""
        factorisation = self.factorisation
        some = table.order[: COVERAGE_ROWS // math.isqrt(factorisation.cost // factorisation.items)]
        values, every = table.values[some], [*factors, experts] if experts else factors
        scores = paired_log_prob(every, table.theta[some], values)
        if experts is not None:  # Coverage is judged in the experts' own units.
            scores -= experts.representation(values)[1]
        blocks = (table.values.index_select(0, rows) for rows in table.order.split(500))
        ranged = map(factorisation.ranged, blocks)
        ends = torch.cat([torch.stack(each.aminmax(dim=0)) for each in ranged if len(each)])
        coverage = Coverage.of(self.simulations.region, ends, scores)
        return Part(factorisation, tuple(factors), experts, size, coverage)

    def described(self, families: Sequence[Family], other: str = "") -> str:
        """Regressions in these families, and any other factor, of this factorisation."""
        columns = dict[str, list[int]]()
        for family in families:
            if len(family.columns) == 1:
                columns.setdefault(family.name, []).extend(family.columns)
        parts = [
            f"independent {family.name} for {len(family.columns)} columns"
            for family in families
            if len(family.columns) > 1
        ]
        parts += [f"{name} for column(s) {own}" for name, own in columns.items()]
        factors = " and ".join(filter(None, [*parts, other]))
        return " of ".join(filter(None, [factors, self.factorisation.description]))
