"""Users' tables on disk: CSV in its many dialects, and Excel workbooks."""

from sbi_semple.files.cells import INFINITE, MAX_BYTES, Cells
from sbi_semple.files.columns import ROW_NAMES, TRUTHS, Columns
from sbi_semple.files.header import lines_named
from sbi_semple.files.matrix import read_table
from sbi_semple.files.names import folded, named_like, nearest
from sbi_semple.files.numbers import plain
from sbi_semple.files.written import PLAIN_NUMBER, Written

__all__ = [
    "PLAIN_NUMBER",
    "INFINITE",
    "MAX_BYTES",
    "ROW_NAMES",
    "TRUTHS",
    "Cells",
    "Columns",
    "Written",
    "folded",
    "lines_named",
    "named_like",
    "nearest",
    "plain",
    "read_table",
]
