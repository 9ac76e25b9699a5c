"""A table with a header, whose columns are read when they are asked for."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from difflib import get_close_matches
from itertools import islice, takewhile

import numpy as np

from sbi_semple.files.cells import INFINITE, MISSING, Cells, Row
from sbi_semple.files.numbers import read_numbers, readings

TRUTHS = {"true": True, "false": False}
TOTALS = re.compile(r"(grand |sub)?(totals?|sum|mean|average)\b:?", re.I)
NO_NUMBER = MISSING | INFINITE


def folded(name: str) -> str:
    """A name without what programs change in it: letter case, and spaces that R turns to dots."""
    return re.sub(r"[\s._]+", "_", name.strip().casefold())


def _filled(row: Row) -> int:
    return sum(map(bool, row[1]))


def _header_and_rows(cells: Cells) -> tuple[list[str], list[Row]]:
    rows = [row for row in cells.rows if not re.fullmatch(r"[-:=]*--[-:=]*", "".join(row[1]))]
    usual = sorted(map(_filled, rows[-9:]))[len(rows[-9:]) // 2] if rows else 0

    def has_values(row: Row) -> bool:
        numbers = any(readings(cell) or cell.lower() in NO_NUMBER - {""} for cell in row[1])
        return numbers and 2 * _filled(row) > usual

    above = list(takewhile(lambda row: not has_values(row), rows))
    if not above or len(rows) < 2:
        raise ValueError(f"{cells.source} needs a row of column names, and values below it.")
    # The header is the last of the fullest rows above the numbers; with only words, the first.
    places = range(len(above)) if len(above) == len(rows) else range(len(above))[::-1]
    place = max(places, key=lambda k: min(_filled(above[k]), usual))
    return rows[place][1], rows[place + 1 :]


class Columns:
    """The named columns of a table. Those without a name, such as R's row names, are left out."""

    def __init__(self, cells: Cells) -> None:
        self.source, self._mark = cells.source, cells.decimal_mark
        header, rows = _header_and_rows(cells)
        longer = {len(own) - len(header) for _, own in rows}
        quoted = re.search(r'(?m)^"[^"]*"\W.*\s*\Z', cells.text[-2_000:])
        if longer == {1} and any(own[-1] for _, own in rows) and (quoted or cells.delimiter != ","):
            header = ["", *header]  # R's write.table gives its row names no heading.
        elif len(header) == 1 and max(longer, default=0) > 0:  # One column, with decimal commas.
            header, rows = _header_and_rows(Cells(cells.unsplit, cells.source))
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
        self._lines, self._rows, self._header = (
            [line for line, _ in rows],
            [own for _, own in rows],
            header,
        )
        self.names = [name for name in header if name]

    def __len__(self) -> int:
        return len(self._rows)

    def find(self, name: str) -> str | None:
        """The column that has this name, or has it but for its letter case."""
        found = [own for own in self.names if own == name]
        found = found or [own for own in self.names if folded(own) == folded(name)]
        if len(found) > 1:
            raise ValueError(f"{self.source} has {len(found)} columns called {name!r}. Rename one.")
        return found[0] if found else None

    def _cells(self, name: str) -> list[str]:
        if (found := self.find(name)) is None:
            raise ValueError(
                f"{self.source} has no column {name!r}; it has {self.names[:30]}."
                + nearest(name, self.names)
            )
        place = self._header.index(found)
        return [own[place] if place < len(own) else "" for own in self._rows]

    def labels(self, name: str) -> np.ndarray:
        """A column that tells rows apart: whole numbers if it holds only such, and else text."""
        cells = self._cells(name)
        for line in (
            n for n, cell in zip(self._lines, cells, strict=True) if cell.lower() in MISSING
        ):
            raise ValueError(f"{self.source}, line {line}: {name!r} is empty. Fill it in.")
        whole = all(re.fullmatch(r"0|-?[1-9]\d{0,17}", cell) for cell in set(cells))
        return np.array(cells).astype(np.int64 if whole else str)

    def read(self, names: Sequence[str]) -> dict[str, np.ndarray]:
        """Columns as floats, or as objects if they hold words. One decimal mark must fit all."""
        columns, result, numeric = {name: self._cells(name) for name in names}, {}, {}
        for name, cells in columns.items():
            distinct = set(cells)
            if not re.search(r"[^\d.eE+\- ]", " ".join(distinct)) and self._mark is None:
                with suppress(ValueError):
                    result[name] = np.array(cells).astype(float)
                    numeric[name] = set(islice((cell for cell in distinct if "." in cell), 100))
                    continue
            given = {cell for cell in distinct if cell.lower() not in NO_NUMBER}
            if given and all(cell.lower() in TRUTHS for cell in given):
                result[name] = np.array([TRUTHS.get(cell.lower(), np.nan) for cell in cells], float)
            elif given and all(not readings(cell) for cell in given):
                result[name] = np.array([cell if cell in given else None for cell in cells], object)
            else:
                numeric[name] = given
        first = {
            cell: line
            for name, given in numeric.items()
            for line, cell in zip(self._lines[::-1], columns[name][::-1], strict=True)
            if cell in given
        }
        rows = sorted((line, [cell]) for cell, line in first.items())
        values = read_numbers(rows, self.source, self._mark)
        numbers = {row[1][0]: value for row, (value,) in zip(rows, values, strict=True)}
        for name in numeric.keys() - result.keys():
            result[name] = np.array([numbers.get(cell, np.nan) for cell in columns[name]])
        return {name: result[name] for name in names}

    def first_gap(self, column: np.ndarray) -> int | None:
        """The first line in which a column that was read has no value."""
        gaps = np.equal(column, None) if column.dtype == object else ~np.isfinite(column)  # type: ignore[call-overload]
        return self._lines[gaps.argmax()] if gaps.any() else None


def nearest(word: str, known: Iterable[str]) -> str:
    """A question that names the most similar of the known words, if any is similar."""
    by_fold = {folded(each): each for each in known}
    return "".join(
        f" Did you mean {by_fold[w]!r}?" for w in get_close_matches(folded(word), by_fold, 1, 0.5)
    )
