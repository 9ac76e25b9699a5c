"""Compiling loops with numba, and handing tensors to them."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray
from torch import Tensor

Floats = NDArray[np.float32]
Integers = NDArray[np.int64]

# Sums may be reordered, which lets them use vector registers. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
}


def compiled(function: Callable[..., Any]) -> Any:
    """Compile on first use. The result is cached beside the source, or else in the user's cache."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # Neither can be written, so each process compiles for itself.
        return numba.njit(**_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """A helper for compiled functions."""
    return numba.njit(forceinline=True, **_OPTIONS)(function)


def as_array(tensor: Tensor) -> Any:
    """A contiguous array on the CPU, which shares the tensor's memory where it can."""
    return tensor.detach().cpu().contiguous().numpy()
