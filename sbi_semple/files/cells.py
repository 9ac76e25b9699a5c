"""The cells of a table, however a spreadsheet or a person saved it."""

import codecs
import csv
import io
import re
import zipfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from sbi_semple.files.numbers import plain, readings

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
MISSING = {"", "nan", "-nan", "na", "<na>", "n/a", "#n/a", "null"}
INFINITE = {"inf", "-inf", "+inf", "infinity", "-infinity", "+infinity"}
# Among numbers, these are gaps too: NONMEM's and SAS's, Python's and Julia's. Among words they
# may be words.
ABSENT = {".", "none", "missing"}
NO_NUMBER = MISSING | INFINITE | ABSENT
# As Python's strings, cells take some 15 times the room that they do in a file.
MAX_BYTES = 100_000_000
# The last lines, which are data if any are, tell the separator.
TELLING_LINES = 40

# A line's number, and its cells.
Row = tuple[int, list[str]]


def is_text(cell: str) -> bool:
    """Whether a cell is neither a number, nor the start of one, nor a mark for none."""
    cell = plain(cell)
    return cell.lower() not in MISSING | INFINITE and not re.match(r"[(+-]?[.,]?\d", cell)


def check_bytes(size: int, source: object) -> None:
    """Raise if a table is too large to be read."""
    if size > MAX_BYTES:
        raise ValueError(f"{source} is larger than the limit of {MAX_BYTES // 10**6} MB. Split it.")


def _decoded(content: bytes, source: object) -> str:
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and (start := content[:400]).count(0) > len(start) / 3:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:  # Numbers are ASCII in every code page.
        text = content.decode("cp1252", errors="replace")
    if "\0" in text:
        raise ValueError(f"{source} is not a text file in a known encoding. Save it as UTF-8 CSV.")
    return re.sub(r"(?m)^[ \t]*(```|~~~).*$", "", re.sub(r"\r\n?", "\n", text.rstrip("\x1a")))


def _split(text: str, delimiter: str, source: object) -> list[Row]:
    if delimiter == " ":
        text = re.sub(r"(?m)^ +| +$", "", text)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise ValueError(f"{source}, line {reader.line_num}: {error}. Check its quotes.") from None
    for number, cells in rows if '"' in text else ():
        if (
            any(cell.count("\n") > 1 and cell.count(delimiter) > 1 for cell in cells[-1:])
            and number == rows[-1][0]
        ):
            raise ValueError(f"{source} has a quote that is never closed. Close or remove it.")
    return [row for row in rows if any(map(plain, row[1]))]


def _is_comment(row: Row) -> bool:
    return row[1][0].startswith("#") and bool(re.match(r"#+(\s|$)", row[1][0]))


def _delimiter(text: str) -> str:
    """The first separator that most of the last lines use."""
    if stated := re.match(r'"?sep=(.)"?\n', text):
        return stated[1]
    lines = [line for line in re.sub(r'"[^"]*"', "0", text[-100_000:]).split("\n") if line.strip()]
    lines = ([line for line in lines if not line.startswith("#")] or lines)[-TELLING_LINES:]
    lines = [line for line in lines if re.search(r"\d", line)] or lines
    for mark in ";\t|,":
        if sum(mark in line for line in lines) > len(lines) / 2 or (
            len(lines) <= 2 and mark in "".join(lines[-1:])
        ):
            return mark
    numbers = [line for line in lines if sum(not is_text(part) for part in line.split()) > 1]
    return " " if len(numbers) > len(lines) / 2 else ","


def _written(value: Any) -> str:
    """A workbook's cell as a spreadsheet shows it, but with all its digits."""
    if isinstance(value, bool):
        return str(value).upper()
    return "" if value is None else str(value).strip()


