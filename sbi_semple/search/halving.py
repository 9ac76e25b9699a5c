"""Successive halving: all candidates start on few simulations, and the better ones get more."""

import itertools
import math
from dataclasses import dataclass, replace

from torch import Tensor

from sbi_semple.likelihood import contrast, missed, winner
from sbi_semple.search.interface import Entry, Fit, Simulations

# Fewer simulations tell a model's promise too poorly.
MIN_ROWS = 300
# A rival's first fit gets this share of the budget, and each later one twice as much as the last.
FIRST_SHARE = 0.25


def _defends(names: tuple[str, ...], simulations: Simulations) -> bool:
    return simulations.previous is not None and simulations.previous.winners.issuperset(names)


def entries_of(simulations: Simulations) -> list[Entry]:
    """The models' candidates in their order. Without a budget, only the last winner, if it can."""

    def offered(only_winners: bool) -> list[Entry]:
        entries = [
            Entry((name, *names), candidate)
            for name, model in simulations.models.items()
            if not only_winners or _defends((name,), simulations)
            for names, candidate in model(simulations)
        ]
        return [each for each in entries if not only_winners or _defends(each.names, simulations)]

    return ([] if simulations.budget else offered(True)[:1]) or offered(False)


def _rows_for(entry: Entry, work: float, most: int) -> int:
    """The most simulations, in steps of √2, that this work pays for; at least the fewest."""
    rows = most
    while rows > MIN_ROWS and entry.candidate.cost(rows) > work:
        rows = max(MIN_ROWS, round(rows / math.sqrt(2)))
    return rows


def _admitted(entries: list[Entry], simulations: Simulations) -> list[Entry]:
    """Those whose smallest fits the budget pays for, the cheapest first."""
    costs = {each: each.candidate.cost(min(MIN_ROWS, simulations.num_rows)) for each in entries}
    ranked = sorted(entries, key=costs.__getitem__)
    totals = itertools.accumulate(costs[each] for each in ranked)
    return [each for each, total in zip(ranked, totals, strict=True) if total <= simulations.budget]


@dataclass
class Choice:
    """The winner, and the best of those that it has beaten, with that one's `crossed` scores."""

    simulations: Simulations
    entry: Entry
    rows: int
    second: tuple[str, Tensor] | None = None

    def fit(self, rows: int) -> bool:
        """Give the winner so many simulations, unless it has had them."""
        done, self.rows = self.rows, max(rows, self.rows)
        return rows <= done or self.entry.candidate.fit(rows)

    def finish(self) -> Fit:
        fit, lost = self.entry.candidate.finish(), 0.0
        if self.second is not None and self.simulations.final:
            lost = missed(self.entry.candidate.crossed(self.simulations.judged), self.second[1])
        return replace(
            fit,
            winners=(*self.entry.names, *fit.winners),
            beaten=(*(self.second or ())[:1], *fit.beaten),
            missed=max(lost, fit.missed),
        )


def _ranked(scores: dict[Entry, Tensor], entries: list[Entry]) -> list[Entry]:
    """The best first. Models of the values lead, in their order; passing one takes the margin."""
    left = sorted(scores, key=lambda each: (each.candidate.loses, entries.index(each)))
    return [left.pop(winner([contrast(scores[each]) for each in left])) for _ in scores]


def choose(entries: list[Entry], simulations: Simulations, most: int) -> Choice | None:
    """The best of these, fitted to `most` simulations. None if none of them finds a model.

    The last winner, or else the first, is fitted in full. The others share the budget.
    """
    favourite, *others = sorted(entries, key=lambda each: not _defends(each.names, simulations))
    if not favourite.candidate.fit(most):
        return choose(others, simulations, most) if others else None
    if not (rivals := _admitted(others, simulations)):
        return Choice(simulations, favourite, most)
    rows, left, work = {favourite: most}, simulations.budget, FIRST_SHARE * simulations.budget
    scores = {favourite: favourite.candidate.crossed(simulations.judged)}
    while rivals:
        for each in rivals:
            more = _rows_for(each, work, most)
            cost, seen = each.candidate.cost(more), rows.get(each, 0)
            if not seen or (more >= 2 * seen and cost <= left):
                rows[each], left = more, left - cost
                scores.pop(each, None)
                if each.candidate.fit(more):
                    scores[each] = each.candidate.crossed(simulations.judged)
        ranked = _ranked(scores, entries)
        best = contrast(scores[ranked[0]])
        close = [e for e in ranked if e in rivals and not winner([contrast(scores[e]), best])]
        rivals, work = close[: math.ceil(len(rivals) / 2) * (work < left)], 2 * work
    second = (ranked[1].candidate.description, scores[ranked[1]]) if ranked[1:] else None
    choice = Choice(simulations, ranked[0], rows[ranked[0]], second)
    return choice if choice.fit(most) else Choice(simulations, favourite, most)
