"""A table with a header, whose columns are read when they are asked for."""

import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from itertools import islice

import numpy as np

from sbi_semple.files.cells import ABSENT, MISSING, NO_NUMBER, Cells
from sbi_semple.files.header import header_and_rows
from sbi_semple.files.names import named_like, nearest
from sbi_semple.files.numbers import plain, read_numbers, readings

TRUTHS = {"true": True, "false": False}
TOTALS = re.compile(r"(grand |sub)?(totals?|sum|mean|average)\b:?", re.I)
# What a first column without a name is called.
ROW_NAMES = "(row names)"
SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}


def _is_gap(cell: str) -> bool:
    """Whether it stands for no number. Fortran fills a field with stars if its value overflows."""
    return (cell := plain(cell).lower()) in NO_NUMBER or (len(cell) > 3 and not cell.strip("*"))


class Columns:
    """The named columns of a table.

    Args:
        cells: The table.
        expected: Names that it should have, by which its header is known.

    Attributes:
        names: Those in its header. A first column without one is `ROW_NAMES`, and is not listed.
        lines: The line of each row.
        notes: Sentences on how it was read, and on what was left out.
    """

    def __init__(self, cells: Cells, expected: Sequence[str] = ()) -> None:
        self.source, self._mark = cells.source, cells.decimal_mark
        (top, header), rows, notes = header_and_rows(cells, expected)
        longer = {len(own) - len(header) for _, own in rows}
        quoted = re.search(r'(?m)^"[^"]*"\W.*\s*\Z', cells.text[-2_000:])
        if longer == {1} and any(own[-1] for _, own in rows) and (quoted or cells.delimiter != ","):
            header = ["", *header]  # R's write.table gives its row names no heading.
        elif len(header) == 1 and max(longer, default=0) > 0:  # One column, with decimal commas.
            (top, header), rows, notes = header_and_rows(cells.unsplit, expected)
        header = list(map(plain, header))
        for line, own in rows:
            if any(own[len(header) :]):
                raise ValueError(
                    f"{self.source}, line {line}: {len(own)} cells stand under {len(header)} "
                    "names. With decimal commas, separate the values by semicolons."
                )
        if rows and any(TOTALS.fullmatch(cell) for cell in rows[-1][1]):
            above = {cell for _, own in rows[:-1] for cell in own}
            if not any(TOTALS.fullmatch(cell) for cell in above):
                raise ValueError(
                    f"{self.source}, line {rows[-1][0]}: that looks like a total. Remove it."
                )
        self.lines, self._rows = [line for line, _ in rows], [own for _, own in rows]
        self.names = [name for name in header if name]
        unnamed = [
            place
            for place, name in enumerate(header)
            if not name and any(place < len(own) and own[place] for own in self._rows)
        ]
        self.has_row_names = 0 in unnamed
        self._header = [ROW_NAMES, *header[1:]] if self.has_row_names else header
        marks = f", split at {SEPARATORS.get(cells.delimiter, repr(cells.delimiter))}"
        marks *= bool(cells.delimiter) and len(header) > 1
        self.notes = [
            f"{len(rows):,} row(s) below the header in line {top}{marks}.",
            *cells.notes,
            *notes,
            *(f"Ignored, since it has no name: column {k + 1}." for k in unnamed if k),
        ]

    def __len__(self) -> int:
        return len(self._rows)

    def find(self, name: str) -> str | None:
        """The column that has this name, or has it as another program would spell it."""
        if name == ROW_NAMES and self.has_row_names:
            return name
        found = named_like(name, self.names)
        if len(found) > 1:
            raise ValueError(f"{self.source} has {len(found)} columns called {name!r}. Rename one.")
        return found[0] if found else None

    def cells(self, name: str) -> list[str]:
        """A column as it is written."""
        if (found := self.find(name)) is None:
            raise ValueError(
                f"{self.source} has no column {name!r}; it has {self.names[:30]}."
                + nearest(name, self.names)
            )
        place = self._header.index(found)
        return [own[place] if place < len(own) else "" for own in self._rows]

    def labels(self, name: str) -> np.ndarray:
        """A column that tells rows apart: whole numbers if it holds only such, and else text."""
        cells = list(map(plain, self.cells(name)))
        for line in (n for n, c in zip(self.lines, cells, strict=True) if c.lower() in MISSING):
            raise ValueError(f"{self.source}, line {line}: {name!r} is empty. Fill it in.")
        whole = all(re.fullmatch(r"0|-?[1-9]\d{0,17}", cell) for cell in set(cells))
        return np.array(cells).astype(np.int64 if whole else str)

    def read(self, names: Sequence[str], numeric: Collection[str] = ()) -> dict[str, np.ndarray]:
        """Columns as floats, or as objects if they hold words. One decimal mark must fit all.

        In those that are known to be `numeric`, `None` is a gap even if nothing else is there.
        """
        columns, result = {name: self.cells(name) for name in names}, {}
        pending = dict[str, set[str]]()
        for name, cells in columns.items():
            distinct = set(cells)
            if not re.search(r"[^\d.eE+\- ]", " ".join(distinct)) and self._mark is None:
                with suppress(ValueError):
                    result[name] = np.array(cells).astype(float)
                    pending[name] = set(islice((cell for cell in distinct if "." in cell), 100))
                    continue
            given = {cell for cell in distinct if not _is_gap(cell)}
            words = given | {cell for cell in distinct if cell.lower() in ABSENT - {"."}}
            if given and all(plain(cell).lower() in TRUTHS for cell in given):
                truths = [TRUTHS.get(plain(cell).lower(), np.nan) for cell in cells]
                result[name] = np.array(truths, float)
            elif (given if name in numeric else words) and not any(map(readings, given)):
                result[name] = np.array([plain(c) if c in words else None for c in cells], object)
            else:
                pending[name] = given
        first = {
            cell: line
            for name, given in pending.items()
            for line, cell in zip(self.lines[::-1], columns[name][::-1], strict=True)
            if cell in given
        }
        rows = sorted((line, [cell]) for cell, line in first.items())
        values = read_numbers(rows, self.source, self._mark)
        numbers = {row[1][0]: value for row, (value,) in zip(rows, values, strict=True)}
        for name in pending.keys() - result.keys():
            result[name] = np.array([numbers.get(cell, np.nan) for cell in columns[name]])
        return {name: result[name] for name in names}

    def gaps(self, column: np.ndarray) -> list[int]:
        """The lines in which a column that was read has no value."""
        gaps = np.equal(column, None) if column.dtype == object else ~np.isfinite(column)  # type: ignore[call-overload]
        return [self.lines[row] for row in np.flatnonzero(gaps)]
