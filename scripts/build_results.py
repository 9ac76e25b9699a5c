"""Rebuild the docs' tables and figure from the results stored in `benchmarks`.

To store a new measurement, copy its script's output, or its report's `runs.jsonl`, over the
file there.
"""

import argparse
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import mean

from matplotlib.figure import Figure

import _exact_tables as exact
import _neural_tables as neural
import _records
from sbi_semple.benchmark._results import Record

ROOT = Path(__file__).parents[1]
PAGES = ("README.md", "docs/benchmarks.md", "docs/diagnostics.md", "docs/method.md")
# A table's name in the pages: the results that it shows, and what builds it.
TABLES: dict[str, tuple[str, Callable[[list[Record]], str]]] = {
    "headline": ("neural", neural.headline),
    "speed": ("neural", neural.speed),
    "compared-accuracy": ("neural", neural.compared_accuracy),
    "memory": ("neural", neural.memory),
    "ablations": ("ablations", exact.ablations),
    "budgets": ("budgets", exact.budgets),
    "few": ("budgets", exact.few),
    "held-back": ("exact", exact.held_back),
    "values": ("exact", partial(exact.suites, "values-held-back")),
    "vague": ("exact", partial(exact.suites, "vague-held-back")),
    "wider": ("exact", partial(exact.suites, "vague-developed vague-wider")),
    "tables": ("exact", partial(exact.suites, "tables-held-back tables-developed")),
    "series": ("exact", partial(exact.suites, "series-further")),
    "trials": ("exact", partial(exact.suites, "trials-held-back mixed")),
    "vectors": ("exact", partial(exact.suites, "vectors")),
    "large": ("exact", partial(exact.suites, "large growing", memory=True)),
    "sweeps": ("exact", exact.sweeps),
    "correlated": ("correlated", exact.correlated),
    "choice": ("choice", exact.choice),
    "modes": ("modes", exact.modes),
    "lapses": ("lapses", exact.lapses),
    "structured": ("structured", exact.structured),
    "check": ("exact", exact.check),
    "population": ("population", exact.population),
}


def stored(name: str) -> list[Record]:
    return _records.stored(ROOT / "benchmarks" / f"{name}.jsonl")


def with_tables(page: str) -> str:
    """The page with a fresh table between each `<!-- table NAME -->` and `<!-- end -->`."""

    def fill(match: re.Match[str]) -> str:
        source, build = TABLES[match[1]]
        return f"<!-- table {match[1]} -->\n\n{build(stored(source))}\n\n<!-- end -->"

    return re.sub(r"<!-- table ([\w-]+) -->.*?<!-- end -->", fill, page, flags=re.S)


def budget_figure(records: list[Record]) -> Figure:
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    panels = figure.subplots(2, 5, sharex=True, sharey=True)
    for axis, (task, published) in zip(panels.flat, exact.PUBLISHED.items(), strict=True):
        ours = [mean(exact.budget_scores(records, task, budget)) for budget in exact.BUDGETS]
        axis.plot(exact.BUDGETS, ours, "o-", label="SeMPLE, by the quick C2ST")
        axis.plot(
            exact.BUDGETS,
            published[:2],
            "s--",
            color="0.5",
            label="best of sbibm's methods and TSNPE",
        )
        axis.set(xscale="log", ylim=(0.48, 1))
        axis.set_title(task, fontsize=9)
    figure.supylabel("C2ST; 0.5 is perfect")
    figure.supxlabel("simulations")
    figure.legend(
        *axis.get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False
    )
    return figure


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    for name in PAGES:
        path = ROOT / name
        path.write_text(with_tables(path.read_text(encoding="utf-8")), encoding="utf-8")
    neural.accuracy_figure(stored("neural")).savefig(ROOT / "docs" / "speed.png", dpi=110)
    budget_figure(stored("budgets")).savefig(ROOT / "docs" / "budgets.png", dpi=100)


if __name__ == "__main__":
    main()
