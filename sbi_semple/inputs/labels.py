"""Labelled data: frames, series, dicts and records, read as numbers and matched by label."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbi_semple.inputs.arrays import as_tensor, finite
from sbi_semple.inputs.tables import (
    Marks,
    columns_of,
    fields_of,
    marks_of,
    names_of,
    only,
    order_like,
    paired,
)
from sbi_semple.inputs.text import spelled
from sbi_semple.inputs.times import Units, as_times, factor_between

# The marks of the last axis but one, and of the last where that has no names.
Index = tuple[Marks | None, Marks | None]


def unit_of(units: Units, name: str) -> str | None:
    """That of a column. A lone column may have a name on one side only."""
    lone = next(iter(units.values())) if not name and len(units) == 1 else None
    return units.get(name) or units.get(name.partition("[")[0]) or units.get("") or lone


@dataclass(frozen=True)
class Labelled:
    """Float64 values, the names along their last axis, and any other labels of a simulation.

    Attributes:
        words: Those whose tokens may be among the values.
        listed: Whether each row came as an array of its own, and so could have been longer.
        units: Those of any columns of durations or dates.
    """

    values: Tensor
    names: tuple[str, ...] | None = None
    index: Index | None = None
    words: frozenset[str] = frozenset()
    listed: bool = False
    units: Units = field(default_factory=dict)

    def _factors(self, units: Units, what: str) -> Tensor:
        """For each name, what converts its values to these units."""
        factors = []
        for name in self.names or ("",):
            own, known = unit_of(self.units, name), unit_of(units, name)
            where = f"The column {name!r} of {what}" if name else what
            factors.append(factor_between(own, known, where) if own and known else 1.0)
        return self.values.new_tensor(factors if self.names else factors[0])

    def in_units(self, units: Units, what: str) -> "Labelled":
        """With its durations and dates counted as other simulations count them."""
        if not self.units or not units or self.units == units:
            return self
        return replace(self, values=self.values * self._factors(units, what), units=units)

    def ordered(
        self, known: tuple[str, ...] | None, what: str, index: Index | None = None
    ) -> Tensor:
        """The values with their labels in the order of the known ones. Others go by position."""
        values = self.values
        for axis, marks, wanted in zip((-2, -1), self.index or (), index or (), strict=False):
            if (order := order_like(marks, wanted, what)) is not None:
                values = values.index_select(axis, torch.tensor(order, device=values.device))
        if self.names is None or known is None or self.names == known:
            return values
        if sorted(self.names) != sorted(known):
            unknown = [name for name in self.names if name not in known]
            missing = [name for name in known if name not in self.names]
            raise ValueError(
                f"{what} has the unknown labels {unknown} and lacks {missing}; the simulations "
                f"have {list(known)}. Pass the same columns."
            )
        return values[..., [self.names.index(name) for name in known]]

    def holding(self, values: Tensor) -> "Labelled":
        """Other values under these labels."""
        return replace(self, values=values)


@dataclass(frozen=True)
class Ragged(Labelled):
    """Simulations of unequal lengths. The values are only their lengths and sums.

    Attributes:
        arrays: Each one's items, with `names` along their last axis; None for a failed run.
    """

    arrays: tuple[Tensor | None, ...] = ()

    @classmethod
    def of(cls, x: Labelled) -> "Ragged":
        """A batch in this form."""
        if isinstance(x, Ragged):
            return x
        arrays = [row if row.ndim else None for row in x.values]
        return replace(cls.listing(arrays, x.names, x.words), units=x.units)

    @classmethod
    def listing(
        cls, arrays: Sequence[Tensor | None], names: tuple[str, ...] | None, words: frozenset[str]
    ) -> "Ragged":
        arrays = [a if a is None or not a.numel() or finite(a).any() else None for a in arrays]
        shapes = {tuple(a.shape[1:]) for a in arrays if a is not None and len(a)}
        if len(shapes) > 1:
            raise ValueError(
                f"The simulations' items have different shapes: {sorted(shapes)}. Only the first "
                "axis may vary."
            )
        shape = shapes.pop() if shapes else (len(names),) if names else ()
        arrays = [a if a is None else a.reshape(len(a), *shape).clone() for a in arrays]
        figures = [[math.nan] * 2 if a is None else [len(a), float(a.sum())] for a in arrays]
        values = torch.tensor(figures, dtype=torch.float64)
        return cls(values, names, None, words, True, arrays=tuple(arrays))

    def in_units(self, units: Units, what: str) -> "Ragged":
        if not self.units or not units or self.units == units:
            return self
        factors = self._factors(units, what)
        arrays = [a if a is None else a * factors for a in self.each(self.names, what)]
        return replace(self.listing(arrays, self.names, self.words), units=units)

    @property
    def item_shape(self) -> tuple[int, ...]:
        return next((tuple(a.shape[1:]) for a in self.arrays if a is not None), ())

    def each(self, known: tuple[str, ...] | None, what: str) -> list[Tensor | None]:
        """The arrays, with their names in the order of the known ones."""
        arrays = self.arrays[: len(self.values)]
        return [a if a is None else Labelled(a, self.names).ordered(known, what) for a in arrays]


def join_ragged(parts: Sequence[Labelled], what: str) -> Ragged:
    """Batches one after another."""
    names = next((part.names for part in parts if part.names), None)
    units = _first_units(parts)
    each = (Ragged.of(part.in_units(units, what)).each(names, what) for part in parts)
    arrays = [array for own in each for array in own]
    return replace(Ragged.listing(arrays, names, words_of(parts)), units=units)


def _first_units(parts: Sequence[Labelled]) -> Units:
    return next((part.units for part in parts if part.units), {})


def words_of(parts: Sequence[Labelled]) -> frozenset[str]:
    return frozenset[str]().union(*(part.words for part in parts))


def _read(value: Any, what: str, text: bool) -> Labelled:
    if (times := as_times(value)) is not None:
        return Labelled(as_tensor(times, what), units={"": str(times.dtype)})
    columns = columns_of(value) if hasattr(value, "columns") else None
    if columns and any(as_times(column) is not None for column in columns.values()):
        return _from_fields(columns, what, True, text)
    values, words = spelled(value, what) if text else (as_tensor(value, what), frozenset())
    return Labelled(values, words=words)


def _are_arrays(value: Any) -> bool:
    """Whether this lists arrays that differ in length, or are empty."""
    if not isinstance(value, list | tuple) and str(getattr(value, "dtype", "")) != "object":
        return False
    if isinstance(value, np.ndarray) and value.ndim != 1:
        return False
    sized = [v for v in value if isinstance(v, list | tuple) or getattr(v, "ndim", 0) > 0]
    lengths = set(map(len, sized))
    return len(lengths) > 1 or 0 in lengths


def _from_fields(fields: Mapping[Any, Any], what: str, batch: bool, text: bool) -> Labelled:
    if batch and fields and all(map(_are_arrays, fields.values())):
        rows = [dict(zip(fields, row, strict=True)) for row in zip(*fields.values(), strict=True)]
        return read_labelled(rows, what, batch, text)
    lead = next((part for part in fields.values() if hasattr(part, "iloc")), None)
    if lead is not None and len({np.shape(part) for part in fields.values()}) == 1:
        fields = paired(fields, lead, f"An entry of {what}", "its first")
        index = None if batch or lead.ndim > 1 else (marks_of(lead.index), None)
    else:
        index = None
    read = {
        str(key): _read(math.nan if part is None else part, f"{what}[{key!r}]", text)
        for key, part in fields.items()
    }
    parts, words = {key: part.values for key, part in read.items()}, words_of([*read.values()])
    units = {key: part.units[""] for key, part in read.items() if "" in part.units}
    if len({part.shape for part in parts.values()}) == 1:
        values = torch.stack(list(parts.values()), -1)
        return Labelled(values, tuple(parts), index, words, units=units)
    lengths = {part.shape[:1] if batch else () for part in parts.values()}
    if len(lengths) != 1:
        shapes = {key: tuple(part.shape) for key, part in parts.items()}
        raise ValueError(f"{what} has the shapes {shapes}. Give each entry one row per simulation.")
    flat = [part.reshape(*next(iter(lengths)), -1) for part in parts.values()]
    names = [
        key if part.shape[-1] == 1 else f"{key}[{place}]"
        for key, part in zip(parts, flat, strict=True)
        for place in range(part.shape[-1])
    ]
    return Labelled(torch.cat(flat, -1), tuple(names), None, words, units=units)


def read_labelled(value: Any, what: str, batch: bool, text: bool = False) -> Labelled:
    """Read one simulation, or a `batch` of them along the first axis. None is a failed run.

    Words are refused unless they may be `text`.
    """
    if isinstance(value, Labelled):
        return value
    if value is None:
        return Labelled(torch.tensor(math.nan, dtype=torch.float64))
    if (fields := fields_of(value)) is not None:
        return _from_fields(fields, what, batch, text)
    if hasattr(value, "columns"):
        names = names_of(value.columns, what)
        rows = None if batch else marks_of(getattr(value, "index", None))
        index = (rows, None if names else marks_of(value.columns))
        return replace(_read(value, what, text), names=names, index=index if any(index) else None)
    if hasattr(value, "iloc") and not batch:
        names = names_of(value.index, what)
        places = None if names else (None, marks_of(value.index))
        return replace(_read(value, what, text), names=names, index=places)
    listed = isinstance(value, list | tuple)
    if (text and _are_arrays(value)) or (listed and any(map(_is_labelled, value))):
        return stack_results([read_labelled(item, what, False, text) for item in value], what)
    return replace(_read(value, what, text), listed=listed)


def _is_labelled(item: Any) -> bool:
    return (
        item is None or hasattr(item, "iloc") or hasattr(item, "columns") or bool(fields_of(item))
    )


def stack_results(results: Sequence[Labelled], what: str) -> Labelled:
    """Stack single simulations, of which one with only NaN is a failure of any shape."""
    units = _first_units(results)
    results = [result.in_units(units, what) for result in results]
    failed = [bool(r.values.numel()) and not finite(r.values).any() for r in results]
    good = [result for result, bad in zip(results, failed, strict=True) if not bad] or results[:1]
    names = next((result.names for result in good if result.names), None)
    index = next((result.index for result in good if result.index), None)
    rows = [
        result.ordered(names, what, index) if result.values.numel() else result.values
        for result in good
    ]
    shapes = {tuple(row.shape) for row in rows}
    if len(shapes) > 1 or not rows[0].numel():
        lists = all(row.ndim > bool(names) for row in rows if row.numel())
        if not lists or len({row.shape[1:] for row in rows if row.numel()}) > 1:
            raise ValueError(
                f"{what} has different shapes: {sorted(shapes)}. Let only the first axis vary, and "
                "give NaN or None for a failed run."
            )
        kept = iter(rows)
        arrays = [None if bad else next(kept) for bad in failed]
        return replace(Ragged.listing(arrays, names, words_of(results)), units=units)
    values = rows[0].new_full((len(results), *rows[0].shape), math.nan)
    if not all(failed):
        values[~torch.tensor(failed)] = torch.stack(rows)
    return Labelled(values, names, index, words_of(results), True, units)


def numeric_columns(value: Any) -> Any:
    """A table without its columns of text and the like, unless that would leave nothing."""
    if isinstance(value, Labelled) or (columns := columns_of(value)) is None:
        return value
    kept = []
    for name, column in columns.items():
        with suppress(TypeError):
            as_tensor(math.nan if column is None else column, "")
            kept.append(str(name))
    return only(value, kept) if kept else value


def read_beside(
    value: Any, what: str, known: tuple[str, ...] | None, index: Index | None, text: bool
) -> Labelled:
    """Read one simulation or several, of which earlier ones had these labels."""
    if known is not None and (fields := fields_of(value)) is not None:
        if text and all(map(_are_arrays, fields.values())):
            return _from_fields(fields, what, True, text)
        single = _from_fields(fields, what, False, text)
        # Entries of unequal shapes give more names when a batch is read as a single row.
        several = len(single.names or ()) > len(known) and len(fields) < len(single.names or ())
        lengths = {np.shape(part)[:1] for part in fields.values()}
        return _from_fields(fields, what, True, text) if several and len(lengths) == 1 else single
    if index and index[0] and getattr(value, "ndim", 0) == 1 and hasattr(value, "iloc"):
        value = value.to_frame(known[0] if known else 0)  # The one column of a labelled frame.
    # A pandas series is one row, unless there is only one column for it to be.
    is_column = known is None or (len(known) == 1 and hasattr(value, "iloc") and len(value) > 1)
    return read_labelled(value, what, is_column and not index, text)


def read_like(value: Any, what: str, known: tuple[str, ...] | None) -> Tensor:
    """Read rows of numbers, with their columns in the order of the known names."""
    return read_beside(value, what, known, None, False).ordered(known, what)
