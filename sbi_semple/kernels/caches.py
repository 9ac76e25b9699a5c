"""Where compiled loops are kept. What cannot be read or written there is compiled again.

Building the wheel fills `PREBUILT` for that machine's processor, Python and numba. Anything else
goes to numba's own cache: beside the source, or in the user's if that is read-only.
"""

import hashlib
import inspect
import pickle
import sys
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core.caching import CompileResultCacheImpl, FunctionCache, NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps

PREBUILT = Path(__file__).parent / "prebuilt"


def packed(result: Any) -> bytes:
    """Machine code after a checksum, since damaged code would crash the process that loads it."""
    payload = dumps(result._reduce())  # noqa: SLF001
    return zlib.crc32(payload).to_bytes(4) + payload


def _unpacked(context: Any, entry: bytes) -> Any:
    if zlib.crc32(entry[4:]).to_bytes(4) != entry[:4]:
        raise ValueError("The cached code is damaged.")
    return CompileResult._rebuild(context, *pickle.loads(entry[4:]))  # noqa: SLF001


@cache
def _sources(module: str) -> str:
    """A digest of a module and of this folder, whose helpers its loops include."""
    files = [Path(module), *sorted(Path(__file__).parent.glob("*.py"))]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def prebuilt_name(function: Callable[..., Any], signature: Any, context: Any) -> str:
    """A file's name, which differs whenever the code in it could."""
    tools = sys.version_info[:2], numba.__version__, llvmlite.__version__
    facts = _sources(inspect.getfile(function)), tuple(signature), context.codegen().magic_tuple()
    return f"{function.__name__}-{hashlib.sha256(repr((tools, facts)).encode()).hexdigest()[:24]}"


class _Checksummed(CompileResultCacheImpl):
    def reduce(self, result: Any) -> bytes:
        return packed(result)

    def rebuild(self, context: Any, entry: bytes) -> Any:
        return _unpacked(context, entry)


class _Writable(FunctionCache):
    _impl_class = _Checksummed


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
            return self._writable.load_overload(signature, context)
        except Exception:
            with suppress(OSError):
                self._writable.flush()
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(Exception):
            self._writable.save_overload(signature, result)
