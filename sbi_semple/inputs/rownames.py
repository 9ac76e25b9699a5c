"""What the user calls the rows of one observation, such as their years. Only pictures use it."""

from contextlib import suppress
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
    """Those of a named index, of a column that is not simulated, or else of an unnamed index."""
    if layout.packed or layout.listed or not layout.shape:
        return {}
    if layout.columns and len(layout.shape) == 1:
        return {}
    index: Any = getattr(given, "index", None)
    marks, known = marks_of(index) or (), filter(None, layout.index or ())
    if any(marks != own and set(marks) == set(own) for own in known):
        return {}  # Its rows were put in the order of the simulations'.
    columns = (columns_of(given) or {}) if layout.columns else {}
    candidates = [
        (str(k), own) for k, own in columns.items() if str(k) not in (layout.columns or ())
    ]
    if marks and index.name is not None:
        candidates.insert(0, (str(index.name), index))
    elif marks != tuple(range(len(marks))):
        candidates.append(("index", index))
    for name, column in candidates:
        with suppress(ValueError, TypeError, RuntimeError):  # An ignored column may hold anything.
            if cells := _cells(column, layout.shape[0]):
                return {name: cells}
    return {}
