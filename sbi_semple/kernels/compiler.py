"""Compiling loops with numba, and handing tensors to them."""

import pickle
import zlib
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
import numpy as np
from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numba.core.serialize import dumps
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


class _Checksummed(CompileResultCacheImpl):
    """Entries with a checksum, since damaged machine code would crash the process that loads it."""

    def reduce(self, result: Any) -> tuple[int, bytes]:
        payload = dumps(super().reduce(result))
        return zlib.crc32(payload), payload

    def rebuild(self, context: Any, entry: tuple[int, bytes]) -> Any:
        checksum, payload = entry
        if zlib.crc32(payload) != checksum:
            raise ValueError("The cached code is damaged.")
        return super().rebuild(context, pickle.loads(payload))


class _ForgivingCache(FunctionCache):
    """numba's cache, in which whatever cannot be read or written is compiled again."""

    _impl_class = _Checksummed

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(Exception):
            super().save_overload(signature, result)


def compiled(function: Callable[..., Any]) -> Any:
    """Compile on first use. The result is cached beside the source, or else in the user's cache."""
    dispatcher = numba.njit(**_OPTIONS)(function)
    with suppress(RuntimeError, OSError):  # Without a place to write, each process compiles.
        vars(dispatcher)["_cache"] = _ForgivingCache(function)
    return dispatcher


def inlined(function: Callable[..., Any]) -> Any:
    """A helper for compiled functions."""
    return numba.njit(forceinline=True, **_OPTIONS)(function)


def as_array(tensor: Tensor) -> Any:
    """A contiguous array on the CPU, which shares the tensor's memory where it can."""
    return tensor.detach().cpu().contiguous().numpy()
