"""What changed between two sides that ran the same cases.

Changes are averaged within each problem first, and the error is that of the mean over problems.
So it also covers the choice of problems, and speaks for others of their kinds.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from statistics import fmean, stdev
from typing import NamedTuple

from scipy import stats

from scoreboard.markdown import table
from scoreboard.problems import KINDS, REGISTRY
from scoreboard.records import Record

# The distance of a shift by 0.1 SD. Below it a posterior is as good as exact, and ratios are noise.
FLOOR = 0.05
# A rise in one problem's mean C2ST that a user would notice.
NOTICEABLE = 0.05
CONFIDENCE, UNTIMED = 0.95, "not timed"
# The scatter of fewer problems is too uncertain to give an error, and the runs' stands in for it.
MIN_PROBLEMS = 5


class Pair(NamedTuple):
    """One case's records.

    Attributes:
        slowdown: The new side's seconds over the old side's, if one run timed both.
    """

    old: Record
    new: Record
    slowdown: float | None


def paired(old: Sequence[Record], new: Sequence[Record]) -> Pair:
    """From each side's records of one case, the latest last."""
    together = [(a, b) for a in old for b in new if a.run == b.run and a.seconds and b.seconds]
    slowdown = together[-1][1].seconds / together[-1][0].seconds if together else None
    return Pair(old[-1], new[-1], slowdown)


class Change(NamedTuple):
    """A mean, its standard error, and the degrees of freedom of that error."""

    mean: float
    error: float
    freedom: int

    @property
    def is_clear(self) -> bool:
        return bool(abs(self.mean) > stats.t.ppf((1 + CONFIDENCE) / 2, self.freedom) * self.error)

    def as_difference(self) -> str:
        return f"{self.mean:+.3f}" + f" ± {self.error:.3f}" * bool(self.freedom)

    def as_ratio(self) -> str:
        ratio = math.exp(self.mean)
        return f"{ratio:.2f}" + f" ± {ratio * self.error:.2f}" * bool(self.freedom)


def distance(pair: Pair) -> float:
    """The log of a ratio of distances. A run's scatter grows with its distance, unlike this."""
    old, new = (math.hypot(record.scores["distance"], FLOOR) for record in pair[:2])
    return math.log(new / old)


def c2st(pair: Pair) -> float:
    return pair.new.scores["c2st"] - pair.old.scores["c2st"]


def seconds(pair: Pair) -> float | None:
    return None if pair.slowdown is None else math.log(pair.slowdown)


Measure = Callable[[Pair], float | None]


def _by_problem(pairs: Iterable[Pair], measure: Measure) -> dict[str, list[float]]:
    values = defaultdict(list)
    for pair in pairs:
        if (value := measure(pair)) is not None:
            values[pair.new.problem].append(value)
    return values


def change(pairs: Iterable[Pair], measure: Measure) -> Change:
    """The mean over problems, or over runs if the problems are few."""
    groups = list(_by_problem(pairs, measure).values())
    values = sum(groups, []) if len(groups) < MIN_PROBLEMS else list(map(fmean, groups))
    if len(values) < 2:
        return Change(values[0] if values else math.nan, math.nan, 0)
    return Change(fmean(values), stdev(values) / math.sqrt(len(values)), len(values) - 1)


def groups(names: Iterable[str]) -> dict[str, set[str]]:
    """Problems by kind, and those held back. No group gives a held-back problem's figure away."""
    names = set(names)
    hidden = {name for name in names if REGISTRY[name].held_back}
    found = {title: {n for n in names if REGISTRY[n].kind == kind} for kind, title in KINDS.items()}
    found["Held back"] = hidden
    return {
        title: own
        for title, own in found.items()
        if own and own != names and len(own & hidden) != 1
    }


def _row(title: str, pairs: Sequence[Pair]) -> list[str]:
    time = change(pairs, seconds)
    return [
        title,
        f"{len({pair.new.problem for pair in pairs})}, {len(pairs)}",
        change(pairs, distance).as_ratio(),
        change(pairs, c2st).as_difference(),
        UNTIMED if math.isnan(time.mean) else time.as_ratio(),
    ]


def _worst(pairs: Sequence[Pair]) -> Iterable[str]:
    shown = [pair for pair in pairs if not REGISTRY[pair.new.problem].held_back]
    for title, measure in (("The worst problem", distance), ("The most slowed", seconds)):
        if values := _by_problem(shown, measure):
            name = max(values, key=lambda name: fmean(values[name]))
            _, _, ratio, difference, time = _row(name, [p for p in shown if p.new.problem == name])
            timing = "" if time == UNTIMED else f", seconds × {time}"
            yield f"{title} is {name}: distance × {ratio}, C2ST {difference}{timing}."
    worse = [name for name, own in _by_problem(pairs, c2st).items() if fmean(own) > NOTICEABLE]
    names = [name for name in worse if not REGISTRY[name].held_back]
    names += [f"{len(worse) - len(names)} held back"] * (len(worse) > len(names))
    yield f"Worse by over {NOTICEABLE} in C2ST: {', '.join(names) or 'none'}."


def report(pairs: Sequence[Pair]) -> str:
    """A table of changes, the worst problems and a verdict."""
    budgets = sorted({pair.new.budget for pair in pairs})
    parts = {
        title: [pair for pair in pairs if pair.new.problem in names]
        for title, names in groups(pair.new.problem for pair in pairs).items()
    }
    for budget in budgets if len(budgets) > 1 else ():
        parts[f"At {budget:,}"] = [pair for pair in pairs if pair.new.budget == budget]
    rows = [_row(title, own) for title, own in (parts | {"All": pairs}).items()]
    header = ["New against old", "Problems, runs", "Distance ×", "C2ST", "Seconds ×"]
    old, new = ([pair[side].findings for pair in pairs] for side in (0, 1))  # type: ignore[union-attr]
    counts = (
        f"Runs with a finding: {sum(map(bool, old))} before and {sum(map(bool, new))} now. "
        f"Runs that failed: {old.count(['error'])} and {new.count(['error'])}."
    )
    accuracy, time = change(pairs, distance), change(pairs, seconds)
    verdicts = [
        f"{what} {words[each.mean > 0] if each.is_clear else 'shows no change beyond its error'}."
        for what, each, words in (
            ("Accuracy", accuracy, ("is better", "is worse")),
            ("Speed", time, ("is better", "is worse")),
        )
        if each.freedom
    ]
    return "\n".join([table(header, rows, aligned=True), "", *_worst(pairs), counts, *verdicts])
