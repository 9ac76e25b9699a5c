"""Which table stands where, and which records it shows."""

import re
from collections.abc import Callable
from functools import cache, partial

from scoreboard import ROOT, records
from scoreboard.records import ACCURACY, Record
from scoreboard.tables import accuracy, measured, rivals, solvers

PAGES = (
    "README.md",
    "docs/benchmarks.md",
    "docs/diagnostics.md",
    "docs/method.md",
    "docs/outliers.md",
    "docs/solvers.md",
)
# A table's name in the pages: the suite that it shows, and what builds it.
TABLES: dict[str, tuple[str, Callable[..., str]]] = {
    "held-back": (ACCURACY, partial(accuracy.kinds, held_back=True)),
    "developed": (ACCURACY, partial(accuracy.kinds, held_back=False)),
    "problems": (ACCURACY, accuracy.problems),
    "choice": (ACCURACY, accuracy.choice),
    "sweeps": (ACCURACY, accuracy.sweeps),
    "budgets": (ACCURACY, accuracy.budgets),
    "few": (ACCURACY, accuracy.few),
    "check": (ACCURACY, accuracy.check),
    "ablations": (ACCURACY, accuracy.ablations),
    "outliers": ("outliers", accuracy.outliers),
    "headline": ("neural", rivals.headline),
    "speed": ("neural", rivals.speed),
    "compared-accuracy": ("neural", rivals.compared_accuracy),
    "memory": ("neural", rivals.memory),
    "peers": ("peers", rivals.peers),
    "solvers": (ACCURACY, solvers.budgets),
    "vbmc": ("vbmc", solvers.beside_pyvbmc),
    "paper": ("paper", measured.paper),
    "em": ("em", measured.em),
    "scaling": ("scaling", measured.scaling),
    "calibration": ("calibration", measured.calibration),
    "validation": ("validation", measured.validation),
    "costs": ("costs", measured.costs),
    "waiting": ("waiting", measured.waiting),
    "threads": ("threads", measured.threads),
}


@cache
def shown(suite: str) -> list[Record]:
    """Of each problem, budget and method, the runs of the code that was stored last.

    A run that was repeated for its time counts once.
    """
    stored = sorted((r for r in records.stored() if r.suite == suite), key=lambda r: r.run)
    cases = accuracy.by(stored, lambda r: (r.problem, r.budget, r.method)).values()
    latest = [r for runs in cases for r in runs if r.code == runs[-1].code]
    repeats = accuracy.by(
        latest, lambda r: (r.problem, r.budget, r.method, r.repeat, r.seed, str(r.details))
    )
    return [runs[-1] for runs in repeats.values()]


def with_tables(page: str) -> str:
    """The page with a fresh table between each `<!-- table NAME [WORDS] -->` and `<!-- end -->`."""

    def fill(match: re.Match[str]) -> str:
        name, *words = match[1].split(maxsplit=1)
        suite, build = TABLES[name]
        return f"<!-- table {match[1]} -->\n\n{build(shown(suite), *words)}\n\n<!-- end -->"

    return re.sub(r"<!-- table ([\w -]+?) -->.*?<!-- end -->", fill, page, flags=re.S)


def rebuild() -> None:
    for name in PAGES:
        path = ROOT / name
        path.write_text(with_tables(path.read_text(encoding="utf-8")), encoding="utf-8")
    rivals.accuracy_figure(shown("neural")).savefig(ROOT / "docs" / "speed.png", dpi=110)
    accuracy.budget_figure(shown(ACCURACY)).savefig(ROOT / "docs" / "budgets.png", dpi=100)
