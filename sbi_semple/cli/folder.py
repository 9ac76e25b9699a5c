"""A study's output folder: whose it is, and the tables that go into it."""

import csv
import hashlib
import io
import json
import math
import re
import secrets
import shutil
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from sbi_semple.cli.studyfile import StudyFile
from sbi_semple.files import PLAIN_NUMBER
from sbi_semple.inputs import warn
from sbi_semple.storage import BATCHES, DATASETS, write_atomically

RECORD, CHECKPOINT, FIRST_CALLS = "study.json", "checkpoint", "first-calls"
PREDICTION_CALLS, KEPT = "prediction-calls", "kept for predictions"
RESULTS: tuple[str, ...] = ("posterior.csv", "posterior.semple", "report.html", "probabilities.csv")
RESULTS += ("predictions.csv", "validation.csv")
# Entries that may change without making another study.
FREE = (
    "num_simulations",
    "num_predictions",
    "num_rounds",
    "num_workers",
    "simulation_batch_size",
    "simulation_timeout",
    "observed",
    "simulations",
)
# Under a stated noise, so may these.
OF_THE_FIT = ("robust", "allow_missing", "effort")
# Scripts beside a program may be loaded by it. So many are watched, up to this size.
MAX_NEIGHBOURS, MAX_NEIGHBOUR_BYTES = 200, 1_000_000
# What a spreadsheet would take for the start of a formula.
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _flat(entries: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat = dict[str, Any]()
    for key, value in entries.items():
        own = prefix + key
        flat |= (
            {own: list(value)} | _flat(value, f"{own}.")
            if isinstance(value, dict)
            else {own: value}
        )
    return flat


def _binding(entries: dict[str, Any]) -> dict[str, Any]:
    """Those flat entries that say what is simulated. A model's weight and the noise do not."""
    weight = re.compile(r"models\.[^.]*\.probability")
    return {
        key: [name for name in value if not weight.fullmatch(f"{key}.{name}")]
        if isinstance(value, list)
        else value
        for key, value in entries.items()
        if key not in FREE and not weight.fullmatch(key) and key.partition(".")[0] != "noise"
    }


def _digests(folder: Path, names: Iterable[str]) -> dict[str, str]:
    found = {}
    for name in names:
        with suppress(OSError, ValueError):
            if (path := folder / name).is_file():
                with path.open("rb") as file:
                    found[name] = hashlib.file_digest(file, "sha256").hexdigest()
    return found


def _neighbours(folder: Path, scripts: Iterable[str]) -> list[str]:
    """The files beside the study that are in the language of one of its scripts."""
    kinds = {Path(name).suffix.lower() for name in scripts} - {"", ".csv", ".txt", ".log"}
    files = sorted(path for path in folder.iterdir() if path.suffix.lower() in kinds)
    small = (path for path in files if path.is_file() and path.stat().st_size < MAX_NEIGHBOUR_BYTES)
    return [path.name for path in small][:MAX_NEIGHBOURS]


def _cell(value: Any) -> Any:
    if not isinstance(value, str):
        return "NA" if value is None or math.isnan(value) else value
    is_formula = value.lstrip(" ").startswith(FORMULA_STARTS) and not PLAIN_NUMBER.fullmatch(value)
    return f"'{value}" if is_formula else value


class Folder:
    """Claims a folder for a study, or checks that it holds that one.

    Attributes:
        scripts: The digests of the files that the study's commands name.
        is_earlier: Whether a release that stored no first call began it.
        predicts: Whether a release that writes predictions began it.
        notes: Sentences on programs that were edited, but not refused.
    """

    def __init__(self, path: Path, study: StudyFile, command: str) -> None:
        self.path, self.checkpoint = path.resolve(), path.resolve() / CHECKPOINT
        self._commands = [model.command or [] for model in study.models.values()]
        home = study.path.parent
        self.scripts = _digests(home, (word for words in self._commands for word in words))
        self._files = self.scripts | _digests(home, _neighbours(home, self.scripts))
        self._record: dict[str, Any] = {
            "entries": _binding(_flat(study.entries)),
            "scripts": self._files,
            "finished": False,
            "replays": True,
            "command": command,
        }
        saved, self.notes = self._saved(), list[str]()
        work = (file for name in (BATCHES, f"{DATASETS}.*") for file in self.checkpoint.rglob(name))
        if saved and (saved["finished"] or any(work)):
            if (begun := saved.get("command", "run")) != command:
                self._refuse([f"the command (was {begun}, is {command})"])
            self._compare(_binding(saved["entries"]), OF_THE_FIT if study.noise else ())
            self._record = saved
        else:  # Without a simulation, nothing ties the folder down.
            for own in (self.checkpoint, self.path / FIRST_CALLS):
                shutil.rmtree(own, ignore_errors=True)
        self._had_calls = (self.path / FIRST_CALLS).exists()
        self.is_earlier = "replays" not in self._record
        self.predicts = "command" in self._record
        self.seed = study.entries.get(
            "seed", self._record.setdefault("seed", secrets.randbelow(10**9))
        )
        self._write()

    def _saved(self) -> dict[str, Any] | None:
        try:
            saved = json.loads((self.path / RECORD).read_text(encoding="utf-8"))
            if {"entries", "scripts", "finished"} <= saved.keys():
                return saved
        except (FileNotFoundError, ValueError, AttributeError):
            pass
        if taken := [
            name
            for name in (RECORD, CHECKPOINT, FIRST_CALLS, *RESULTS)
            if (self.path / name).exists()
        ]:
            raise ValueError(
                f"{self.path} holds {taken[0]}, which is not from a run of this command. Pass a "
                "new folder."
            )
        return None

    def _compare(self, old: dict[str, Any], free: Sequence[str]) -> None:
        new = self._record["entries"]
        self._refuse(
            [
                f"{key} (was {old.get(key)!r}, is {new.get(key)!r})"
                for key in old | new
                if old.get(key) != new.get(key) and key not in free
            ]
        )

    def _refuse(self, differences: list[str], advice: str = "") -> None:
        if differences:
            raise ValueError(
                f"{self.path} holds another study. It differs in {'; '.join(differences)}. Pass a "
                f"new folder as --output, or delete that one.{advice}"
            )

    def _call_files(self, number: int) -> tuple[Path, Path]:
        folder = self.path / FIRST_CALLS
        return folder / f"input-{number + 1}.csv", folder / f"output-{number + 1}.csv"

    def first_call(self, number: int) -> tuple[str, bytes] | None:
        """The input and output of a model's first call, if they are there and whole."""
        with suppress(FileNotFoundError):
            given, output = (file.read_bytes() for file in self._call_files(number))
            if self._record.get(f"first call {number}") == digest(given + output):
                return given.decode(), output
        if f"first call {number}" in self._record and self._had_calls:  # They are damaged.
            self.judge_program(number, None)
        return None

    def keep_first_call(self, number: int, text: str, output: bytes) -> None:
        """Store it. From now on, the program is held against what it is today."""
        (self.path / FIRST_CALLS).mkdir(exist_ok=True)
        for file, content in zip(self._call_files(number), (text.encode(), output), strict=True):
            file.write_bytes(content)
        self._record[f"first call {number}"] = digest(text.encode() + output)
        words = self._commands[number]
        self._record["scripts"] |= {n: own for n, own in self._files.items() if n in words}
        self._write()

    def judge_program(self, number: int, repeats: bool | None) -> None:
        """Refuse a changed program, given whether it `repeats` its first call, if that is known."""
        words, before = self._commands[number], self._record["scripts"]
        edited = [name for name, own in self._files.items() if before.get(name, own) != own]
        named = [name for name in edited if name in words]
        if repeats is False:
            self._refuse(
                [f"the program {(named or words[-1:])[0]}"],
                " The program no longer gives the stored results for the same seeds. If its model "
                f"is nevertheless the same, delete only {self.path / FIRST_CALLS}, and run again.",
            )
        # A program that stopped a run has probably been mended.
        if repeats is None and self._record["finished"]:
            self._refuse([f"the program {name}" for name in named])
        for name in (
            named if repeats else [n for n in edited if n in named or n not in self.scripts]
        ):
            self.notes.append(
                f"{name} has changed since the first run, whose simulations are kept"
                f"{' since a few of them come out the same' * bool(repeats)}. If the change alters "
                "any results, start again in a new folder."
            )
            warn(self.notes[-1])

    def kept_back(self, count: int) -> int:
        """How much of the budget goes to so many predictions. It never takes back from a fit."""
        kept = self._record[KEPT] = min(count, self._record.get(KEPT, count * self.predicts))
        self._write()
        return kept

    def remembered(self, command: list[str], text: str, run: Callable[[], bytes]) -> bytes:
        """A program's output for a prediction. Edited scripts may write more, and so run again."""
        key = digest(repr((command, sorted(self._files.items()), text)).encode())
        file = self.path / PREDICTION_CALLS / f"{key[:32]}.csv"
        if not file.exists():
            output = run()
            file.parent.mkdir(exist_ok=True)
            write_atomically(file, lambda opened: opened.write(output))
        return file.read_bytes()

    def discard_predictions(self) -> None:
        """Remove the table of an earlier run, which was of another posterior."""
        (self.path / "predictions.csv").unlink(missing_ok=True)

    def outputs(self) -> dict[str, Any]:
        """By model, what an earlier release noted of its first call."""
        notes = (key.partition("outputs ") for key in self._record)
        return {
            name: self._record[mark + name] for start, mark, name in notes if mark and not start
        }

    def hold(self, what: str, value: str) -> None:
        """Note a digest of something, or raise if the first run had another."""
        self._refuse([what] * (self._record.setdefault(what, value) != value))
        self._write()

    def _write(self) -> None:
        write_atomically(
            self.path / RECORD, lambda file: file.write(json.dumps(self._record, indent=1).encode())
        )

    def finish(self) -> None:
        self._record["finished"] = True
        self._write()

    def write_table(self, name: str, rows: Iterable[Sequence[Any]]) -> None:
        """A CSV file, in which no text can become a formula."""
        writer = csv.writer(text := io.StringIO(), lineterminator="\n")
        writer.writerows(map(_cell, row) for row in rows)
        write_atomically(self.path / name, lambda file: file.write(text.getvalue().encode()))
