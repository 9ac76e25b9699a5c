"""Tables of the solvers with a stated noise. Those that are held back are shown without names."""

from collections.abc import Callable
from statistics import fmean, median

from scoreboard.markdown import table
from scoreboard.problems.solvers import DEVELOPED, HELD_BACK
from scoreboard.records import DEFAULT, Record
from scoreboard.tables.accuracy import Records, by

Row = Callable[[Records], list[float]]


def _rows(records: Records, row: Row, forms: list[str]) -> list[list[str]]:
    """One for each problem, and the medians of both halves."""
    runs = by(records, lambda r: r.problem)
    developed, held = ([row(runs[name]) for name in names] for names in (DEVELOPED, HELD_BACK))
    titled = [(f"`{name}`", own) for name, own in zip(DEVELOPED, developed, strict=True)]
    titled += [("One that is held back", own) for own in sorted(held)]
    for title, half in (("developed", developed), ("held back", held)):
        titled.append((f"**Median, {title}**", list(map(median, zip(*half, strict=True)))))
    return [[title, *map(format, own, forms)] for title, own in titled]


def _of(runs: Records, budget: int, method: str = DEFAULT) -> list[Record]:
    return [r for r in runs if (r.budget, r.method) == (budget, method)]


def _c2st(runs: Records) -> float:
    return fmean(r.scores["c2st"] for r in runs)


def budgets(records: Records) -> str:
    def row(runs: Records) -> list[float]:
        few, many, inside = _of(runs, 200), _of(runs, 2_000), _of(runs, 2_000, "noise-inside")
        worst, warned = max(r.scores["c2st"] for r in few), sum(bool(r.findings) for r in few)
        seconds = [median(r.seconds for r in own) for own in (few, many)]
        return [_c2st(few), worst, warned, seconds[0], _c2st(many), seconds[1], _c2st(inside)]

    header = ["Problem", "C2ST at 200", "Worst run", "Runs that warned", "Seconds", "At 2,000"]
    header += ["Seconds", "At 2,000, with the noise inside"]
    return table(header, _rows(records, row, [".3f", ".3f", ".0f", ".1f", ".3f", ".1f", ".3f"]))


def beside_pyvbmc(records: Records) -> str:
    def row(runs: Records) -> list[float]:
        sides = _of(runs, 200, "PyVBMC"), _of(runs, 200), _of(runs, 100)
        return [figure for own in sides for figure in (_c2st(own), own[0].seconds)]

    header = ["Problem", "PyVBMC at 200", "Seconds", "SeMPLE at 200", "Seconds", "SeMPLE at 100"]
    return table([*header, "Seconds"], _rows(records, row, [".3f", ".1f"] * 3))
