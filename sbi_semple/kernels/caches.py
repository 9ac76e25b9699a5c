"""Where compiled loops are kept. What cannot be read or written there is compiled again.

Building the wheel fills `PREBUILT` for that machine's processor, Python and numba. Anything else
goes to numba's own cache: beside the source, or in the user's if that is read-only. Both know a
loop by all the code and constants that it was built from, so a change to any of them rebuilds it.
"""

import hashlib
import pickle
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.caching import CompileResultCacheImpl, FunctionCache, NullCache
from numba.core.compiler import CompileResult
from numba.core.dispatcher import Dispatcher
from numba.core.serialize import dumps

PREBUILT = Path(__file__).parent / "prebuilt"
# Sums may be reordered, which lets them use vector registers. NaN and infinity keep their meaning.
OPTIONS: dict[str, Any] = {
    "nogil": True,
    "no_cfunc_wrapper": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
}


def packed(result: Any) -> bytes:
    """Machine code after a checksum, since damaged code would crash the process that loads it."""
    payload = dumps(result._reduce())  # noqa: SLF001
    return zlib.crc32(payload).to_bytes(4) + payload


def _unpacked(context: Any, entry: bytes) -> Any:
    if zlib.crc32(entry[4:]).to_bytes(4) != entry[:4]:
        raise ValueError("The cached code is damaged.")
    return CompileResult._rebuild(context, *pickle.loads(entry[4:]))  # noqa: SLF001


def _contents(value: Any, seen: set[int]) -> Iterator[Any]:
    """What machine code that uses this value depends on, in a form that prints alike anywhere."""
    if isinstance(value, CodeType):
        yield value.co_code, value.co_names
        value = value.co_consts
    elif isinstance(value, Dispatcher):
        value = value.targetoptions, value.py_func
    elif isinstance(value, FunctionType):
        if id(value) in seen or value.__module__.partition(".")[0] in ("numba", "numpy"):
            return
        seen.add(id(value))
        names = [name for code in nested_code(value.__code__) for name in code.co_names]
        named = map(value.__globals__.get, names)
        held = [cell.cell_contents for cell in value.__closure__ or ()]
        value = value.__code__, value.__defaults__, *named, *held
    if isinstance(value, dict):
        value = sorted(value.items())
    if isinstance(value, tuple | list):
        for part in value:
            yield from _contents(part, seen)
    elif isinstance(value, set | frozenset):
        yield sorted(map(repr, value))
    elif isinstance(value, int | float | str | np.generic | np.ndarray):
        yield np.asarray(value).dtype.str, np.asarray(value).tolist()
    elif hasattr(value, "__wrapped__"):  # An intrinsic.
        yield from _contents(value.__wrapped__, seen)
    elif isinstance(value, type | numba.types.Type):
        yield str(value), getattr(value, "_fields", None)


def nested_code(code: CodeType) -> list[CodeType]:
    """This code, and that of the functions and comprehensions within it."""
    inner = (const for const in code.co_consts if isinstance(const, CodeType))
    return [code, *(each for const in inner for each in nested_code(const))]


def _digest(function: Callable[..., Any]) -> str:
    """Of a loop, and of the options, helpers and constants that it takes from any module."""
    return hashlib.sha256(repr(list(_contents((function, OPTIONS), set()))).encode()).hexdigest()


def prebuilt_name(function: Callable[..., Any], signature: Any, context: Any) -> str:
    """A file's name, which differs whenever the code in it could."""
    tools = sys.version_info[:2], numba.__version__, llvmlite.__version__
    facts = _digest(function), tuple(signature), context.codegen().magic_tuple()
    return f"{function.__name__}-{hashlib.sha256(repr((tools, facts)).encode()).hexdigest()[:24]}"


class _Checksummed(CompileResultCacheImpl):
    def reduce(self, result: Any) -> bytes:
        return packed(result)

    def rebuild(self, context: Any, entry: bytes) -> Any:
        return _unpacked(context, entry)


class _Writable(FunctionCache):
    _impl_class = _Checksummed

    def restamp(self) -> None:
        """numba's own stamp is of the loop's file alone, and misses a change in any other."""
        self._cache_file._source_stamp = _digest(self._py_func)  # noqa: SLF001


class Caches(NullCache):
    """Those of one function."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self._writable = function, NullCache()
        with suppress(RuntimeError, OSError):  # There may be no place to write.
            self._writable = _Writable(function)

    @property
    def cache_path(self) -> str | None:
        return self._writable.cache_path

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):
            entry = (PREBUILT / prebuilt_name(self._function, signature, context)).read_bytes()
            context.refresh()
            return _unpacked(context, entry)
        try:
            if isinstance(self._writable, _Writable):
                self._writable.restamp()
            return self._writable.load_overload(signature, context)
        except Exception:
            with suppress(OSError):
                self._writable.flush()
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(Exception):
            self._writable.save_overload(signature, result)
