"""Durations and dates among outcomes. They travel as counts of their own unit, beside its name."""

import datetime
from collections.abc import Mapping
from typing import Any

import numpy as np

# By column, a NumPy type such as `timedelta64[ms]`. Values without names are the column "".
Units = Mapping[str, str]

_SECONDS = {"Y": 31_556_952, "M": 2_629_746, "W": 604_800, "D": 86_400, "h": 3_600, "m": 60, "s": 1}
_SECONDS_BELOW = {unit: 1e-3**k for k, unit in enumerate(("ms", "us", "ns", "ps", "fs", "as"), 1)}


def as_times(value: Any) -> np.ndarray | None:
    """An array of durations or dates, if that is what `value` holds."""
    dtype = getattr(value, "dtype", None)
    if getattr(dtype, "tz", None) is not None:
        return value.to_numpy("datetime64[ns]")
    if getattr(dtype, "kind", "") in ("M", "m") or getattr(dtype, "is_temporal", bool)():
        return array if (array := np.asarray(value)).dtype.kind in "Mm" else None
    items = value if isinstance(value, list | tuple) else [value]
    if not items or not isinstance(items[0], datetime.timedelta | np.timedelta64):
        return None
    if not all(isinstance(item, datetime.timedelta | np.timedelta64 | None) for item in items):
        return None
    own = [getattr(item, "asm8", None) or np.timedelta64(item) for item in items]  # type: ignore[arg-type]
    return np.array(own if items is value else own[0])


def _seconds(unit: str) -> float:
    name, count = np.datetime_data(np.dtype(unit))
    return count * (_SECONDS | _SECONDS_BELOW).get(name, 1)


def factor_between(unit: str, other: str, what: str) -> float:
    """What turns counts of one unit into counts of the other."""
    if np.dtype(unit).kind != np.dtype(other).kind:
        raise ValueError(f"{what} is {unit}, but the simulations' is {other}. Give both one type.")
    return _seconds(unit) / _seconds(other)
