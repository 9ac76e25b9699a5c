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
from itertools import product
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Any

import numpy as np
import psutil
import torch
from scipy.stats import rv_discrete
from torch import Tensor

from sbi_semple.cli.observed import Conditions
from sbi_semple.cli.outcomes import SIMULATION, Roles, owners_of
from sbi_semple.cli.studyfile import Model
from sbi_semple.files import MAX_BYTES, Cells, Columns
from sbi_semple.inputs import Labelled

# How often a running program's output is measured.
POLL_SECONDS = 0.02
QUOTED_BYTES, QUOTED_ROWS = 2_000, 4
OUTPUT = "The program's output"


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
        conditions: The observed ones, from which it gets its cells.
        evidence: Where an input on which it fails is kept, if anywhere.
        session: Whether a simulation gets all rows of the conditions.
        roles: What to take from its output, once a first call has shown that.
    """

    model: Model
    folder: Path
    conditions: Conditions
    evidence: Path | None
    session: bool = False
    roles: Roles = Roles()

    @property
    def command(self) -> list[str]:
        return self.model.command or []

    def __call__(self, theta: Tensor, known: dict[str, Any] | None = None) -> Labelled:
        cells = self.conditions.cells(known or {})
        output = self.run(text := self.input(theta, cells))
        try:
            table = Columns(Cells.of(output, OUTPUT), [SIMULATION])
            return self.roles.results(table, owners_of(table, len(theta)), len(theta), cells)
        except ValueError as error:
            if len(lines := output.strip().splitlines()) == 1 and b"simulation" in lines[0].lower():
                return Labelled(torch.full((len(theta),), math.nan, dtype=torch.float64))
            raise self.failure(f"wrote a table that cannot be used. {error}", text) from None

    def _parameter(self, name: str, column: np.ndarray) -> list[str]:
        """Its cells. A float has a point even if it is whole, so that it is read as a float."""
        if name in self.model.fixed:
            return [str(self.model.fixed[name])] * len(column)
        whole = isinstance(getattr(self.model.laws.get(name), "dist", None), rv_discrete)
        return (column.astype(np.int64) if whole else column).astype(str).tolist()

    def input(self, theta: Tensor, cells: dict[str, list[str]]) -> str:
        """The CSV for these parameters and conditions."""
        generator, names = np.random.default_rng(int(torch.randint(2**62, ()))), self.model.names
        seeds = 1 + generator.choice(2**31 - 1, len(theta), replace=False)
        own = map(self._parameter, names, np.asarray(theta).T)
        runs = zip(range(1, len(theta) + 1), seeds.tolist(), *own, strict=True)
        trials = list(zip(*cells.values(), strict=True)) or [()] * len(theta)
        pairs = product(runs, trials) if self.session and cells else zip(runs, trials, strict=True)
        writer = csv.writer(text := io.StringIO(), lineterminator="\n")
        writer.writerow([SIMULATION, "seed", *names, *cells])
        writer.writerows(run + trial for run, trial in pairs)
        return text.getvalue()

    def failure(self, what: str, text: str) -> ValueError:
        """An error that shows the input, and keeps all of it."""
        if self.evidence is not None:
            self.evidence.write_text(text, encoding="utf-8")
        kept = f" is kept in {self.evidence}, and" * (self.evidence is not None)
        start = "\n".join(f"    {line}" for line in text.splitlines()[: 1 + QUOTED_ROWS])
        return ValueError(f"The program {self.command} {what}\nIts input{kept} begins:\n{start}")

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

    def run(self, text: str, seconds: float = math.inf) -> bytes:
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
            return out.read()
