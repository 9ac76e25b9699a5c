"""Labelled data: frames, series, dicts and records, read as numbers and matched by name."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from sbi_semple.inputs.arrays import as_tensor


class Labelled(NamedTuple):
    """Float64 values, and the names along their last axis if they have any."""

    values: Tensor
    names: tuple[str, ...] | None = None

    def ordered(self, known: tuple[str, ...] | None, what: str) -> Tensor:
        """The values with their columns in the order of `known`. Unnamed ones go by position."""
        if self.names is None or known is None or self.names == known:
            return self.values
        if sorted(self.names) != sorted(known):
            unknown = [name for name in self.names if name not in known]
            missing = [name for name in known if name not in self.names]
            raise ValueError(
                f"{what} has the unknown labels {unknown} and lacks {missing}; the simulations "
                f"have {list(known)}. Pass the same columns."
            )
        return self.values[..., [self.names.index(name) for name in known]]


def _names(labels: Iterable[Any], what: str) -> tuple[str, ...] | None:
    """Labels count as names if any is text; numbers alone are pandas' positions."""
    labels = list(labels)
    if not any(isinstance(label, str | tuple) for label in labels):
        return None
    names = tuple(map(str, labels))
    if len(set(names)) < len(names):
        raise ValueError(f"{what} repeats a label in {list(names)}. Give each column its own.")
    return names


def _fields(value: Any) -> Mapping[Any, Any] | None:
    if isinstance(value, Mapping):
        return value
    if isinstance(value, tuple) and hasattr(value, "_asdict") and not isinstance(value, Labelled):
        return value._asdict()
    names = getattr(getattr(value, "dtype", None), "names", None)
    return {name: value[name] for name in names} if names else None


def _from_fields(fields: Mapping[Any, Any], what: str, batch: bool) -> Labelled:
    parts = {
        str(key): as_tensor(math.nan if part is None else part, f"{what}[{key!r}]")
        for key, part in fields.items()
    }
    if len({part.shape for part in parts.values()}) == 1:
        return Labelled(torch.stack(list(parts.values()), -1), tuple(parts))
    lengths = {part.shape[:1] if batch else () for part in parts.values()}
    if len(lengths) != 1:
        shapes = {key: tuple(part.shape) for key, part in parts.items()}
        raise ValueError(f"{what} has the shapes {shapes}. Give each entry one row per simulation.")
    flat = [part.reshape(*next(iter(lengths)), -1) for part in parts.values()]
    names = [
        key if part.shape[-1] == 1 else f"{key}[{index}]"
        for key, part in zip(parts, flat, strict=True)
        for index in range(part.shape[-1])
    ]
    return Labelled(torch.cat(flat, -1), tuple(names))


def read_labelled(value: Any, what: str, batch: bool) -> Labelled:
    """Read one simulation, or a `batch` of them along the first axis. None is a failed run."""
    if isinstance(value, Labelled):
        return value
    if value is None:
        return Labelled(torch.tensor(math.nan, dtype=torch.float64))
    if (fields := _fields(value)) is not None:
        return _from_fields(fields, what, batch)
    if hasattr(value, "columns"):
        names = _names(value.columns, what)
        return Labelled(as_tensor(value, what), names)
    if hasattr(value, "iloc") and not batch:
        return Labelled(as_tensor(value, what), _names(value.index, what))
    if isinstance(value, list | tuple) and any(
        item is None or hasattr(item, "iloc") or hasattr(item, "columns") or _fields(item)
        for item in value
    ):
        return stack_results([read_labelled(item, what, False) for item in value], what)
    return Labelled(as_tensor(value, what))


def stack_results(results: Sequence[Labelled], what: str) -> Labelled:
    """Stack single simulations, of which one without any number is a failure of any shape."""
    failed = [not result.values.isfinite().any() for result in results]
    good = [result for result, bad in zip(results, failed, strict=True) if not bad] or results[:1]
    names = next((result.names for result in good if result.names), None)
    rows = [result.ordered(names, what) for result in good]
    if len(shapes := {tuple(row.shape) for row in rows}) > 1:
        raise ValueError(
            f"{what} has different shapes: {sorted(shapes)}. Give one shape always, with NaN or "
            "None for a failed run."
        )
    values = rows[0].new_full((len(results), *rows[0].shape), math.nan)
    if not all(failed):
        values[~torch.tensor(failed)] = torch.stack(rows)
    return Labelled(values, names)


def read_like(value: Any, what: str, known: tuple[str, ...] | None) -> Tensor:
    """Read one row or several, with their columns in the order of `known`."""
    if known is not None and (fields := _fields(value)) is not None:
        single = _from_fields(fields, what, batch=False)
        # Entries of unequal shapes give more names when a batch is read as a single row.
        several = len(single.names or ()) > len(known) and len(fields) < len(single.names or ())
        lengths = {np.shape(part)[:1] for part in fields.values()}
        return (
            _from_fields(fields, what, True) if several and len(lengths) == 1 else single
        ).ordered(known, what)
    # A pandas series is one row, unless there is only one column for it to be.
    is_column = known is None or (len(known) == 1 and hasattr(value, "iloc") and len(value) > 1)
    return read_labelled(value, what, batch=is_column).ordered(known, what)
