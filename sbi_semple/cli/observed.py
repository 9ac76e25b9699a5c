"""A study's observed table, and those of its columns that are not outcomes."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sbi_semple.cli.studyfile import StudyFile
from sbi_semple.files import INFINITE, Cells, Columns, Written

# A model gets a further condition of this name if cells of one value are spelled in several ways.
SPELLING = "{} (spelling)"


def _as_numbers(values: np.ndarray) -> Written:
    whole = (
        values.dtype != object and (values == values.round()).all() and abs(values).max() < 2**53
    )
    return Written((values.astype(np.int64) if whole else values).astype(str).tolist(), values)


class Conditions:
    """The columns that a program is given.

    Args:
        as_numbers: Write their values in place of their cells, as for the simulations in a folder
            without a stored first call.

    Attributes:
        values: What a model gets, by name.
    """

    def __init__(self, table: Columns, names: Sequence[str], as_numbers: bool = False) -> None:
        self.written = {
            name: _as_numbers(table.read([name])[name]) if as_numbers else Written.of(table, name)
            for name in names
        }
        self.values = {name: own.values for name, own in self.written.items()} | {
            SPELLING.format(name): own.variants
            for name, own in self.written.items()
            if own.variants is not None
        }

    def cells(self, known: dict[str, Any]) -> dict[str, list[str]]:
        """The cells of the rows that have these values."""
        known = {name: np.asarray(column) for name, column in known.items()}
        return {
            name: own.at(known[name], known.get(SPELLING.format(name)))
            for name, own in self.written.items()
        }


class Observed:
    """The table.

    Attributes:
        errors: The columns that hold known errors of the outcomes.
        key: The column of the individuals, if there is one.
        owners: The number of each row's individual.
    """

    def __init__(self, study: StudyFile, as_numbers: bool = False) -> None:
        names, self.individual = (
            study.entries.get("conditions", []),
            study.entries.get("individual"),
        )
        self.errors = study.noise.columns if study.noise else []
        self.inputs = [*names, *filter(None, [self.individual]), *self.errors]
        self.table = Columns(Cells.read(study.beside("observed")), self.inputs)
        self.conditions = Conditions(self.table, names, as_numbers)
        self.key = {self.individual: self.table.labels(self.individual)} if self.individual else {}
        labels = next(iter(self.key.values()), np.zeros(len(self.table)))
        self.owners = np.unique(labels, return_inverse=True)[1]
        self._allows_gaps = study.options.get("allow_missing")

    @property
    def concerns(self) -> list[str]:
        """Sentences on conditions that may hold a slip."""
        return [
            f"The condition {name!r} is mostly numbers, but {own.cells[row]!r} in line "
            f"{self.table.lines[row]} makes it text, each value a level of its own. If that is a "
            "slip, correct it."
            for name, own in self.conditions.written.items()
            if (row := own.stray) is not None
        ]

    def outcomes(self, names: Sequence[str]) -> dict[str, np.ndarray]:
        """These columns, checked."""
        table, columns = self.table, self.table.read(names)
        for name, column in columns.items():
            for line, cell in zip(table.lines, table.cells(name), strict=True):
                if cell.lower() in INFINITE:
                    raise ValueError(
                        f"{table.source}, line {line}: the outcome {name!r} is infinite. Put a "
                        "limit in its place, here and in the simulations."
                    )
            if (gaps := table.gaps(column)) and not self._allows_gaps:
                raise ValueError(
                    f"{table.source}, line {gaps[0]}: {name!r} has no value. If it is missing at "
                    "random, or the simulations lack it too, add allow_missing = true to the study."
                )
        return columns

    def x_o(self, outcomes: Sequence[str], order: np.ndarray) -> dict[str, np.ndarray]:
        """All that a model gets, with the rows in this order."""
        columns = self.key | self.conditions.values | self.outcomes(outcomes)
        return {name: column[order] for name, column in columns.items()}
