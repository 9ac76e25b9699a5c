"""Compiling loops with numba, and handing tensors to them."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from sbi_semple.kernels.caches import OPTIONS, Caches

Floats = NDArray[np.float32]
Integers = NDArray[np.int64]


def compiled(function: Callable[..., Any]) -> Any:
    """Compile on first use, unless one of the `Caches` has the result."""
    dispatcher = numba.njit(**OPTIONS)(function)
    vars(dispatcher)["_cache"] = Caches(function)
    return dispatcher


def inlined(function: Callable[..., Any]) -> Any:
    """A helper for compiled functions."""
    return numba.njit(forceinline=True, **OPTIONS)(function)


def as_array(tensor: Tensor) -> Any:
    """A contiguous array on the CPU, which shares the tensor's memory where it can."""
    return tensor.contiguous().numpy(force=True)
