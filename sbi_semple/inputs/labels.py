"""Labelled data: frames, series, dicts and records, read as numbers and matched by label."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbi_semple.inputs.arrays import as_tensor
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

# The marks of the last axis but one, and of the last where that has no names.
Index = tuple[Marks | None, Marks | None]


@dataclass(frozen=True)
class Labelled:
    """Float64 values, the names along their last axis, and any other labels of a simulation."""

    values: Tensor
    names: tuple[str, ...] | None = None
    index: Index | None = None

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


def _from_fields(fields: Mapping[Any, Any], what: str, batch: bool) -> Labelled:
    lead = next((part for part in fields.values() if hasattr(part, "iloc")), None)
    if lead is not None and len({np.shape(part) for part in fields.values()}) == 1:
        fields = paired(fields, lead, f"An entry of {what}", "its first")
        index = None if batch or lead.ndim > 1 else (marks_of(lead.index), None)
    else:
        index = None
    parts = {
        str(key): as_tensor(math.nan if part is None else part, f"{what}[{key!r}]")
        for key, part in fields.items()
    }
    if len({part.shape for part in parts.values()}) == 1:
        return Labelled(torch.stack(list(parts.values()), -1), tuple(parts), index)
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
    return Labelled(torch.cat(flat, -1), tuple(names))


def read_labelled(value: Any, what: str, batch: bool) -> Labelled:
    """Read one simulation, or a `batch` of them along the first axis. None is a failed run."""
    if isinstance(value, Labelled):
        return value
    if value is None:
        return Labelled(torch.tensor(math.nan, dtype=torch.float64))
    if (fields := fields_of(value)) is not None:
        return _from_fields(fields, what, batch)
    if hasattr(value, "columns"):
        names = names_of(value.columns, what)
        rows = None if batch else marks_of(getattr(value, "index", None))
        index = (rows, None if names else marks_of(value.columns))
        return Labelled(as_tensor(value, what), names, index if any(index) else None)
    if hasattr(value, "iloc") and not batch:
        names = names_of(value.index, what)
        return Labelled(
            as_tensor(value, what), names, None if names else (None, marks_of(value.index))
        )
    if isinstance(value, list | tuple) and any(
        item is None or hasattr(item, "iloc") or hasattr(item, "columns") or fields_of(item)
        for item in value
    ):
        return stack_results([read_labelled(item, what, False) for item in value], what)
    return Labelled(as_tensor(value, what))


def stack_results(results: Sequence[Labelled], what: str) -> Labelled:
    """Stack single simulations, of which one without any number is a failure of any shape."""
    failed = [not result.values.isfinite().any() for result in results]
    good = [result for result, bad in zip(results, failed, strict=True) if not bad] or results[:1]
    names = next((result.names for result in good if result.names), None)
    index = next((result.index for result in good if result.index), None)
    rows = [result.ordered(names, what, index) for result in good]
    if len(shapes := {tuple(row.shape) for row in rows}) > 1:
        raise ValueError(
            f"{what} has different shapes: {sorted(shapes)}. Give one shape always, with NaN or "
            "None for a failed run."
        )
    values = rows[0].new_full((len(results), *rows[0].shape), math.nan)
    if not all(failed):
        values[~torch.tensor(failed)] = torch.stack(rows)
    return Labelled(values, names, index)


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


def read_like(
    value: Any, what: str, known: tuple[str, ...] | None, index: Index | None = None
) -> Tensor:
    """Read one simulation or several, with their labels in the order of the known ones."""
    if known is not None and (fields := fields_of(value)) is not None:
        single = _from_fields(fields, what, batch=False)
        # Entries of unequal shapes give more names when a batch is read as a single row.
        several = len(single.names or ()) > len(known) and len(fields) < len(single.names or ())
        lengths = {np.shape(part)[:1] for part in fields.values()}
        read = _from_fields(fields, what, True) if several and len(lengths) == 1 else single
        return read.ordered(known, what, index)
    if index and index[0] and getattr(value, "ndim", 0) == 1 and hasattr(value, "iloc"):
        value = value.to_frame(known[0] if known else 0)  # The one column of a labelled frame.
    # A pandas series is one row, unless there is only one column for it to be.
    is_column = known is None or (len(known) == 1 and hasattr(value, "iloc") and len(value) > 1)
    return read_labelled(value, what, batch=is_column and not index).ordered(known, what, index)
