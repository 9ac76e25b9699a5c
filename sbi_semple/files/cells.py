"""The cells of a table, however a spreadsheet or a person saved it."""

import codecs
import csv
import io
import re
import unicodedata
import zipfile
from dataclasses import dataclass
from pathlib import Path

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
MISSING = {"", "nan", "-nan", "na", "<na>", "n/a", "#n/a", "null"}
INFINITE = {"inf", "-inf", "+inf", "infinity", "-infinity"}
# As Python's strings, cells take some 15 times the room that they do in a file.
MAX_BYTES = 100_000_000
# The last lines, which are data if any are, tell the separator.
TELLING_LINES = 40

# A line's number, and its cells.
Row = tuple[int, list[str]]


def is_text(cell: str) -> bool:
    """Whether a cell is neither a number, nor the start of one, nor a mark for none."""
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
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).replace("\N{MINUS SIGN}", "-")
        text = re.sub("[\u200b\u200e\u200f\ufeff]", "", text)
        # Only digits, signs and spaces are folded: a superscript must not turn into a digit.
        wide = "[\uff01-\uff5e\u3000\xa0\u2009\u202f]"
        text = re.sub(wide, lambda match: unicodedata.normalize("NFKC", match[0]), text)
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
    return [row for row in rows if any(row[1]) and not re.match(r"#(\s|$)", row[1][0])]


def _delimiter(text: str) -> str:
    """The first separator that most of the last lines use."""
    if stated := re.match(r'"?sep=(.)"?\n', text):
        return stated[1]
    lines = [line for line in re.sub(r'"[^"]*"', "0", text[-100_000:]).split("\n") if line.strip()]
    lines = [line for line in lines if not line.startswith("#")][-TELLING_LINES:]
    lines = [line for line in lines if re.search(r"\d", line)] or lines
    for mark in ";\t|,":
        if sum(mark in line for line in lines) > len(lines) / 2 or (
            len(lines) <= 2 and mark in "".join(lines[-1:])
        ):
            return mark
    numbers = [line for line in lines if sum(not is_text(part) for part in line.split()) > 1]
    return " " if len(numbers) > len(lines) / 2 else ","


def _worksheet(content: bytes, source: object) -> list[Row]:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            size = sum(member.file_size for member in archive.infolist())
        book = size <= MAX_BYTES and openpyxl.load_workbook(
            io.BytesIO(content), True, data_only=True
        )
        sheets = {}
        for sheet in book.worksheets if book else ():
            sheet.reset_dimensions()
            cells = ([str("" if v is None else v).strip() for v in row] for row in sheet.values)
            sheets[sheet.title] = [row for row in enumerate(cells, 1) if any(row[1])]
    except Exception:
        raise ValueError(
            f"{source} is not a text file or an .xlsx workbook. Save it as CSV."
        ) from None
    check_bytes(size, source)
    if len(filled := [title for title, rows in sheets.items() if rows]) > 1:
        raise ValueError(
            f"{source} has several sheets, {filled}. Save the one with the table alone."
        )
    rows = sheets[filled[0]] if filled else []
    width = max((len(cells) for _, cells in rows), default=0)
    return [(number, cells + [""] * (width - len(cells))) for number, cells in rows]


@dataclass(frozen=True)
class Cells:
    """The rows of a table that hold anything.

    Attributes:
        source: What messages call it.
        text: What they were split from, by the `delimiter`; empty for a workbook.
    """

    rows: list[Row]
    source: object
    text: str = ""
    delimiter: str = ""

    @classmethod
    def read(cls, path: Path) -> "Cells":
        if not path.is_file():
            raise ValueError(f"There is no file {path}. Check its name and its folder.")
        check_bytes(path.stat().st_size, path)
        return cls.of(path.read_bytes(), path)

    @classmethod
    def of(cls, content: bytes, source: object) -> "Cells":
        if content.startswith(b"PK\x03\x04"):
            return cls(_worksheet(content, source), source)
        delimiter = _delimiter(text := _decoded(content, source))
        text = re.sub(r'^"?sep=."?(?=\n)', "", text)
        return cls(_split(text, delimiter, source), source, text, delimiter)

    @property
    def unsplit(self) -> list[Row]:
        """The rows if commas separate nothing."""
        return _split(self.text, ";", self.source) if self.delimiter == "," else self.rows

    @property
    def decimal_mark(self) -> str | None:
        """Semicolons between values are what spreadsheets write where the comma marks decimals."""
        return "," if self.delimiter == ";" else None
