"""Rough likelihoods of one table: laws, experts, or laws for some columns and then experts."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from sbi_semple.likelihood import Candidate, Chain, Factor, LawFit, Search, Table, crossed
from sbi_semple.methods.discreteness import find_levels
from sbi_semple.methods.readings import Columns, Offer, Steps
from sbi_semple.methods.signals import SignalFit
from sbi_semple.summaries import MAX_RANKED, distinct_columns, outlier_rows

# From this many trials, the error of the slope in θ matters more than that of the density.
MANY_TRIALS = 8
# Each law costs about as much as a probe of experts, and is worth more the more trials its error
# is multiplied by. So a table affords some laws for each further trial, up to a bound.
LAWS_PER_TRIAL, MAX_LAWS = 6, 48

Prober = Callable[[Offer, Table, list[int]], tuple[Search, Candidate, Candidate | None]]


@dataclass(frozen=True, eq=False)
class Draft:
    """Laws for some of a table's columns, and a probe of experts for the rest."""

    offer: Offer
    table: Table
    laws: Sequence[LawFit | SignalFit] = ()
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
        levels = find_levels(table, varying, trials >= MANY_TRIALS)
        # Where some columns need laws, it costs little more to go on.
        afforded = max(laws_afforded(trials), LAWS_PER_TRIAL * bool(levels))
        afforded = len(varying) if isinstance(reading, Steps) else afforded  # Nothing else can.
        discrete = [each for each in levels if not each.continuous and each.tie is None]
        atoms = [each for each in levels if each.continuous or each.tie is not None]
        atoms = atoms if len(atoms) <= afforded else []
        taken = {each.column for each in (*discrete, *atoms)}
        if 1 < len(discrete) <= MAX_LAWS:  # Counts with a fixed total have one column to spare.
            columns = [each.column for each in discrete]
            discrete = [discrete[k] for k in distinct_columns(values[:, columns]).tolist()]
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
