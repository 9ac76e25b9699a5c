"""A Markdown report, with figures, from stored results."""

import json
from os import PathLike
from pathlib import Path

from sbi_semple.benchmark import _figures as figures
from sbi_semple.benchmark import _results as results
from sbi_semple.benchmark import _tables as tables
from sbi_semple.benchmark._results import Record

NOTES = """\
Figures are medians over runs, with ranges in brackets, for the last round. C2ST is sbibm's: 0.5
means indistinguishable from the reference. The quick C2ST is a cheaper classifier whose figures
are not comparable with it. The W₂ floor is the distance between two disjoint parts of the
reference; where those are smaller than the scored sets, it overstates the noise a little."""


def _load(source: Path) -> list[Record]:
    if source.is_file():
        return results.read_lines(source)
    return [results.read_record(f) | {"folder": str(f)} for f in results.run_folders(source)]


def _task_section(name: str, records: list[Record], output: Path) -> list[str]:
    done = [record for record in records if record["status"] == "done"]
    parts = [f"## {tables.escape(name)}"]
    if not all(record["reference_is_exact"] for record in records):
        parts.append("The reference posterior is approximate.")
    if any(record["runs_at_once"] > 1 for record in records):
        parts.append("Some runs shared the machine, so their times are not comparable.")
    if done:
        parts += [tables.accuracy_table(done), tables.cost_table(done)]
    if unfinished := [record for record in records if record["status"] != "done"]:
        parts.append(tables.unfinished_table(unfinished))
    for draw in (figures.curves, figures.posteriors, figures.bic) if done else ():
        if (figure := draw(done)) is not None:
            file = f"{results.safe_name(name)}-{draw.__name__}.png"
            figure.savefig(output / file, dpi=110)
            parts.append(f"![{draw.__name__}]({file})")
    return parts


def report(source: str | PathLike[str], output: str | PathLike[str] | None = None) -> Path:
    """Write `report.md`, its figures and `runs.jsonl`, and return the report's path.

    Args:
        source: A folder that `bench` wrote, or a `runs.jsonl`, which holds all but the draws.
        output: Where to write; by default `report` inside the folder, or beside the file.
    """
    source = Path(source)
    records = _load(source)
    output = Path(output or (source.parent if source.is_file() else source) / "report")
    output.mkdir(parents=True, exist_ok=True)
    parts = ["# Benchmark report", NOTES]
    for name, group in sorted(tables.grouped(records, lambda record: record["task"]).items()):
        parts += _task_section(name, group, output)
    machines = {
        ", ".join(
            f"{key} {value}" for key, value in (record["hardware"] | record["versions"]).items()
        )
        for record in records
        if "hardware" in record
    }
    parts += ["## Environment", "\n".join(f"- {tables.escape(text)}" for text in sorted(machines))]
    lines = [json.dumps({k: v for k, v in record.items() if k != "folder"}) for record in records]
    (output / "runs.jsonl").write_text("\n".join(lines) + "\n")
    (output / "report.md").write_text("\n\n".join(parts) + "\n", encoding="utf-8")
    return output / "report.md"
