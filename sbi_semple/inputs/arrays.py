"""Conversion and checking of users' arrays."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

# Enough rows to know a column's spread to a few percent.
SCALE_ROWS = 2_048


def as_tensor(value: Any, name: str, device: torch.device | str = "cpu") -> Tensor:
    """Convert a tensor, array, data frame or nested list to float64, without its gradient."""
    try:
        if isinstance(value, list | tuple) and value and isinstance(value[0], Tensor):
            value = torch.stack(list(value))
        if not isinstance(value, Tensor):
            if value is None or np.iscomplexobj(value):
                raise TypeError("it is None or complex")
            if hasattr(value, "iloc"):
                value = value.astype("Float64").to_numpy(dtype=float, na_value=np.nan)
            elif hasattr(value, "columns") and hasattr(value, "to_numpy"):
                value = value.to_numpy()
            elif np.ma.isMaskedArray(value):
                value = np.ma.filled(value.astype(float), np.nan)
            value = torch.from_numpy(np.array(value, dtype=float, order="C"))
        if value.is_complex():
            raise TypeError("it is complex")
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(
            f"{name} must be a rectangular array of real numbers, but {type(value).__name__} "
            f"could not be read as one ({error}). Pass a tensor, a NumPy array or a data frame; "
            "code categories as numbers, and split complex values into real and imaginary parts."
        ) from None
    return value.detach().to(device, torch.float64)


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
