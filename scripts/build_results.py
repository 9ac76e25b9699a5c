"""Rebuild the docs' tables and figure from the results stored in `benchmarks`.

To store a new measurement, copy its report's `runs.jsonl` over the file there.
"""

import argparse
import re
from pathlib import Path

from matplotlib.figure import Figure

import _result_tables as tables
from sbi_semple.benchmark._results import Record, read_lines
from sbi_semple.benchmark._tables import METHOD_NAMES

ROOT = Path(__file__).parents[1]
PAGES = ("README.md", "docs/benchmarks.md")
# A table's name in the pages: the results that it shows, and what builds it.
TABLES = {
    "headline": ("neural", tables.headline),
    "speed": ("neural", tables.speed),
    "compared-accuracy": ("neural", tables.compared_accuracy),
    "memory": ("neural", tables.memory),
    "accuracy": ("accuracy", tables.accuracy),
    "rounds": ("accuracy", tables.rounds),
}


def stored(name: str) -> list[Record]:
    return read_lines(ROOT / "benchmarks" / f"{name}.jsonl")


def with_tables(page: str) -> str:
    """The page with a fresh table between each `<!-- table NAME -->` and `<!-- end -->`."""

    def fill(match: re.Match[str]) -> str:
        source, build = TABLES[match[1]]
        return f"<!-- table {match[1]} -->\n\n{build(stored(source))}\n\n<!-- end -->"

    return re.sub(r"<!-- table ([\w-]+) -->.*?<!-- end -->", fill, page, flags=re.S)


def speed_figure(records: list[Record]) -> Figure:
    figure = Figure(figsize=(7.5, 3.8), layout="constrained")
    axis, tasks = figure.subplots(), tables.by_task(records)
    for index, method in enumerate(tables.SEQUENTIAL):
        colour = f"C{index}"
        axis.plot([], [], "o", color=colour, label=METHOD_NAMES[method])
        for row, name in enumerate(tables.COMPARED):
            time = tables.mean_seconds(tasks[name], (method,))
            height = row + 0.14 * (index - 1.5)
            axis.plot(time.value, height, ">" if time.bound else "o", color=colour)
    axis.plot([], [], ">", color="0.4", label="stopped: takes longer")
    axis.set_yticks(range(len(tables.COMPARED)), list(tables.COMPARED.values()))
    axis.set(xscale="log", xlabel="seconds to fit and sample, on one thread")
    axis.invert_yaxis()
    axis.grid(alpha=0.25)
    figure.legend(loc="outside lower center", ncols=5, frameon=False, fontsize=8)
    return figure


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    for name in PAGES:
        path = ROOT / name
        path.write_text(with_tables(path.read_text(encoding="utf-8")), encoding="utf-8")
    speed_figure(stored("neural")).savefig(ROOT / "docs" / "speed.png", dpi=110)


if __name__ == "__main__":
    main()
