"""Rough likelihoods of one table: laws, experts, or laws for some columns and then experts."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from sbi_semple.likelihood import Candidate, Chain, Factor, LawFit, Levels, Search, Table, crossed
from sbi_semple.methods.readings import Columns, Offer
from sbi_semple.summaries import MAX_RANKED, distinct_columns, outlier_rows

# From this many trials, the error of the slope in θ matters more than that of the density.
MANY_TRIALS = 8
# Each law costs about as much as a probe of experts, and is worth more the more trials its error
# is multiplied by. So a table affords some laws for each further trial, up to a bound.
LAWS_PER_TRIAL, MAX_LAWS = 6, 48
# The most levels of a column that gets a mass function: beside others that have few, and for one
# trial beside continuous ones.
MAX_LEVELS, FEW_LEVELS = 64, 8

Prober = Callable[[Offer, Table, list[int]], tuple[Search, Candidate, Candidate | None]]


@dataclass(frozen=True, eq=False)
class Draft:
    """Laws for some of a table's columns, and a probe of experts for the rest."""

    offer: Offer
    table: Table
    laws: Sequence[LawFit] = ()
    search: Search | None = None
    probe: Candidate | None = None
    additive: Candidate | None = None

    @property
    def best(self) -> Candidate | None:
        return max(filter(None, (self.probe, self.additive)), key=lambda f: f.score, default=None)

    @property
    def loses(self) -> bool:
        """Whether it models summaries or projections in the place of the values."""
        reading, probe = self.offer.reading, self.probe
        mixes = probe is not None and probe.representation.mixes_columns
        return mixes or (isinstance(reading, Columns) and reading.discards_data)

    def crossed(self, held: Tensor) -> Tensor:
        """The `crossed` scores of groups of held-out simulations."""
        factors: list[Factor] = [fit.law() for fit in self.laws]
        if self.search is not None and self.best is not None:
            factors.append(self.search.fitter.factor(self.best))
        return crossed(factors, self.offer.simulations.theta[held], self.offer.at(held.flatten()))


def _are_repeats(levels: Levels, table: Table) -> bool:
    """Whether atoms are a noiseless simulator's answers to parameters equal but for the blur."""
    if not levels.continuous or levels.tie is not None:
        return False
    theta, labels = table.theta[table.order], levels.labels(table.values[table.order])
    spreads = [theta[labels == label].std(0).max() for label in range(len(levels.atoms))]
    return bool(torch.stack(spreads).max() < 0.02)


def _levels(table: Table, columns: list[int], many_trials: bool) -> list[Levels]:
    """The columns that need a mass function."""
    # A level that is rare near the posterior shows in the distant simulations.
    values = table.values[torch.cat([table.order, table.distant])[:MAX_RANKED]].T.contiguous().T
    given = table.conditions[len(table.conditions) - table.num_given :]

    def find(most: int, every: bool) -> list[Levels]:
        found = []
        for column in columns:
            levels = Levels.find(
                values if every else values[: len(table.order)], column, given, most
            )
            if levels is not None and len(levels) > 1 and not _are_repeats(levels, table):
                found.append(levels)
            if every and (not found or found[-1].column != column or found[-1].continuous):
                return []
        return found

    if every := find(MAX_LEVELS, True):
        return every
    if many_trials:
        return find(MAX_LEVELS // 2, False)
    # In a single row of counts, those that happen to be small are not worth a law each.
    counts = torch.equal(values[:, columns], values[:, columns].round())
    return [] if counts else find(FEW_LEVELS, False)


def laws_afforded(num_trials: int) -> int:
    """How many columns may get a law of their own."""
    return min(MAX_LAWS, LAWS_PER_TRIAL * (num_trials - 1))


def drafts_of(offer: Offer, num_trials: int, probe: Prober, flexible: bool) -> Iterator[Draft]:
    """The ways to share a table's columns between laws and experts, the most exact first."""
    reading, table = offer.reading, offer.table
    values, trials = table.values[table.order[:MAX_RANKED]], num_trials * reading.items
    varying = (values != values[0]).any(0)[table.modelled].nonzero()[:, 0].tolist()
    summarised = isinstance(reading, Columns) and reading.discards_data
    if flexible and varying and not summarised:
        levels = _levels(table, varying, trials >= MANY_TRIALS)
        # Where some columns need laws, it costs little more to go on.
        afforded = max(laws_afforded(trials), LAWS_PER_TRIAL * bool(levels))
        discrete = [each for each in levels if not each.continuous and each.tie is None]
        atoms = [each for each in levels if each.continuous or each.tie is not None]
        atoms = atoms if len(atoms) <= afforded else []
        taken = {each.column for each in (*discrete, *atoms)}
        rest = [column for column in varying if column not in taken]
        if taken or len(rest) <= afforded:
            chain = Chain(table)
            chain.add_discrete(discrete, afforded, widen=trials < MANY_TRIALS)
            for each in atoms:
                chain.add(each.column, each)
            partial, done = list(chain.fits), list(chain.done)
            if len(rest) <= afforded:
                for index in distinct_columns(values[:, rest]).tolist() if rest else []:
                    chain.add(rest[index])
                yield Draft(offer, table, chain.fits)
            if reading.num_context:  # Experts have too many weights for so many inputs.
                return
            if rest and taken:
                yield Draft(offer, table, partial, *probe(offer, table, table.conditions + done))
            # Experts on everything would put spikes on the atoms, or only repeat a draft above.
            if atoms or (rest and taken and len(rest) <= afforded):
                return
    if reading.num_context:
        return
    if isinstance(reading, Columns) and reading.is_whole and trials < MANY_TRIALS:
        # A few enormous values count as failures, which keeps the likelihood of the rest right.
        dropped = torch.zeros_like(table.theta[:, 0], dtype=torch.bool)
        dropped[table.order] = outlier_rows(table.values[table.order])
        table = table.without(dropped)
    yield Draft(offer, table, (), *probe(offer, table, table.conditions))
