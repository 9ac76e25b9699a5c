"""Rebuild the docs' tables and figure from the results stored in `benchmarks`.

To store a new measurement, copy its script's output, or its report's `runs.jsonl`, over the
file there.
"""

import argparse
import re
from collections.abc import Callable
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
    "series": ("exact", exact.series),
    "trials": ("exact", exact.trials),
    "vectors": ("exact", exact.vectors),
    "large": ("exact", exact.large),
    "growing": ("exact", exact.growing),
    "structured": ("structured", exact.structured),
    "check": ("check", exact.check),
    "population": ("population", exact.population),
    "speed-ups": ("paper", exact.speed_ups),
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
