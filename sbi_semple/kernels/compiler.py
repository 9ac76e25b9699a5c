"""Compiling loops with numba, and handing tensors to them."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from sbi_semple.kernels.caches import Caches

Floats = NDArray[np.float32]
Integers = NDArray[np.int64]

# Sums may be reordered, which lets them use vector registers. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "no_cfunc_wrapper": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
}


def compiled(function: Callable[..., Any]) -> Any:
    """Compile on first use, unless one of the `Caches` has the result."""
    dispatcher = numba.njit(**_OPTIONS)(function)
    vars(dispatcher)["_cache"] = Caches(function)
    return dispatcher


def inlined(function: Callable[..., Any]) -> Any:
    """A helper for compiled functions."""
    return numba.njit(forceinline=True, **_OPTIONS)(function)


def as_array(tensor: Tensor) -> Any:
    """A contiguous array on the CPU, which shares the tensor's memory where it can."""
    return tensor.detach().cpu().contiguous().numpy()
