"""A table of numbers whose width is known, with or without a header."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path

import torch
from torch import Tensor

from sbi_semple.files.cells import Cells, Row, is_text
from sbi_semple.files.numbers import read_numbers, readings


def _strip_labels(rows: list[Row], width: int) -> tuple[list[str], list[Row]]:
    """The header and the data, without titles and the row labels that pandas and R write."""
    header: list[str] = []
    while rows and not any(readings(cell) for cell in rows[0][1]) and any(map(is_text, rows[0][1])):
        header, rows = rows[0][1], rows[1:]
    # pandas names unnamed columns 0, 1, 2, …
    if len(rows) > 1 and width > 1 and [c for c in rows[0][1] if c] == list(map(str, range(width))):
        header, rows = rows[0][1], rows[1:]
    while (
        rows
        and all(cells and not cells[-1] for _, cells in rows)
        and len(header) != len(rows[0][1])
    ):
        rows = [(number, cells[:-1]) for number, cells in rows]
    while rows and header and not header[-1] and all(not cells[-1] for _, cells in rows):
        header, rows = header[:-1], [(number, cells[:-1]) for number, cells in rows]
    if header and not header[0]:
        header, rows = header[1:], [(number, cells[1:]) for number, cells in rows]
    return header, rows


def _without_notes(
    header: list[str], rows: list[Row], width: int, labels: Sequence[str]
) -> tuple[list[str], list[Row]]:
    """Drop surplus columns that the labels do not name, or that hold no digit."""
    count = len(rows[0][1])
    if count <= width or any(len(cells) != count for _, cells in rows):
        return header, rows
    if len(header) == count and labels and all(header.count(label) == 1 for label in labels):
        keep = [index for index in range(count) if header[index] in labels]
    else:
        keep = [i for i in range(count) if not all(not c[i] or is_text(c[i]) for _, c in rows)]
    header = [header[index] for index in keep] if len(header) == count else header
    return header, [(line, [cells[index] for index in keep]) for line, cells in rows]


def read_table(
    path: str | PathLike[str], width: int, single: bool = False, labels: Sequence[str] = ()
) -> Tensor:
    """Read a CSV or Excel file as float64 rows of `width` values.

    Args:
        path: The file, with or without a header.
        width: The expected number of columns.
        single: Expect one row, which may also be written as one column.
        labels: The columns' names. A header of exactly these may list them in any order.
    """
    path = Path(path)
    sheet = Cells.read(path)
    header, rows = _strip_labels(sheet.rows, width)
    if not rows:
        raise ValueError(f"{path} holds no numbers. Write one row of {width} values per line.")
    if (single and width > 1 and len(rows) >= width) or (width == 1 and len(rows[0][1]) == 2):
        # One column with decimal commas looks like two columns of whole numbers.
        _, lines = _strip_labels(sheet.unsplit.rows, 1)
        if all(len(cells) == 1 and readings(cells[0]) for _, cells in lines):
            rows = lines
    if single and len(rows) == width + 1 and rows[0][1] == ["0"]:
        raise ValueError(
            f"{path} holds {width + 1} values, not {width}. If the first, 0, is pandas' column "
            "name, write the file with header=False."
        )
    header, rows = _without_notes(header, rows, width, labels)
    # Semicolons between values are what spreadsheets write where the comma marks decimals.
    values = read_numbers(rows, path, sheet.decimal_mark)
    if single and len(values) == width and all(len(row) == 1 for row in values):
        values, rows = [[row[0] for row in values]], rows[:1]
    for (line, _), row in zip(rows, values, strict=True):
        if len(row) != width:
            raise ValueError(
                f"{path}, line {line}: found {len(row)} value(s) where the task needs {width}. "
                "Remove any index column; with decimal commas, separate the values by semicolons."
            )
    if single and len(values) > 1:
        raise ValueError(
            f"{path} holds {len(values)} rows. An observation is one row or one column."
        )
    table = torch.tensor(values, dtype=torch.float64)
    if len(set(labels)) == width and sorted(header) == sorted(labels):
        return table[:, [header.index(label) for label in labels]]
    return table
