"""Which line of a file is its header, which lines are data, and which are neither."""

import re
from collections.abc import Sequence
from itertools import takewhile

from sbi_semple.files.cells import NO_NUMBER, Cells, Row, is_text
from sbi_semple.files.names import named_like
from sbi_semple.files.numbers import readings

# Titles and settings above a table take fewer lines than this.
MAX_PREAMBLE = 200
# The last rows, which are data if any are, tell how many cells a row of data has.
TELLING_ROWS = 9


def _filled(row: Row) -> int:
    return sum(map(bool, row[1]))


def _uncommented(row: Row, cells: Cells) -> Row:
    """A header as NumPy and gnuplot write it, without its mark."""
    line, (first, *rest) = row
    if not first.startswith("#"):
        return row
    if first := first.lstrip("# "):
        return line, [first, *rest] if rest else re.split(r"[\s,]+", first)
    return (line, rest) if cells.delimiter in (" ", "\t") else row


def _by_names(rows: list[Row], cells: Cells, expected: Sequence[str]) -> Row | None:
    """The first row that has all the expected names."""
    for row in rows[:MAX_PREAMBLE] if expected else ():
        own = _uncommented(row, cells)
        if all(named_like(name, own[1]) for name in expected):
            return own
    return None


def _by_looks(rows: list[Row], cells: Cells) -> Row | None:
    """The last of the fullest rows above the numbers; with only words, the first."""
    last = sorted(map(_filled, rows[-TELLING_ROWS:]))
    usual = last[len(last) // 2] if rows else 0

    def has_values(row: Row) -> bool:
        numbers = any(readings(cell) or cell.lower() in NO_NUMBER - {""} for cell in row[1])
        return numbers and 2 * _filled(row) > usual

    above = list(takewhile(lambda row: not has_values(row), rows))
    values = filter(has_values, rows[len(above) :][:MAX_PREAMBLE])
    below = {pair for _, own in values for pair in enumerate(own)}
    # A word that recurs further down its column is a value, and so is all that follows it.
    above[1:] = takewhile(
        lambda row: (
            row[1] == above[0][1] or not any(c and (k, c) in below for k, c in enumerate(row[1]))
        ),
        above[1:],
    )
    ordered = above if len(above) == len(rows) else above[::-1]
    found = max(ordered, key=lambda row: min(_filled(row), usual), default=None)
    if rows and (found is None or _filled(found) < usual - 1):
        first = rows[min(len(above), len(rows) - 1)][0]
        marked = [_uncommented(row, cells) for row in cells.comments if row[0] < first]
        found = next((row for row in marked[::-1] if _filled(row) == usual), found)
    return _uncommented(found, cells) if found and usual > 1 else found


def lines_named(numbers: list[int]) -> str:
    """Such as `lines 1 to 6, 9`."""
    starts = [n for k, n in enumerate(numbers) if not k or numbers[k - 1] != n - 1]
    ends = [n for k, n in enumerate(numbers, 1) if k == len(numbers) or numbers[k] != n + 1]
    spans = [f"{a} to {b}" if a < b else str(a) for a, b in zip(starts, ends, strict=True)]
    return f"line{'s' * (len(numbers) > 1)} {', '.join(spans[:10])}{', …' * (len(spans) > 10)}"


def header_and_rows(cells: Cells, expected: Sequence[str]) -> tuple[Row, list[Row], list[str]]:
    """The header, the rows of data, and a sentence on each kind of line that is neither."""
    rules = [row for row in cells.rows if re.fullmatch(r"[-:=]*--[-:=]*", "".join(row[1]))]
    rows = [row for row in cells.rows if row not in rules] if rules else cells.rows
    header = (
        _by_names(rows, cells, expected)
        or _by_names(cells.comments[::-1], cells, expected)
        or _by_looks(rows, cells)
    )
    line, names = header or (0, [])
    data = [row for row in rows if row[0] > line and row[1] != names]
    # In a column of labels, "# 7" is one more label.
    labelled = cells.delimiter != " " and all(is_text(own[0]) for _, own in data)
    marked = [row for row in cells.comments if row[0] > line]
    kept = [n for n, own in marked if labelled and len(own) == len(names) > 1 and own[-1]]
    if header is None or not (data or kept):
        raise ValueError(f"{cells.source} needs a row of column names, and values below it.")
    above = sorted(row for row in rows + cells.comments + rules if row[0] < line)
    title = f" It begins {' '.join(filter(None, above[0][1]))[:60]!r}." if above else ""
    kinds = [
        ("Skipped above the header", [n for n, _ in above], title),
        ("Skipped as comments, after #", sorted({n for n, _ in marked} - set(kept)), ""),
        ("Skipped as rules", [n for n, _ in rules if n > line], ""),
        ("Skipped as repeats of the header", [n for n, c in rows if n > line and c == names], ""),
        ("Read as data, though their labels begin with #", kept, ""),
    ]
    notes = [f"{kind}: {lines_named(numbers)}.{more}" for kind, numbers, more in kinds if numbers]
    if chosen := set(kept):
        data = sorted(data + [row for row in marked if row[0] in chosen])
    return header, data, notes
