"""Users' tables on disk: CSV in its many dialects, and Excel workbooks."""

from sbi_semple.files.cells import MAX_BYTES, Cells
from sbi_semple.files.columns import Columns, folded, nearest
from sbi_semple.files.matrix import read_table

__all__ = ["MAX_BYTES", "Cells", "Columns", "folded", "nearest", "read_table"]
