"""What the user calls the rows of one observation, such as their years. Only pictures use it."""

from typing import Any

import numpy as np

from sbi_semple.inputs.layout import Layout
from sbi_semple.inputs.tables import columns_of, marks_of

# By the name of a column or an index, a number or a text for each row.
RowNames = dict[str, list[Any]]


def _cells(column: Any, count: int) -> list[Any] | None:
    """Distinct numbers in order, or texts, among which a date is in ISO form; or else None."""
    if getattr(getattr(column, "dtype", None), "tz", None) is not None:
        column = column.to_numpy("datetime64[s]")
    if np.ndim(column) != 1 or len(cells := np.asarray(column)) != count:
        return None
    if cells.dtype.kind in "iufM" and not ((cells[1:] > cells[:-1]).all()):
        return None
    labels = cells.astype(float if cells.dtype.kind in "iuf" else str).tolist()
    return labels if len(set(labels)) == count else None


def row_names(layout: Layout, given: Any) -> RowNames:
    """An index that is more than positions, or else the first unsimulated column that could be."""
    if layout.packed or layout.listed or not layout.shape:
        return {}
    if layout.columns and len(layout.shape) == 1:
        return {}
    candidates = dict[str, Any]()
    index: Any = getattr(given, "index", None)
    if (marks := marks_of(index)) is not None:
        if any(
            known and marks != known and set(marks) == set(known) for known in layout.index or ()
        ):
            return {}  # Its rows were put in the order of the simulations'.
        if index.name is not None or marks != tuple(range(len(marks))):
            candidates[str(index.name or "index")] = index
    columns = (columns_of(given) or {}) if layout.columns else {}
    candidates |= {
        str(k): own for k, own in columns.items() if str(k) not in (layout.columns or ())
    }
    for name, column in candidates.items():
        if cells := _cells(column, layout.shape[0]):
            return {name: cells}
    return {}
