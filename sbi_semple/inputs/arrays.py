"""Conversion and checking of users' arrays."""

import math
from collections import deque
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from sbi_semple.kernels import as_array, compiled

# Enough rows to know a column's spread to a few percent.
SCALE_ROWS = 2_048
# float64 holds every integer up to this. Beyond it, values must span this many of its steps.
EXACT_INTEGERS = 2**53
MIN_SPACINGS = 10_000


class TooFineError(ValueError):
    """Values would lose digits that matter."""


def filled(value: Any) -> Any:
    """`value` with NaN in place of whatever is masked, at any depth; itself if nothing is."""
    if isinstance(value, torch.masked.MaskedTensor):
        return value.get_data().double().masked_fill(~value.get_mask(), math.nan)
    if np.ma.isMaskedArray(value) and value.dtype != object:
        masked = np.ma.is_masked(value)
        return np.where(value.mask, math.nan, value.data.astype(float)) if masked else value
    if isinstance(value, np.ndarray) and value.dtype == object:
        items = value.tolist()
    elif isinstance(value, list | tuple | deque):
        items = value
    else:
        return math.nan if value is None or type(value).__name__ == "NAType" else value
    if not isinstance(items, list | tuple | deque):
        return filled(items)
    parts = [item if type(item) in (float, int) else filled(item) for item in items]
    unchanged = all(part is item for part, item in zip(parts, items, strict=True))
    return value if unchanged else parts


def _check_digits(array: Any, name: str) -> None:
    """Refuse integers whose differences float64 would round away."""
    if getattr(array, "dtype", None) not in (np.int64, np.uint64) or array.size < 2:
        return
    values = np.asarray(array).reshape(len(array), -1) if array.ndim > 1 else np.c_[array]
    high = values.max(0)
    size, spread = abs(high.astype(float)), (high - values.min(0)).astype(float)
    if ((size > EXACT_INTEGERS) & (spread > 0) & (spread < MIN_SPACINGS * np.spacing(size))).any():
        raise TooFineError(
            f"{name} holds integers near {size.max():.3g} whose differences are too fine for "
            "float64. Subtract the same offset from the simulations and the observation."
        )


def _as_floats(value: Any, name: str) -> Any:
    if hasattr(value, "iloc"):
        for _, column in value.items() if value.ndim > 1 else [(0, value)]:
            _check_digits(column, name)
            if column.dtype == object:
                return _as_floats(value.to_numpy(), name)
        return value.astype("Float64").to_numpy(dtype=float, na_value=np.nan)
    if hasattr(value, "columns") and hasattr(value, "to_numpy"):
        value = value.to_numpy()
    value = filled(value)
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
    if np.iscomplexobj(array := np.asarray(value)):
        raise TypeError("it is complex")
    _check_digits(array, name)
    if array.dtype.kind in "Mm":
        return np.where(np.isnat(array), math.nan, array.astype(float))
    return array


def as_tensor(value: Any, name: str, device: torch.device | str = "cpu") -> Tensor:
    """Convert a tensor, array, data frame or nested list to float64, without its gradient."""
    try:
        if value is None:
            raise TypeError("it is None")
        if isinstance(value, list | tuple) and any(isinstance(item, Tensor) for item in value):
            value = torch.stack([as_tensor(filled(item), name, device) for item in value])
        if not isinstance(value, Tensor):
            value = torch.from_numpy(np.array(_as_floats(value, name), dtype=float, order="C"))
        if value.is_complex():
            raise TypeError("it is complex")
        if value.dtype == torch.long:
            _check_digits(value.cpu().numpy(), name)
    except TooFineError:
        raise
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(
            f"{name} must be a rectangular array of real numbers, but {type(value).__name__} "
            f"could not be read as one ({error}). Pass a tensor, a NumPy array or a data frame; "
            "code categories as numbers, and split complex values into real and imaginary parts."
        ) from None
    return filled(value).detach().to(device, torch.float64)


