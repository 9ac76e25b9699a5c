"""Successive halving: all candidates start on few simulations, and the better ones get more."""

import math
from dataclasses import dataclass, replace
from functools import reduce

from torch import Tensor

from sbi_semple.likelihood import contrast, missed, passes
from sbi_semple.search.interface import Entry, Fit, Simulations

# Fewer simulations than this, or than so many for each parameter, tell a promise too poorly.
MIN_ROWS, ROWS_PER_PARAMETER = 300, 50
# The share of the budget for the rivals' first fits, and for any one of them. Each later rung gives
# a rival this many times the work of the one before.
FIRST_SHARE, SHARE_EACH, GROWTH = 0.5, 0.1, 4
# A fit to the fewest loses about this many nats, and one to more loses less in proportion.
HANDICAP = 0.13
# A contrast this near to zero cannot be passed, and nothing else could speak for summaries. The
# second is enough for a proposal, which summaries of a wide region would not narrow.
NO_ROOM, PROPOSES_WELL = 0.005, 0.7


def _defends(names: tuple[str, ...], simulations: Simulations) -> bool:
    return simulations.previous is not None and simulations.previous.winners.issuperset(names)


def entries_of(simulations: Simulations) -> list[Entry]:
    """The models' candidates in their order. Unless the choice is open, the last winner alone."""

    def offered(only_winners: bool) -> list[Entry]:
        entries = [
            Entry((name, *names), candidate)
            for name, model in simulations.models.items()
            if not only_winners or _defends((name,), simulations)
            for names, candidate in model(simulations)
        ]
        return [each for each in entries if not only_winners or _defends(each.names, simulations)]

    return ([] if simulations.is_open else offered(True)[:1]) or offered(False)


def _rows_for(entry: Entry, work: float, fewest: int, most: int) -> int:
    """The most simulations, in steps of √2, that this work pays for; at least the fewest."""
    rows = most
    while rows > fewest and entry.candidate.cost(rows) > work:
        rows = max(fewest, round(rows / math.sqrt(2)))
    return rows


def _first_rung(entries: list[Entry], budget: float, fewest: int, most: int) -> dict[Entry, int]:
    """The rivals that the budget admits, the cheapest first, with the simulations for each."""
    costs = {each: each.candidate.cost(min(fewest, most)) for each in entries}
    left, rows = FIRST_SHARE * budget, dict[Entry, int]()
    for each in sorted(entries, key=costs.__getitem__):
        if costs[each] <= left:
            rows[each] = _rows_for(each, min(left, SHARE_EACH * budget), fewest, most)
            left -= each.candidate.cost(rows[each])
    return rows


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

    def better(leader: Entry, rival: Entry) -> Entry:
        same_values = not (leader.candidate.loses or rival.candidate.loses)
        return rival if passes(scores[rival], scores[leader], same_values) else leader

    return [left.pop(left.index(reduce(better, left))) for _ in scores]


def choose(entries: list[Entry], simulations: Simulations, most: int) -> Choice | None:
    """The best of these, fitted to `most` simulations. None if none of them finds a model.

    The last winner, or else the first, is fitted in full. The others share the budget.
    """
    if not entries:
        return None
    favourite, *others = sorted(entries, key=lambda each: not _defends(each.names, simulations))
    if not favourite.candidate.fit(most):
        return choose(others, simulations, most)
    left, work = simulations.budget, SHARE_EACH * simulations.budget
    fewest = max(MIN_ROWS, ROWS_PER_PARAMETER * simulations.dim)
    fewest = most if most < 2 * fewest else fewest  # Two fits would cost more than one to all.
    if not (rung := _first_rung(others, left, fewest, most)):
        return Choice(simulations, favourite, most)
    rows, scores = {favourite: most}, {favourite: favourite.candidate.crossed(simulations.judged)}
    if contrast(scores[favourite]).mean() > -(NO_ROOM if simulations.final else PROPOSES_WELL):
        rung = {each: count for each, count in rung.items() if not each.candidate.loses}
    while rung:
        for each, count in rung.items():
            rows[each], left = count, left - each.candidate.cost(count)
            scores.pop(each, None)
            if each.candidate.fit(count):
                scores[each] = each.candidate.crossed(simulations.judged)
        leader, work = _ranked(scores, entries)[0], GROWTH * work
        hopes = {
            each: float(contrast(own).mean()) + HANDICAP * fewest * (1 / rows[each] - 1 / most)
            for each, own in scores.items()
        }
        # The better half go on, if all simulations could put them ahead. The leader will get those.
        best = sorted((each for each in rung if each in scores), key=hopes.__getitem__)[::-1]
        best = [each for each in best[: math.ceil(len(rung) / 2)] if hopes[each] > hopes[leader]]
        more = {each: _rows_for(each, min(work, left / len(best)), fewest, most) for each in best}
        rung = {each: count for each, count in more.items() if count >= 2 * rows[each]}
    ranked = _ranked(scores, entries)
    second = (ranked[1].candidate.description, scores[ranked[1]]) if ranked[1:] else None
    choice = Choice(simulations, ranked[0], rows[ranked[0]], second)
    return choice if choice.fit(most) else Choice(simulations, favourite, most)


def search(simulations: Simulations) -> Fit | None:
    """The best model's fit. If the last winner finds none, the choice opens again."""
    choice = choose(entries_of(simulations), simulations, simulations.num_rows)
    if choice is None and not simulations.is_open:
        return search(replace(simulations, is_open=True))
    return None if choice is None else choice.finish()
