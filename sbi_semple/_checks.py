"""Conversion and checking of users' arrays and options."""

import difflib
import inspect
import warnings
from collections.abc import Collection
from numbers import Integral
from pathlib import Path
from types import FrameType
from typing import Any

import numpy as np
import torch
from torch import Tensor

MAX_PARAMETERS = 100
MAX_DATA_VALUES = 2_000
MAX_TOTAL_VALUES = 500_000_000


class SeMPLEWarning(UserWarning):
    """Something about the simulations, the fit or the draws needs the user's attention."""


def warn(message: str) -> None:
    """Issue a `SeMPLEWarning` that points at the first caller outside this package."""
    package = str(Path(__file__).parent)
    frame: FrameType | None = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SeMPLEWarning, stacklevel=level)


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
            elif np.ma.isMaskedArray(value):
                value = np.ma.filled(value.astype(float), np.nan)
            value = torch.from_numpy(np.array(value, dtype=float, order="C"))
        if value.is_complex():
            raise TypeError("it is complex")
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(
            f"{name} must be a rectangular array of real numbers, but {type(value).__name__} "
            f"could not be read as one ({error}). Pass a tensor, a NumPy array or a data frame; "
            "split complex values into real and imaginary parts."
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


def check_count(value: Any, name: str, minimum: int = 1) -> int:
    """Return `value` as an integer of at least `minimum`, or raise. `1e4` counts as whole."""
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if not whole or isinstance(value, bool) or value < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)


def check_choice(value: Any, name: str, choices: Collection[str]) -> str:
    """Return `value` if it is one of `choices`, or raise."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value


def check_names(
    options: Collection[str], known: Collection[str], caller: str, others: Collection[str] = ()
) -> None:
    """Raise at an option that is not `known`, suggesting the nearest of those and `others`."""
    for name in options:
        if name not in known:
            close = difflib.get_close_matches(name, [*known, *others], 1)
            hint = f" Did you mean {close[0]!r}?" if close else ""
            raise TypeError(f"{caller}() got an unexpected option {name!r}.{hint}")


def check_size(num_rows: int, dim_x: int) -> None:
    """Refuse data beyond the supported sizes."""
    if dim_x > MAX_DATA_VALUES:
        raise ValueError(
            f"One simulation has {dim_x:,} values, and at most {MAX_DATA_VALUES:,} are supported. "
            "Reduce it to summary statistics, for example with SeMPLE(prior, summary_fn=...)."
        )
    if num_rows * dim_x > MAX_TOTAL_VALUES:
        raise ValueError(
            f"{num_rows:,} simulations of {dim_x:,} values exceed the supported total of "
            f"{MAX_TOTAL_VALUES:,} values. Use summary statistics or fewer simulations."
        )
