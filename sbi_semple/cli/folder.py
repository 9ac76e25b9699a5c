"""A study's output folder: whose it is, and the tables that go into it."""

import csv
import hashlib
import io
import json
import secrets
import shutil
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from sbi_semple.cli.studyfile import StudyFile
from sbi_semple.inputs import warn
from sbi_semple.storage import write_atomically

RECORD, CHECKPOINT = "study.json", "checkpoint"
RESULTS = ("posterior.csv", "posterior.semple", "report.html", "probabilities.csv")
# Entries that may change without making another study.
FREE = ("num_simulations", "num_workers", "simulation_timeout", "observed", "simulations")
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


def _scripts(study: StudyFile) -> dict[str, str]:
    """The digests of the files beside the study that its commands name."""
    found = {}
    for word in (word for model in study.models.values() for word in model.command or ()):
        with suppress(OSError, ValueError):
            if (path := study.path.parent / word).is_file() and not Path(word).is_absolute():
                found[word] = digest(path.read_bytes())
    return found


class Folder:
    """Claims a folder for a study, or checks that it holds that one."""

    def __init__(self, path: Path, study: StudyFile) -> None:
        self.path, self.checkpoint = path.resolve(), path.resolve() / CHECKPOINT
        entries = {key: value for key, value in _flat(study.entries).items() if key not in FREE}
        self._record: dict[str, Any] = {
            "entries": entries,
            "scripts": _scripts(study),
            "finished": False,
        }
        if path.is_file():
            raise ValueError(f"{path} is a file. Pass a folder as --output.")
        saved = self._saved()
        if saved and (saved["finished"] or any(self.checkpoint.rglob("round-*-batch-*"))):
            self._compare(saved)
            self._record = saved | self._record | {"finished": saved["finished"]}
        elif self.checkpoint.exists():  # Without a simulation, nothing ties the folder down.
            shutil.rmtree(self.checkpoint)
        self.scripts = self._record["scripts"]
        self.path.mkdir(parents=True, exist_ok=True)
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
            name for name in (RECORD, CHECKPOINT, *RESULTS) if (self.path / name).exists()
        ]:
            raise ValueError(
                f"{self.path} holds {taken[0]}, which is not from a run of this command. Pass a "
                "new folder."
            )
        return None

    def _compare(self, saved: dict[str, Any]) -> None:
        old, new = saved["entries"], self._record["entries"]
        differences = [
            f"{key} (was {old.get(key)!r}, is {new.get(key)!r})"
            for key in old | new
            if old.get(key) != new.get(key)
        ]
        edited = [
            name
            for name, own in self._record["scripts"].items()
            if saved["scripts"].get(name, own) != own
        ]
        # A program that stopped a run has probably been mended.
        differences += [f"the program {name}" for name in edited] * saved["finished"]
        self._refuse(differences)
        if edited:
            warn(
                f"{edited[0]} has changed since the last run, whose simulations are kept. If the "
                "change alters their results, start again in a new folder."
            )

    def _refuse(self, differences: list[str]) -> None:
        if differences:
            raise ValueError(
                f"{self.path} holds another study. It differs in {'; '.join(differences)}. Pass a "
                "new folder as --output, or delete that one."
            )

    def hold(self, what: str, value: str) -> None:
        """Note a digest of something, or raise if the first run had another."""
        self._refuse([what] * (self.remember(what, lambda: value) != value))

    def _write(self) -> None:
        write_atomically(
            self.path / RECORD, lambda file: file.write(json.dumps(self._record, indent=1).encode())
        )

    def remember(self, key: str, compute: Callable[[], Any]) -> Any:
        """A plain value that is computed in the first run only."""
        if key not in self._record:
            self._record[key] = compute()
            self._write()
        return self._record[key]

    def finish(self) -> None:
        self._record["finished"] = True
        self._write()

    def write_table(self, name: str, rows: Iterable[Sequence[Any]]) -> None:
        """A CSV file, in which no text can become a formula."""
        writer = csv.writer(text := io.StringIO(), lineterminator="\n")
        for row in rows:
            writer.writerow(
                f"'{c}" if isinstance(c, str) and c.lstrip(" ").startswith(FORMULA_STARTS) else c
                for c in row
            )
        write_atomically(self.path / name, lambda file: file.write(text.getvalue().encode()))
