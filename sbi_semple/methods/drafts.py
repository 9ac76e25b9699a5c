"""Whole likelihoods in rough form, of which the held-out simulations pick one to be finished."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from sbi_semple.likelihood import (
    CLEAR,
    MAX_TIE,
    Candidate,
    Factor,
    LawChain,
    LawFit,
    Levels,
    Search,
    SeparateFit,
    Table,
    advantage,
    contrast,
)
from sbi_semple.methods.reading import Reading
from sbi_semple.summaries import MAX_RANKED, distinct_columns, outlier_rows

# Up to this many columns are modelled one by one, each given those before.
MAX_CHAINED = 6
# From this many trials, the error of the slope in θ matters more than that of the density.
MANY_TRIALS = 8
# The most levels of a column that gets a mass function: for one trial, and for many.
FEW_LEVELS = 8
MAX_LEVELS = 32
# Independent columns need only one weight a level, and so afford more.
MAX_SEPARATE_LEVELS = 64
# Standardised parameters this near differ only by their blur.
SAME_THETA = 0.02


@dataclass(frozen=True)
class Draft:
    """A reading of `x`, laws for some of its columns, and a probe of experts for the rest."""

    reading: Reading
    table: Table
    laws: Sequence[LawFit | SeparateFit] = ()
    search: Search | None = None
    probe: Candidate | None = None
    additive: Candidate | None = None

    @property
    def factors(self) -> list[Factor]:
        laws: list[Factor] = [fit.law for fit in self.laws]
        if self.search is None or self.probe is None:
            return laws
        best = max(filter(None, (self.probe, self.additive)), key=lambda fit: fit.score)
        return [*laws, self.search.fitter.factor(best)]


Prober = Callable[[Table, list[int]], tuple[Search, Candidate, Candidate | None]]


def _are_repeats(levels: Levels, table: Table) -> bool:
    """Whether atoms are only a noiseless simulator's answers to repeated parameters."""
    if not levels.continuous or levels.tie is not None:
        return False
    theta, labels = table.theta[table.order], levels.labels(table.values[table.order])
    spreads = [theta[labels == label].std(0).max() for label in range(len(levels.atoms))]
    return bool(torch.stack(spreads).max() < SAME_THETA)


def _levels(table: Table, most: int) -> list[Levels]:
    """The columns that need a mass function, if they are few; constant ones need none."""
    values = table.values[table.order[:MAX_RANKED]]
    found = list[Levels]()
    for column in table.modelled:
        levels = Levels.find(values, column, table.conditions, most)
        if levels is not None and len(levels) > 1 and not _are_repeats(levels, table):
            found.append(levels)
        if len(found) > MAX_CHAINED:
            return []
    return found


def _whole(values: Tensor) -> bool:
    return torch.equal(values, values.round())


def _separate(reading: Reading, table: Table) -> list[Draft]:
    """Independent mass functions, if all columns are discrete."""
    wide, found = table.widened(), list[Levels]()
    values = table.values[wide.order[:MAX_RANKED]].T.contiguous().T
    for column in table.modelled:
        levels = Levels.find(values, column, [], MAX_SEPARATE_LEVELS)
        if levels is None or levels.continuous:
            return []
        found += [levels] * (len(levels) > 1)
    return [Draft(reading, table, [SeparateFit(table, found, wide.train)])]


def drafts_of(
    reading: Reading, table: Table, many_trials: bool, probe: Prober, flexible: bool
) -> Iterator[Draft]:
    """The ways to share a table's columns between laws and experts, the most exact first."""
    values = table.values[table.order[:MAX_RANKED]]
    varying = (values != values[0]).any(0)[table.modelled].nonzero()[:, 0].tolist()
    narrow, drafts = 0 < len(varying) <= MAX_CHAINED, list[Draft]()
    flexible = flexible and reading.summary is None
    levels = _levels(table, MAX_LEVELS if many_trials else FEW_LEVELS) if flexible else []
    # In a single row of counts, those that happen to be small are not worth a law each.
    if not many_trials and _whole(values[:, varying]):
        levels = levels if sum(not each.continuous for each in levels) == len(varying) else []
    if flexible and len(varying) > 1 and not (narrow and levels) and not table.num_conditions:
        yield from _separate(reading, table)
    if levels or (flexible and narrow and many_trials):
        chain = LawChain(table, levels)
        rest = [c for c in varying if c not in chain.done]
        if rest and levels:
            drafts.append(
                Draft(
                    reading, table, list(chain.fits), *probe(table, table.conditions + chain.done)
                )
            )
        if narrow or not rest:
            chain.extend(
                [rest[i] for i in distinct_columns(values[:, rest]).tolist()] if rest else []
            )
            drafts.insert(0, Draft(reading, table, chain.fits))
        yield from drafts
        # Experts on everything would put spikes on the atoms, or only repeat a draft above.
        if any(each.continuous or each.tie is not None for each in levels) or len(drafts) > 1:
            return
    if reading.summary is None and reading.repeats is None and not many_trials:
        # A few enormous values count as failures, which keeps the likelihood of the rest right.
        dropped = torch.zeros_like(table.theta[:, 0], dtype=torch.bool)
        dropped[table.order] = outlier_rows(table.values[table.order])
        table = table.without(dropped)
    yield Draft(reading, table, (), *probe(table, table.conditions))


def _margin(holder: Draft, rival: Draft, before: Reading) -> float:
    """The standard errors by which a rival must lead, to displace the best draft so far."""
    if holder.reading.summary is None:
        return CLEAR * (holder.search is None and rival.reading is holder.reading)
    # Where the simulations hardly vary a parameter, the contrast misses what a reduction loses
    # about it. So summaries that won on wider simulations stay, against all but the whole values.
    reduces = rival.probe is not None and rival.probe.representation.mixes_columns
    return CLEAR if reduces and before.summary is not None else -CLEAR


def best_draft(drafts: Sequence[Draft], table: Table, before: Reading) -> Draft:
    """The draft that best tells the held-out `θ`, after a round that read `x` as `before`.

    It takes clear evidence to displace exact laws, and to keep summaries in place of the values.
    """
    if len(drafts) == 1:
        return drafts[0]
    scores = [contrast(d.factors, table.theta, d.table.values, table.held) for d in drafts]
    best = 0
    for index in range(1, len(drafts)):
        margin = _margin(drafts[best], drafts[index], before)
        large = (scores[index] - scores[best]).mean() > MAX_TIE
        if large or advantage(scores[index], scores[best]) > margin:
            best = index
    return drafts[best]