def as_rows(value: Any, name: str, device: torch.device | str = "cpu") -> Tensor:
    """Convert `(n,)`, `(n, d)` or `(n, a, b)` values to a float64 matrix with `n` rows."""
    rows = as_tensor(value, name, device)
    if rows.ndim == 0 or rows.numel() == 0:
        raise ValueError(
            f"{name} has shape {tuple(rows.shape)}. Pass at least one row, one per simulation."
        )
    return rows.reshape(len(rows), -1)


def check_finite(value: Tensor, name: str, remedy: str) -> None:
    """Raise if `value` holds NaN or infinity."""
    num_bad = int((~value.isfinite()).sum())
    if num_bad:
        raise ValueError(f"{name} holds {num_bad} NaN or infinite value(s). {remedy}")


def check_paired(theta: Tensor, x: Tensor) -> None:
    """Raise unless `theta` and `x` have the same number of rows."""
    if len(theta) != len(x):
        raise ValueError(
            f"theta has {len(theta)} rows and x has {len(x)}. Pass one row of each per simulation."
        )


def sorted_columns(values: Tensor) -> Tensor:
    """Each column in order. NumPy sorts with vector instructions, and so much faster than torch."""
    return torch.from_numpy(np.sort(values.detach().T.contiguous().cpu().numpy())).to(values).T


def finite(values: Tensor) -> NDArray[np.bool_]:
    """A mask of the finite values. NumPy takes one pass for that, where torch takes four."""
    return np.isfinite(values.numpy(force=True))


def finite_rows(x: Tensor) -> Tensor:
    """A mask of the flat rows in which all values are finite."""
    return torch.from_numpy(finite(x).all(1)).to(x.device)


def take_columns(x: Tensor, columns: Tensor) -> Tensor:
    """`x[:, columns]` for a vector of indices, in a fraction of the time that indexing takes."""
    return x.gather(1, columns.to(x.device).expand(len(x), -1))


@compiled
def _midranks(values: Any, orders: Any, out: Any) -> None:
    for row in range(len(values)):
        value, order, start = values[row], orders[row], 0
        for stop in range(1, len(order) + 1):
            if stop == len(order) or value[order[stop]] != value[order[start]]:
                for place in range(start, stop):
                    out[row, order[place]] = start + stop
                start = stop


def doubled_midranks(values: Tensor) -> Tensor:
    """For each value `(n, d)`: how many of its column are smaller, plus how many are no larger."""
    columns = as_array(values.T.double())
    ranks = np.empty(columns.shape, np.int64)
    _midranks(columns, columns.argsort(), ranks)
    return torch.from_numpy(ranks).to(values.device).T


def robust_location_scale(values: Tensor) -> tuple[Tensor, Tensor]:
    """Per column, the median and a positive spread that a few outliers do not move."""
    sample = values[:: max(1, len(values) // SCALE_ROWS)]
    places = [round(level * (len(sample) - 1)) for level in (0.05, 0.5, 0.95)]
    low, median, high = sorted_columns(sample)[places]
    scale = (high - low) / 3.29  # The standard deviation, for a Gaussian.
    flat = scale == 0
    if flat.any():
        scale[flat] = values[:, flat].std(0, correction=0)
        scale[(values == values[0]).all(0) | (scale == 0)] = 1.0
    return median, scale


def check_observed(values: Tensor, name: str, allow_missing: bool) -> None:
    """Raise at infinity, and at NaN unless it may stand for a missing value."""
    if allow_missing:
        check_finite(values[~values.isnan()], name, "Mark a missing value by NaN, not by infinity.")
    else:
        remedy = (
            "If NaN marks values that are missing at random, or features that simulations can "
            "leave undefined too, pass allow_missing=True. If they are missing because of what "
            "they would have been, as past a deadline, put that limit in their place, in the data "
            "and in the simulator."
        )
        check_finite(values, name, remedy)
