"""Checks of users' options."""

import difflib
from collections.abc import Collection
from numbers import Integral
from typing import Any

import torch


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


def as_shape(sample_shape: Any) -> torch.Size:
    """A checked `sample_shape`."""
    sizes = sample_shape if isinstance(sample_shape, tuple | list) else (sample_shape,)
    return torch.Size([check_count(size, "Each size in sample_shape", 0) for size in sizes])
