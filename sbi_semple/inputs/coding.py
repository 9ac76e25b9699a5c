"""The types of conditions, and the float64 numbers that stand for them without losing a digit."""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbi_semple.inputs.arrays import EXACT_INTEGERS, as_tensor, check_finite, filled
from sbi_semple.inputs.labels import Labelled, read_labelled
from sbi_semple.inputs.tables import Named, columns_of, paired
from sbi_semple.inputs.text import is_number

CONDITIONS = "conditions"
SECOND = 10**9


def _text(column: Any, name: str, numbers: bool) -> np.ndarray | None:
    """A column as text, if it holds any; but not if that is all `numbers`."""
    if (
        isinstance(column, Tensor)
        or getattr(getattr(column, "dtype", None), "kind", "O") not in "OUT"
    ):
        return None
    try:
        cells = np.array(column.to_numpy() if hasattr(column, "to_numpy") else column, object)
    except (ValueError, TypeError, RuntimeError):
        return None
    texts = {cell for cell in cells.flat if isinstance(cell, str)}
    if not texts or (numbers and all(map(is_number, texts))):
        return None
    for row, cell in enumerate(cells.flat):
        if not isinstance(cell, str):
            raise ValueError(
                f"{_condition(name)} holds text, but {cell!r} in row {row}. Conditions must be "
                "known, and a column of one type: write it as text, or leave that trial out."
            )
    return cells.astype(str)


def _condition(name: str) -> str:
    return f"The condition {name!r}" if name else CONDITIONS


def _typed(column: Any, name: str = "", numbers: bool = True) -> np.ndarray:
    """A column as text, booleans, int64, times, float32 or float64."""
    if (text := _text(column, name, numbers)) is not None:
        return text
    if isinstance(column, Tensor) and not column.is_floating_point() and not column.is_complex():
        column = column.cpu().numpy()
    if getattr(getattr(column, "dtype", None), "tz", None) is not None:
        column = column.to_numpy("datetime64[ns]")
    array = np.asarray(None)
    if not isinstance(column, Tensor) and filled(column) is column:
        try:
            array = np.asarray(column)
            array = _from_objects(array) if array.dtype == object else array
        except (ValueError, TypeError, RuntimeError):
            array = np.asarray(None)
    if array.dtype.kind in "iu" and (not array.size or array.max() < 2**63):
        return array.astype(np.int64)
    if array.dtype.kind in "bMm":
        return array
    values = as_tensor(column, CONDITIONS).numpy()
    narrow = str(getattr(column, "dtype", "")).lower().endswith(("float32", "float16"))
    return values.astype(np.float32) if narrow else values


def _from_objects(array: np.ndarray) -> np.ndarray:
    items = array.ravel().tolist()
    if items and all(isinstance(item, datetime.date) for item in items):
        return np.array(list(map(_instant, items))).reshape(array.shape)
    if items and all(isinstance(item, datetime.timedelta) for item in items):
        return np.array(items, "timedelta64[us]").reshape(array.shape)
    return np.array(items).reshape(array.shape)


def _instant(time: Any) -> np.datetime64:
    if getattr(time, "tzinfo", None) is not None:
        time = time.astimezone(datetime.UTC).replace(tzinfo=None)
    return time.to_datetime64() if hasattr(time, "to_datetime64") else np.datetime64(time)


def _columns(conditions: Any, by_name: bool) -> dict[str, np.ndarray]:
    """Typed columns by name. Conditions without names are one entry, `""`."""
    if isinstance(conditions, list | tuple) and conditions and columns_of(conditions[0]):
        rows = [columns_of(row) or {} for row in conditions]
        conditions = {name: [row.get(name) for row in rows] for name in rows[0]}
    columns = columns_of(paired(conditions, conditions, "A column of conditions", "the first"))
    if columns is None or (hasattr(conditions, "iloc") and not _has_text(columns)):
        return {"": _typed(conditions)}
    return {str(name): _typed(column, str(name), not by_name) for name, column in columns.items()}


def _has_text(columns: Any) -> bool:
    return any(isinstance(name, str | tuple) for name in columns)


def _counts(column: np.ndarray) -> np.ndarray:
    """Times as nanoseconds, and anything else as it is."""
    if column.dtype.kind not in "Mm":
        return column
    if np.isnat(column).any():
        raise ValueError("conditions holds NaT. Conditions must be known: leave those trials out.")
    nanoseconds = column.astype(f"{column.dtype.kind}8[ns]")
    if (nanoseconds.astype(column.dtype) != column).any():
        raise ValueError(
            "conditions holds a time outside the years 1678 to 2261, or a longer span. Pass it as "
            "a number, such as days since the first."
        )
    return nanoseconds.astype(np.int64)


