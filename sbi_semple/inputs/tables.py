"""What the containers of a table have in common: named columns, and labelled rows."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any

import numpy as np

from sbi_semple.inputs.warning import warn

# Text, a float for a number or a time, or an integer for one of pandas' unnamed positions.
Marks = tuple[str | float | int, ...]

POSITIONS_REMEDY = (
    "If the index tells which is which, call .sort_index(); if the order is right as it stands, "
    "call .reset_index(drop=True)."
)


def fields_of(value: Any) -> Mapping[Any, Any] | None:
    """The entries of a dict, a named tuple or a record; None for anything else."""
    if isinstance(value, Mapping):
        return value
    if isinstance(value, tuple) and hasattr(value, "_asdict"):
        return value._asdict()
    names = getattr(getattr(value, "dtype", None), "names", None)
    return {name: value[name] for name in names} if names else None


def columns_of(value: Any) -> Mapping[Any, Any] | None:
    """Those entries, or the columns of a frame."""
    if hasattr(type(value), "collect"):
        raise TypeError(f"A {type(value).__name__} holds no data yet. Call .collect() first.")
    if hasattr(value, "columns"):
        names_of(value.columns, "The table")
        return {name: value[name] for name in value.columns}
    return fields_of(value)


def names_of(labels: Iterable[Any], what: str) -> tuple[str, ...] | None:
    """Labels count as names if any is text; numbers alone are marks."""
    labels = list(labels)
    if not any(isinstance(label, str | tuple) for label in labels):
        return None
    names = tuple(map(str, labels))
    if repeated := next((name for name, count in Counter(names).items() if count > 1), None):
        raise ValueError(f"{what} repeats a label, {repeated!r}. Give each column its own.")
    return names


def _mark(label: Any) -> str | float:
    if isinstance(label, Real):
        return float(label)
    return float(label.value) if isinstance(getattr(label, "value", ""), int) else str(label)


def marks_of(index: Any) -> Marks | None:
    """The labels of a pandas index."""
    if not hasattr(index, "is_unique"):
        return None
    labels = index.tolist()
    if index.name is None and all(isinstance(label, Integral) for label in labels):
        return tuple(map(int, labels))
    return tuple(map(_mark, labels))


def _are_positions(marks: Marks) -> bool:
    return all(type(mark) is int for mark in marks) and set(marks) == set(range(len(marks)))


def _order(marks: Marks, known: Marks, what: str, other: str) -> list[int] | None:
    """Where each of `known` is among the same labels in another order; None if nothing differs."""
    if marks == known or len(marks) != len(known):
        return None
    if set(marks) != set(known):
        if all(isinstance(mark, str) for mark in (*marks, *known)):
            raise ValueError(
                f"{what} has the row labels {sorted(set(marks) - set(known), key=str)[:5]}, where "
                f"{other} has {sorted(set(known) - set(marks), key=str)[:5]}. Give both the same "
                "index, or call .reset_index(drop=True) to match rows by their order."
            )
        return None
    if len(set(marks)) < len(marks):
        raise ValueError(
            f"{what} and {other} list their rows in different orders, and repeat labels in the "
            "index. Put both in one order, or give each row a label of its own."
        )
    places = {mark: place for place, mark in enumerate(marks)}
    return [places[mark] for mark in known]


def order_like(marks: Marks | None, known: Marks | None, what: str) -> list[int] | None:
    """The order that aligns an axis of one simulation with that of the others, if it needs any."""
    if marks is None or known is None:
        return None
    order = _order(marks, known, what, "the first simulation")
    if order is not None and _are_positions(marks) and _are_positions(known):
        # Sorting values and counting them both shuffle such an index, with opposite meanings.
        warn(
            f"{what} has its index in another order than the first simulation, and was matched by "
            f"position. {POSITIONS_REMEDY}"
        )
        return None
    return order


def order_beside(rows: Any, known: Any, what: str, other: str) -> list[int] | None:
    """The order that pairs the rows of one pandas object with those of another, if it needs any."""
    marks, wanted = (marks_of(getattr(each, "index", None)) for each in (rows, known))
    if marks is None or wanted is None:
        return None
    order = _order(marks, wanted, what, other)
    counted = tuple(range(len(marks)))
    if order is not None and _are_positions(marks) and counted in (marks, wanted):
        raise ValueError(
            f"{what} and {other} have the same index in different orders, so their rows may not "
            f"belong together. {POSITIONS_REMEDY}"
        )
    return order


def _labelled_part(value: Any) -> Any:
    parts = [value] if (fields := fields_of(value)) is None else fields.values()
    return next((part for part in parts if hasattr(part, "iloc")), None)


def paired(rows: Any, known: Any, what: str, other: str) -> Any:
    """A frame, a series or a dict of series, with its rows in the order of those of `known`."""
    model = _labelled_part(known)
    if model is None or _labelled_part(rows) is None or isinstance(rows, Named):
        return rows
    if (fields := fields_of(rows)) is not None:
        return {key: paired(part, model, what, other) for key, part in fields.items()}
    order = order_beside(rows, model, what, other)
    return rows if order is None else rows.iloc[order]


def only(value: Any, known: Sequence[str] | None) -> Any:
    """A table without the columns that go beyond those `known`, provided that it has them all."""
    if isinstance(value, list):
        return [only(item, known) for item in value] if value and columns_of(value[0]) else value
    if known is None or (columns := columns_of(value)) is None:
        return value
    kept = [name for name in columns if str(name) in known]
    if len(kept) != len(known) or len(kept) == len(columns):
        return value
    return value[kept] if hasattr(value, "columns") else {name: columns[name] for name in kept}


class Named(dict[str, Any]):
    """Columns that the user picked by name. A simulator gets them by name too."""


def column_of(table: Any, name: str, what: str) -> Any:
    """One column of a table, or an error that names the nearest."""
    if (columns := columns_of(table)) is None:
        raise TypeError(
            f"{what} names the column {name!r}, but the data have no named columns. Pass a data "
            "frame or a dict of columns."
        )
    if name not in columns:
        known = list(map(str, columns))
        nearest = get_close_matches(str(name), known, 1)
        raise ValueError(
            f"{what} names the column {name!r}, which the table lacks. It has {known}."
            + "".join(f" Did you mean {each!r}?" for each in nearest)
        )
    return columns[name]


def without(table: Any, names: Sequence[str]) -> Any:
    """A table without these columns."""
    kept = [name for name in columns_of(table) or () if name not in names]
    if not kept:
        raise ValueError(f"The table has only the columns {list(names)}. Add the outcomes.")
    return table[kept] if hasattr(table, "columns") else {name: table[name] for name in kept}


def separate(x: Any, conditions: Any) -> tuple[Any, Any]:
    """Data and their conditions, which may be given as names of the data's columns."""
    names = [conditions] if isinstance(conditions, str) else conditions
    if not isinstance(names, list | tuple) or not names or {type(n) for n in names} != {str}:
        return x, conditions
    columns = columns_of(x)
    if not isinstance(conditions, str) and not set(names) & set(columns or ()):
        first = x if columns is None else next(iter(columns.values()), ())
        # Text with an entry for each row is a condition itself.
        if hasattr(first, "__len__") and len(first) == len(names):
            return x, conditions
    names_of(names, "conditions")
    known = Named({name: column_of(x, name, "conditions") for name in names})
    return without(x, names), known


def rows_of(table: Any, rows: list[int]) -> Any:
    """Some rows of a table or an array, by position."""
    if hasattr(table, "iloc"):
        return table.iloc[rows].reset_index(drop=True)
    if isinstance(table, Mapping):
        taken = {name: rows_of(column, rows) for name, column in table.items()}
        return Named(taken) if isinstance(table, Named) else taken
    return [table[row] for row in rows] if isinstance(table, list | tuple) else table[rows]


def grouped_rows(keys: Any, name: str) -> dict[Any, list[int]]:
    """The rows that have each key, with the keys in sorted order."""
    groups = dict[Any, list[int]]()
    for row, key in enumerate(
        keys.to_list() if hasattr(keys, "to_list") else np.asarray(keys).tolist()
    ):
        if key is None or type(key).__name__ in ("NAType", "NaTType") or key != key:
            raise ValueError(
                f"The column {name!r} is empty in row {row}. Fill it, or drop the row."
            )
        groups.setdefault(key, []).append(row)
    order = sorted(groups, key=lambda key: (isinstance(key, str), key))
    return {key if isinstance(key, str | int | float) else str(key): groups[key] for key in order}
