"""A column of conditions: the cells that a program gets, beside the values that a model gets."""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sbi_semple.files.cells import INFINITE, NO_NUMBER
from sbi_semple.files.columns import TRUTHS, Columns
from sbi_semple.files.numbers import plain, readings

# What every language reads as the number that it is.
PLAIN_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
SPREADSHEET_ERROR = re.compile(r"#(DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!|N/A)")
# NONMEM's mark for an input that does not apply to a row.
NOT_APPLICABLE = "."


@dataclass(frozen=True)
class Written:
    """One entry for each row.

    Attributes:
        cells: As they stand in the file. Only a number with a decimal comma, grouped digits or
            the like is rewritten.
        values: Floats, or the cells themselves if they are text.
        variants: Numbers that tell apart cells of one value, such as `1` and `01`, if any are.
    """

    cells: list[str]
    values: np.ndarray
    variants: np.ndarray | None = None

    @classmethod
    def of(cls, table: Columns, name: str) -> "Written":
        """Raises at a cell without a value."""
        cells = table.cells(name)
        keys = {cell: plain(cell).lower() for cell in cells}
        given = [cell for cell, key in keys.items() if key not in NO_NUMBER]
        truths = bool(given) and all(keys[cell] in TRUTHS for cell in given)
        text = not truths and not all(map(readings, given))
        text |= not given and not INFINITE & set(keys.values()) and "none" in keys.values()
        absent = {""} if text else NO_NUMBER - INFINITE - {NOT_APPLICABLE}
        for line, cell in zip(table.lines, cells, strict=True):
            if keys[cell] in absent or SPREADSHEET_ERROR.fullmatch(cell):
                raise ValueError(
                    f"{table.source}, line {line}: {name!r} has no value. Conditions must be "
                    "known: leave that row out."
                )
        if text:
            return cls(cells, np.array(cells, object))
        values = table.read([name], numeric=[name])[name]
        cells = [
            repr(value) if readings(cell) and not _says(cell, value) else cell
            for cell, value in zip(cells, values.tolist(), strict=True)
        ]
        values = _finite(values, [plain(cell) for cell in cells])
        spellings = dict[float, list[str]]()
        for value, cell in sorted(set(zip(values.tolist(), cells, strict=True))):
            spellings.setdefault(value, []).append(cell)
        variants = np.array([spellings[v].index(c) for v, c in zip(values, cells, strict=True)])
        return cls(cells, values, variants if variants.any() else None)

    @property
    def stray(self) -> int | None:
        """The row of a word that alone makes a column of mostly numbers text."""
        words = [row for row, cell in enumerate(self.cells) if not readings(cell)]
        mostly_numbers = self.values.dtype == object and 2 * len(words) < len(self.cells)
        return words[0] if words and mostly_numbers else None

    @cached_property
    def _by_value(self) -> dict[tuple[float, int], str]:
        variants = np.zeros(len(self.cells), int) if self.variants is None else self.variants
        return dict(zip(zip(self.values, variants, strict=True), self.cells, strict=True))

    def at(self, values: np.ndarray, variants: np.ndarray | None) -> list[str]:
        """The cells that these of its values, which may have been through float32, stand for."""
        if self.values.dtype == object:
            return values.tolist()
        levels = np.unique(self.values)
        above = np.searchsorted(levels, values).clip(0, len(levels) - 1)
        low, high = levels[(above - 1).clip(0)], levels[above]
        exact = np.where(abs(low - values) < abs(high - values), low, high)
        variants = np.zeros(len(values), int) if variants is None else variants
        return [self._by_value[key] for key in zip(exact, variants, strict=True)]


def _says(cell: str, value: float) -> bool:
    return bool(PLAIN_NUMBER.fullmatch(cell)) and float(cell) == value


def _finite(values: np.ndarray, cells: list[str]) -> np.ndarray:
    """With a place beyond all others for an infinity, and zero for what does not apply."""
    known = values[np.isfinite(values)]
    low, high = (known.min(), known.max()) if len(known) else (0.0, 0.0)
    step = high - low or abs(high) or 1.0
    others = [
        0.0 if c == NOT_APPLICABLE else low - step if "-" in c else high + step for c in cells
    ]
    return np.where(np.isfinite(values), values, others)