def _sheets(content: bytes, formulas: bool) -> dict[str, tuple[bool, list[Row]]]:
    """Whether each sheet is visible, and its rows that hold anything."""
    import openpyxl

    sheets = {}
    for sheet in openpyxl.load_workbook(
        io.BytesIO(content), True, data_only=not formulas
    ).worksheets:
        sheet.reset_dimensions()
        # A formula that was never calculated has no value, unlike one that gives empty text.
        cells = (
            [_written(c.value) or " " * (c.data_type in ("s", "str")) for c in row]
            for row in sheet.rows
        )
        rows = [row for row in enumerate(cells, 1) if any(row[1])]
        sheets[sheet.title] = sheet.sheet_state == "visible", rows
    return sheets


def _worksheet(content: bytes, source: object) -> tuple[list[Row], list[str]]:
    """The rows of the one visible sheet that holds a table, and a sentence on each other sheet."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            size = sum(member.file_size for member in archive.infolist())
        stated, stored = (_sheets(content, f) if size <= MAX_BYTES else {} for f in (True, False))
    except Exception:
        raise ValueError(
            f"{source} is not a text file or an .xlsx workbook. Save it as CSV."
        ) from None
    check_bytes(size, source)
    filled = [title for title, (visible, rows) in stated.items() if rows and visible]
    hidden = [title for title, (visible, rows) in stated.items() if rows and not visible]
    tables = [t for t in filled if any(readings(c) for _, own in stored[t][1] for c in own)]
    notes = [f"Skipped as hidden: the sheet {title!r}." for title in hidden]
    if len(filled) > 1 and len(tables) == 1:
        notes += [
            f"Skipped, for it has no number: the sheet {t!r}." for t in filled if [t] != tables
        ]
        filled = tables
    if len(filled) > 1:
        raise ValueError(
            f"{source} has several sheets, {filled}. Save the one with the table alone."
        )
    values = dict(stored[filled[0]][1]) if filled else {}
    for line, cells in stated[filled[0]][1] if filled else ():
        for cell, value in zip(cells, values.get(line) or [""] * len(cells), strict=False):
            if cell and not value:
                raise ValueError(
                    f"{source}, line {line}: the formula {cell[:40]!r} was never calculated. Open "
                    "the workbook in a spreadsheet, and save it again."
                )
    width = max(map(len, values.values()), default=0)
    rows = [(n, [c.strip() for c in own] + [""] * (width - len(own))) for n, own in values.items()]
    return [row for row in rows if any(row[1])], notes


@dataclass(frozen=True)
class Cells:
    """The rows of a table that hold anything, with each cell as it is written.

    Attributes:
        source: What messages call it.
        text: What they were split from, by the `delimiter`; empty for a workbook.
        comments: The rows that begin with `#`, which are not among `rows`.
        notes: Sentences on anything else that was left out.
    """

    rows: list[Row]
    source: object
    text: str = ""
    delimiter: str = ""
    comments: list[Row] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @classmethod
    def read(cls, path: Path) -> "Cells":
        if not path.is_file():
            raise ValueError(f"There is no file {path}. Check its name and its folder.")
        check_bytes(path.stat().st_size, path)
        return cls.of(path.read_bytes(), path)

    @classmethod
    def of(cls, content: bytes, source: object) -> "Cells":
        if content.startswith(b"PK\x03\x04"):
            rows, notes = _worksheet(content, source)
            return cls(rows, source, notes=notes)
        text = _decoded(content, source)
        delimiter = _delimiter(folded := plain(f".{text}.")[1:-1])
        if delimiter == " " or (delimiter in folded and delimiter not in text):
            text = folded  # Its separators are wide or unbreakable ones.
        return cls._split(re.sub(r'^"?sep=."?(?=\n)', "", text), delimiter, source)

    @classmethod
    def _split(cls, text: str, delimiter: str, source: object) -> "Cells":
        rows = _split(text, delimiter, source)
        comments = list(filter(_is_comment, rows))
        rows = [row for row in rows if not _is_comment(row)] if comments else rows
        return cls(rows, source, text, delimiter, comments)

    @property
    def unsplit(self) -> "Cells":
        """The table if commas separate nothing."""
        return self._split(self.text, ";", self.source) if self.delimiter == "," else self

    @property
    def decimal_mark(self) -> str | None:
        """Semicolons between values are what spreadsheets write where the comma marks decimals."""
        return "," if self.delimiter == ";" else None
