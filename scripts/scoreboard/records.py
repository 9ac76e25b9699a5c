"""The one format of record, and the files of JSON lines that hold records."""

import json
import os
import platform
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import Any

from scoreboard import LOCAL, STORED

DEFAULT, ACCURACY = "default", "accuracy"


@dataclass(frozen=True)
class Record:
    """One run of one method on one problem.

    Attributes:
        method: `DEFAULT`, the name of a switch, or another method.
        repeat: Which of a problem's runs this is. It picks a task's observation.
        seconds: Without the simulator's. They are the CPU's, unless a measurement says otherwise.
        findings: The kinds of the check's findings, or `"warning"` for a warning without one.
        suite: `ACCURACY`, or the measurement that made it.
        reference: A digest of the observation and the reference, and the scores' version.
        commit: With a `+` if the package had uncommitted changes.
        code: A digest of the package's source, which many commits may share.
        run: When the command began. Seconds are comparable only within one run.
    """

    problem: str
    method: str = DEFAULT
    budget: int = 0
    repeat: int = 0
    seed: int = 0
    scores: dict[str, float] = field(default_factory=dict)
    seconds: float = 0.0
    findings: list[str] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)
    suite: str = ACCURACY
    reference: str = ""
    commit: str = ""
    code: str = ""
    machine: str = ""
    run: str = ""


def machine() -> str:
    processor, info = platform.processor(), Path("/proc/cpuinfo")
    if info.exists() and "model name" in (text := info.read_text()):
        processor = text.split("model name")[1].splitlines()[0].strip("\t: ")
    tools = f"Python {platform.python_version()}, torch {version('torch')}, sbi {version('sbi')}"
    return f"{processor}, {os.cpu_count()} cores, {platform.system()}, {tools}"


def read(folder: Path) -> list[Record]:
    """The records in a folder. A line that an interruption cut short is left out."""
    texts = (path.read_text(encoding="utf-8") for path in sorted(folder.glob("*.jsonl")))
    lines = (line for text in texts for line in text.splitlines())
    return [Record(**json.loads(line)) for line in lines if line.endswith('"}')]


def stored() -> list[Record]:
    return read(STORED / "records")


def known() -> list[Record]:
    """The stored records, and then this machine's."""
    return stored() + read(LOCAL)


def rounded(record: Record) -> Record:
    """With five digits, which is how it will be read back."""
    text = json.dumps(asdict(record))
    return Record(**json.loads(text, parse_float=lambda number: float(f"{float(number):.5g}")))


def append(path: Path, records: Iterable[Record]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    is_cut = path.exists() and path.read_bytes()[-1:] not in (b"", b"\n")
    with path.open("a", encoding="utf-8") as file:
        file.write("\n" * is_cut + "".join(f"{json.dumps(asdict(r))}\n" for r in records))


def keep(*records: Record) -> None:
    append(LOCAL / "records.jsonl", records)


def store(records: Iterable[Record]) -> None:
    """Add records to those that are committed, in one file for each commit."""
    there = stored()
    for record in records:
        if record.commit.endswith("+"):
            raise ValueError("Records of uncommitted code cannot be stored. Commit it first.")
        if record not in there:
            append(STORED / "records" / f"{record.commit}.jsonl", [record])
