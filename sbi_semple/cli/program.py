"""A simulator that is another program: it reads one CSV, and writes another."""

import csv
import io
import math
import os
import shutil
import subprocess
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Any

import numpy as np
import psutil
import torch
from torch import Tensor

from sbi_semple.cli.outcomes import by_simulation
from sbi_semple.files import MAX_BYTES, Cells, Columns
from sbi_semple.inputs import Labelled

# How often a running program's output is measured.
POLL_SECONDS = 0.02
QUOTED_BYTES, QUOTED_ROWS = 2_000, 4


def _plain(column: Any) -> list[Any]:
    """Values as they are written: whole ones without a point, and others with all their digits."""
    array = np.asarray(column)
    if array.dtype.kind == "f" and (array == array.round()).all() and abs(array).max() < 2**53:
        return array.astype(np.int64).tolist()
    return array.astype(str).tolist()


def _size(file: IO[bytes]) -> int:
    return os.fstat(file.fileno()).st_size


def _stop(process: "subprocess.Popen[bytes]") -> None:
    with suppress(psutil.Error):
        for child in psutil.Process(process.pid).children(recursive=True):
            with suppress(psutil.Error):
                child.kill()
    process.kill()
    process.wait()


@dataclass(frozen=True)
class Program:
    """A batched simulator for `infer`.

    Attributes:
        folder: Where it runs.
        names: Those of its parameters.
        evidence: Where an input on which it fails is kept.
        session: Whether a simulation gets all rows of the conditions.
        outcomes: The columns to take from its output.
        several: Whether a simulation has several rows.
    """

    command: list[str]
    folder: Path
    names: list[str]
    evidence: Path
    session: bool = False
    outcomes: tuple[str, ...] = ()
    several: bool = False

    def __call__(self, theta: Tensor, known: dict[str, Any] | None = None) -> Labelled:
        text = self.input(theta, known)
        output = self.run(text)
        try:
            return by_simulation(Columns(output), self.outcomes, self.several, len(theta))
        except ValueError as error:
            if len(output.rows) == 1 and "simulation" in map(str.lower, output.rows[0][1]):
                return Labelled(torch.full((len(theta),), math.nan, dtype=torch.float64))
            raise self.failure(f"wrote a table that cannot be used. {error}", text) from None

    def input(self, theta: Tensor, known: dict[str, Any] | None) -> str:
        """The CSV for these parameters."""
        generator = np.random.default_rng(int(torch.randint(2**62, ())))
        seeds = 1 + generator.choice(2**31 - 1, len(theta), replace=False)
        columns = [np.arange(1, len(theta) + 1), seeds, *np.asarray(theta).T]
        conditions = [np.asarray(column) for column in (known or {}).values()]
        if self.session and conditions:
            columns = [column.repeat(len(conditions[0])) for column in columns]
            conditions = [np.tile(column, len(theta)) for column in conditions]
        writer = csv.writer(text := io.StringIO(), lineterminator="\n")
        writer.writerow(["simulation", "seed", *self.names, *(known or ())])
        writer.writerows(zip(*map(_plain, [*columns, *conditions]), strict=True))
        return text.getvalue()

    def failure(self, what: str, text: str) -> ValueError:
        """An error that shows the input, and keeps all of it."""
        self.evidence.write_text(text, encoding="utf-8")
        start = "\n".join(f"    {line}" for line in text.splitlines()[: 1 + QUOTED_ROWS])
        return ValueError(
            f"The program {self.command} {what}\nIts input is kept in {self.evidence}, and "
            f"begins:\n{start}"
        )

    def _executable(self) -> str:
        name = self.command[0]
        own = self.folder / name
        if own.is_file() and not os.access(own, os.X_OK):
            raise ValueError(
                f"{own} is not executable. Name the program that runs it first, as in command = "
                '["Rscript", "model.R"].'
            )
        if found := (str(own) if own.is_file() else shutil.which(name)):
            return found
        raise ValueError(
            f"The program {name!r} was not found. Install it, or give its full path. Each word of "
            'the command is an entry of its own, as in ["Rscript", "model.R"].'
        )

    def run(self, text: str, seconds: float = math.inf) -> Cells:
        """The program's output for this input."""
        with TemporaryFile() as given, TemporaryFile() as out, TemporaryFile() as messages:
            given.write(text.encode())
            given.seek(0)
            command, end = [self._executable(), *self.command[1:]], time.monotonic() + seconds
            process = subprocess.Popen(
                command, stdin=given, stdout=out, stderr=messages, cwd=self.folder
            )
            try:
                while True:  # It ends with the program, or at a limit.
                    with suppress(subprocess.TimeoutExpired):
                        process.wait(POLL_SECONDS)
                    if max(_size(out), _size(messages)) > MAX_BYTES:
                        raise self.failure(
                            f"wrote more than the limit of {MAX_BYTES // 10**6} MB in one call. "
                            "Let it write less, or lower simulation_batch_size.",
                            text,
                        )
                    if process.returncode is not None:
                        break
                    if time.monotonic() > end:
                        raise TimeoutError
            finally:
                if process.returncode is None:
                    _stop(process)
            messages.seek(max(0, _size(messages) - QUOTED_BYTES))
            said = "".join(
                f"\n    {line}" for line in messages.read().decode(errors="replace").splitlines()
            )
            said = f" It said:{said}" if said else ""
            if process.returncode or not _size(out):
                what = (
                    f"failed with exit status {process.returncode}."
                    if process.returncode
                    else "wrote nothing to standard output."
                )
                raise self.failure(what + said, text)
            out.seek(0)
            return Cells.of(out.read(), "The program's output")
