"""Models of a table's columns: a regression for each, a mixture of experts, or some of both.

    q(x | θ) = Πⱼ q(xⱼ | earlier columns, θ) · q(the rest | those, θ)

The table is `x` itself, or has a row for each of its like items.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from sbi_semple.factorisations import Items
from sbi_semple.inputs import MAX_DATA_VALUES
from sbi_semple.likelihood import DRAFT_ROWS, MAX_FULL_DIM, Chain, Factor, GamlssFit, Levels, Table
from sbi_semple.models.discreteness import find_levels
from sbi_semple.models.experts import ExpertFit, effort_of
from sbi_semple.models.views import ROWS_PER_SIMULATION, View
from sbi_semple.search import MANY_TRIALS, Candidate, Entry, Fit, Simulations
from sbi_semple.summaries import MAX_RANKED, distinct_columns, outlier_rows

# Each regression costs about as much as a probe of experts, and is worth more the more trials its
# error is multiplied by. So a table affords some for each further trial, up to a bound.
REGRESSIONS_PER_TRIAL, MAX_REGRESSIONS = 6, 48
# A longer sample shows a network so many values that it does as well, in less time.
MAX_ITEMS = 32
# The work of one regression and of a probe of experts: at least, and for each row and value.
REGRESSION_WORK, EXPERT_WORK = (0.1, 2e-5), (0.05, 3e-6)
# That of a discrete column, for each row and its levels to the power 1.5. Choosing its family costs
# as much as so many more rows.
LEVEL_WORK, LEVEL_ROWS = 2e-7, 1_500


def regressions_afforded(num_trials: int) -> int:
    """How many columns may get a regression of their own."""
    return min(MAX_REGRESSIONS, REGRESSIONS_PER_TRIAL * (num_trials - 1))


@dataclass(frozen=True)
class Kinds:
    """A table's columns that vary, by the regression that they need.

    Attributes:
        atoms: Continuous ones with point masses.
        afforded: How many may get a regression of their own.
    """

    discrete: list[Levels]
    atoms: list[Levels]
    continuous: list[int]
    afforded: int = 0

    @classmethod
    def of(cls, view: View) -> "Kinds":
        table, trials = view.table, view.simulations.num_trials * view.factorisation.items
        values = table.values[table.order[:MAX_RANKED]]
        varying = (values != values[0]).any(0)[table.modelled].nonzero()[:, 0].tolist()
        if view.simulations.options.fixes_experts or not varying:
            return cls([], [], [])
        levels = find_levels(table, varying, trials >= MANY_TRIALS)
        # Where some columns need regressions, it costs little more to go on.
        afforded = max(regressions_afforded(trials), REGRESSIONS_PER_TRIAL * bool(levels))
        discrete = [each for each in levels if not each.continuous and each.tie is None]
        atoms = [each for each in levels if each.continuous or each.tie is not None]
        atoms = atoms if len(atoms) <= afforded else []
        taken = {each.column for each in (*discrete, *atoms)}
        if 1 < len(discrete) <= MAX_REGRESSIONS:  # Counts with a fixed total have one to spare.
            columns = [each.column for each in discrete]
            discrete = [discrete[k] for k in distinct_columns(values[:, columns]).tolist()]
        rest = [column for column in varying if column not in taken]
        if 0 < len(rest) <= afforded:
            rest = [rest[k] for k in distinct_columns(values[:, rest]).tolist()]
        return cls(discrete, atoms, rest, afforded)

    def fits(self, table: Table, many_trials: bool) -> Chain:
        chain = Chain(table)
        chain.add_discrete(self.discrete, self.afforded, widen=not many_trials)
        for each in self.atoms:
            chain.add(each.column, each)
        for column in self.continuous:
            chain.add(column)
        return chain


class Tabular(Candidate):
    """Regressions for the columns in `kinds`, and perhaps experts for all others.

    Args:
        view: The table of all simulations.
        kinds: None for no regressions.
        with_experts: Whether any columns are left.
        blurs: Whether the experts get discrete columns, and so model them spread over their cells.
    """

    def __init__(
        self, view: View, kinds: Kinds | None, with_experts: bool, blurs: bool = False
    ) -> None:
        self._all, self._kinds, self._with_experts, self._blurs = view, kinds, with_experts, blurs
        self._view, self._table = view, view.simulations.table
        self._regressions, self._factors = list[GamlssFit](), list[Factor]()
        self._experts: ExpertFit | None = None
        self._has_all = False

    def _most_rows(self) -> int:
        """More simulations than this change nothing before the finish."""
        most = DRAFT_ROWS if self._kinds else effort_of(self._all.simulations).search_rows
        return most if self._all.factorisation.items == 1 else self._all.simulations.num_rows

    def cost(self, rows: int) -> float:
        kinds, width = self._kinds or Kinds([], [], []), len(self._all.table.modelled)
        items = self._all.factorisation.items
        rows = min(
            rows * min(items, ROWS_PER_SIMULATION), DRAFT_ROWS if items > 1 else self._most_rows()
        )
        own = 2 * len(kinds.atoms) + len(kinds.continuous)
        work = own * (REGRESSION_WORK[0] + REGRESSION_WORK[1] * rows)
        # Discrete columns share one fit, whose time grows with their levels.
        levels = sum(len(each) ** 1.5 for each in kinds.discrete)
        work += bool(levels) * REGRESSION_WORK[0] + LEVEL_WORK * levels * (rows + LEVEL_ROWS)
        # A wide table tries more reductions, and fewer experts for each.
        experts = EXPERT_WORK[0] * width**0.25 + EXPERT_WORK[1] * rows * min(width, MAX_FULL_DIM)
        return work + self._with_experts * experts

    def fit(self, rows: int) -> bool:
        if self._has_all:
            return True
        view, simulations = self._all, self._all.simulations
        self._has_all = rows >= min(simulations.num_rows, self._most_rows())
        self._view = view if self._has_all else replace(view, simulations=simulations.first(rows))
        table, given = self._view.table, self._view.table.conditions
        many = simulations.num_trials * view.factorisation.items >= MANY_TRIALS
        if self._kinds is not None:
            chain = self._kinds.fits(table, many)
            self._regressions, given = chain.fits, given + chain.done
        elif view.factorisation.is_whole and not many:
            # A few enormous values count as failures, which keeps the likelihood of the rest right.
            dropped = torch.zeros_like(table.theta[:, 0], dtype=torch.bool)
            dropped[table.order] = outlier_rows(table.values[table.order])
            table = table.without(dropped)
        self._table, self._factors = table, [each.regression() for each in self._regressions]
        if self._with_experts:
            self._experts = ExpertFit(view, table, given, may_smooth=not self._regressions)
            self._factors.append(self._experts.factor())
        return True

    def crossed(self, rows: Tensor) -> Tensor:
        return self._view.crossed(self._factors, rows)

    @property
    def loses(self) -> bool:
        mixes = self._experts is not None and self._experts.representation.mixes_columns
        return mixes or self._blurs or self._all.simulations.skips_columns

    @property
    def description(self) -> str:
        experts = f"experts on {self._experts.representation.description}" if self._experts else ""
        return self._view.described([each.family for each in self._regressions], experts)

    def finish(self) -> Fit:
        view, table = self._view, self._table
        score = sum(float(each.held_out().mean()) for each in self._regressions)
        self._factors = [each.finish(view.simulations.final) for each in self._regressions]
        families, items = [each.family for each in self._regressions], view.factorisation.items
        if self._experts is None:
            return Fit((view.part(table, self._factors),), view.described(families), items * score)
        experts = self._experts.finish()
        part = view.part(table, self._factors, experts.factor, experts.size)
        self._factors.append(experts.factor)
        order = view.table.order
        return Fit(
            (part,),
            view.described(families, experts.description),
            items * (score + experts.score),
            order[~torch.isin(order, table.order)] if table is not view.table else None,
            experts.joint,
            [[size, items * value] for size, value in experts.curve],
        )


def _regressions(view: View, kinds: Kinds) -> Iterator[Entry]:
    """Regressions for all columns, and for only those that need a mass function."""
    special = bool(kinds.discrete or kinds.atoms)
    if (special or kinds.continuous) and len(kinds.continuous) <= kinds.afforded:
        yield Entry(("all",), Tabular(view, kinds, False))
    if special and kinds.continuous:
        yield Entry(("some",), Tabular(view, replace(kinds, continuous=[]), True))


def _experts(view: View, kinds: Kinds) -> Iterator[Entry]:
    """Experts alone, unless they would put spikes on atoms, or only repeat a model with both."""
    if not kinds.atoms and not (kinds.discrete and 0 < len(kinds.continuous) <= kinds.afforded):
        yield Entry(("none",), Tabular(view, None, True, bool(kinds.discrete)))


def _of_columns(
    offer: Callable[[View, Kinds], Iterator[Entry]], simulations: Simulations
) -> Iterator[Entry]:
    """Long parts go side by side only with all else, and if their places have effects of their own.

    Where the user allows no summaries, they are the model of last resort.
    """
    options, blocks = simulations.options, simulations.blocks
    fits = simulations.whole and len(simulations.table.modelled) <= MAX_DATA_VALUES
    fits &= options.structure == "auto" and simulations.data.num_given is None
    if not blocks or (fits and (not options.may_summarise or any(b.placed for b in blocks))):
        view = View.of_columns(simulations)
        yield from offer(view, Kinds.of(view))


def regressions_of_columns(simulations: Simulations) -> Iterator[Entry]:
    return _of_columns(_regressions, simulations)


def experts_of_columns(simulations: Simulations) -> Iterator[Entry]:
    return _of_columns(_experts, simulations)


def of_items(simulations: Simulations) -> Iterator[Entry]:
    """Any of these, shared by all items of a sample."""
    if (block := simulations.block) is None or block.ordered:
        return
    if len(block.columns) <= MAX_ITEMS or simulations.options.fixes_experts:
        known = simulations.table.num_conditions
        view = View(Items(known, block.columns, simulations.skips_columns), simulations)
        kinds = Kinds.of(view)
        yield from _regressions(view, kinds)
        yield from _experts(view, kinds)