@dataclass(frozen=True)
class Coding:
    """Each column's NumPy type, and what is subtracted from it so that float64 holds it exactly.

    Attributes:
        levels: For a column of text, the words that 0, 1, 2 and so on stand for.
        by_name: Whether a simulator gets a dict of the columns.
    """

    kinds: dict[str, str]
    origins: dict[str, int]
    levels: dict[str, tuple[str, ...]] = field(default_factory=dict)
    by_name: bool = False

    @classmethod
    def of(cls, tables: Sequence[Any]) -> "Coding":
        """One that suits all these sets of conditions."""
        by_name = isinstance(tables[0], Named)
        each, kinds, origins, levels = [_columns(table, by_name) for table in tables], {}, {}, {}
        for name in each[0]:
            parts = [columns[name] for columns in each if name in columns]
            if any(part.dtype.kind == "U" for part in parts):
                words = {word for part in parts for word in part.astype(str).ravel().tolist()}
                kinds[name], levels[name] = "U", tuple(sorted(words))
                continue
            kinds[name] = str(np.result_type(*parts))
            counts = np.concatenate([_counts(part).ravel() for part in parts])
            if counts.dtype.kind == "i" and counts.size and abs(counts).max() > EXACT_INTEGERS:
                origins[name] = int(counts.min())
        # No one array holds both text and numbers.
        return cls(kinds, origins, levels, by_name or (bool(levels) and len(kinds) > 1))

    @property
    def _lone(self) -> str | None:
        return next(iter(self.kinds)) if len(self.kinds) == 1 else None

    def admitting(self, conditions: Any) -> "Coding":
        """This coding with any further words of these conditions, and types that round none."""
        kinds, levels = dict(self.kinds), dict(self.levels)
        for name, column in _columns(conditions, self.by_name).items():
            for own in [name] if name in kinds else kinds if not name or self._lone else ():
                kind = self._kind(own)
                if own in levels:
                    levels[own] += tuple(sorted(set(column.astype(str).flat) - set(levels[own])))
                elif column.dtype.kind in {"b": "if", "i": "f", "M": "M", "m": "m"}.get(kind, ""):
                    with np.errstate(invalid="ignore"):
                        if (column.astype(kinds[own]) != column).any():
                            kinds[own] = str(np.result_type(kinds[own], column.dtype))
        return replace(self, kinds=kinds, levels=levels)

    def encode(self, conditions: Any) -> Labelled:
        """Conditions in any container, as numbers."""
        if hasattr(conditions, "iloc") and set(self.kinds) == set(getattr(conditions, "index", ())):
            conditions = dict(conditions)  # A series that is one trial.
        numbers = {}
        for name, column in _columns(conditions, self.by_name).items():
            own = name if name in self.kinds else self._lone
            if own is not None and (column.dtype.kind in "Mm") != (self._kind(own) in "Mm"):
                raise ValueError(
                    f"conditions are {column.dtype}, but those of the simulations were "
                    f"{self.kinds[own]}. Pass the same type."
                )
            if own is None and not name and self.origins:
                raise ValueError(f"Name the columns of conditions: {list(self.kinds)}.")
            if own in self.levels or column.dtype.kind == "U":
                column = self._codes(own or name, column)
            origin = self.origins.get(own or "", 0)
            numbers[name] = _counts(column) - origin if origin else _counts(column)
        numbers = {name: np.asarray(part, float) for name, part in numbers.items()}
        for name, part in numbers.items():
            remedy = "Conditions must be known: leave those trials out."
            check_finite(torch.from_numpy(part), _condition(name), remedy)
        return read_labelled(numbers.get("", numbers), CONDITIONS, batch=True)

    def _codes(self, name: str, column: np.ndarray) -> np.ndarray:
        codes = {word: code for code, word in enumerate(self.levels.get(name, ()))}
        if unknown := sorted(set(words := column.astype(str).ravel().tolist()) - set(codes)):
            raise ValueError(
                f"{_condition(name)} has the level {unknown[0]!r}, at which nothing was "
                f"simulated; the simulations have {list(codes) or 'numbers'}. Spell it as they do, "
                "or simulate at it."
            )
        return np.array([codes[word] for word in words]).reshape(column.shape)

    def _kind(self, name: str) -> str:
        return np.dtype(self.kinds[name]).kind

    def _restored(self, name: str, numbers: np.ndarray) -> np.ndarray:
        if name in self.levels:
            return np.array(self.levels[name])[numbers.round().astype(int)]
        if (kind := self._kind(name)) == "f":
            return numbers.astype(self.kinds[name])
        counts = np.asarray(numbers.round().astype(np.int64) + self.origins.get(name, 0))
        return (counts.astype(f"{kind}8[ns]") if kind in "Mm" else counts).astype(self.kinds[name])

    def restored(self, name: str, numbers: np.ndarray) -> np.ndarray:
        """One column of the conditions in its own type, if it is known by this name or alone."""
        own = next((k for k in (name, name.rpartition("[")[0]) if k in self.kinds), self._lone)
        return numbers if own is None else self._restored(own, numbers)

    def columns(self, numbers: np.ndarray, names: Sequence[str]) -> dict[str, np.ndarray]:
        """The conditions behind `numbers`, each column in its own type."""
        owners = [name if name in self.kinds else name.rpartition("[")[0] for name in names]
        return {
            name: self._restored(
                name,
                numbers[..., owners.index(name) if name in names else np.array(owners) == name],
            )
            for name in dict.fromkeys(owners)
        }

    def decode(self, numbers: np.ndarray, names: Sequence[str] | None) -> np.ndarray:
        """The conditions behind `numbers`, as one array of the type that holds all their columns.

        Beside columns of other types, a time becomes seconds since 1970.
        """
        if (lone := self._lone) is not None:
            return self._restored(lone, numbers)
        owners = [name if name in self.kinds else name.rpartition("[")[0] for name in names or ()]
        parts = [self._restored(name, numbers[..., k]) for k, name in enumerate(owners)]
        if len({part.dtype.kind for part in parts}) > 1:
            parts = [_counts(p) / SECOND if p.dtype.kind in "Mm" else p for p in parts]
        return np.stack(parts, -1)
