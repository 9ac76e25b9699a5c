"""The settings under which the package computes, and the way back to the user's.

A library that splits a sum among its threads rounds it differently for each number of them, and a
fit magnifies that. Its thread pool also hangs in a forked process. So torch and BLAS are held to
one thread, and `threads.py` deals out fixed parts of the work instead.
"""

import ctypes
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import cache
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
import torch
from threadpoolctl import ThreadpoolController

NUMPY_ERRORS: dict[str, Any] = {"all": "warn", "under": "ignore"}


class Settings(NamedTuple):
    """What a thread had set when it called the package."""

    threads: int
    default_dtype: torch.dtype
    autocast: torch.dtype | None
    numpy_errors: dict[str, Any]

    @classmethod
    def now(cls) -> "Settings":
        casts = torch.get_autocast_dtype("cpu") if torch.is_autocast_enabled("cpu") else None
        return cls(torch.get_num_threads(), torch.get_default_dtype(), casts, dict(np.geterr()))

    @contextmanager
    def numerics(self) -> Iterator[None]:
        """Compute as that thread would, in this or another process."""
        with ExitStack() as restore:
            if (dtype := torch.get_default_dtype()) != self.default_dtype:
                restore.callback(torch.set_default_dtype, dtype)
                torch.set_default_dtype(self.default_dtype)
            if self.autocast is not None:
                restore.enter_context(torch.autocast("cpu", self.autocast))
            restore.enter_context(np.errstate(**self.numpy_errors))
            yield


@cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (Compiled products use SciPy's BLAS, which this loads.)

    return ThreadpoolController().select(user_api="blas")


@cache
def _local_setters() -> tuple[Callable[[int], object], ...]:
    """OpenMP's and MKL's own functions, which bind the calling thread alone; none if hidden."""
    names = ["omp_set_num_threads"]
    names += ["MKL_Set_Num_Threads_Local"] * torch.backends.mkl.is_available()
    try:
        library = ctypes.CDLL(import_module("torch._C").__file__)
        return tuple(getattr(library, name) for name in names)
    except (OSError, AttributeError):
        return ()


def _in_new_thread(function: Callable[[], int | None]) -> Any:
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()


def set_own_threads(count: int) -> None:
    """`torch.set_num_threads`, but without changing the number that new threads start with."""
    if torch.get_num_threads() == count:
        return
    for setter in _local_setters():
        setter(count)
    if torch.get_num_threads() != count:
        usual = _in_new_thread(torch.get_num_threads)
        torch.set_num_threads(count)
        _in_new_thread(lambda: torch.set_num_threads(usual))


class _Hold:
    """The limit on the libraries' threads. BLAS has one for all, which the last to leave lifts."""

    def __init__(self) -> None:
        self._lock, self._holders = threading.Lock(), 0
        self._limit: Any = None

    def take(self) -> int:
        """Returns the number of threads that the caller gets back."""
        with self._lock:
            count = torch.get_num_threads()
            if not self._holders:
                self._limit = _blas().limit(limits=1)
            self._holders += 1
            set_own_threads(1)
            return count

    def release(self, count: int) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders:
                self._limit.restore_original_limits()
            set_own_threads(count)

    def after_fork(self) -> None:
        """Only the forking thread lives on."""
        self._lock, others = threading.Lock(), self._holders
        self._holders = int(CALLER.get() is not None)
        if others and not self._holders:
            self._limit.restore_original_limits()


# The settings that `own_settings` replaced; None outside it.
CALLER: ContextVar[Settings | None] = ContextVar("caller", default=None)
_HOLD = _Hold()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_HOLD.after_fork)


@contextmanager
def own_settings() -> Iterator[None]:
    """One thread for each library, full precision, and `no_grad` in place of inference mode."""
    with ExitStack() as restore:
        if torch.is_inference_mode_enabled():  # Fits need gradients, and so may their users.
            restore.enter_context(torch.inference_mode(False))
            restore.enter_context(torch.no_grad())
        if CALLER.get() is None:
            caller = Settings.now()._replace(threads=_HOLD.take())
            restore.callback(_HOLD.release, caller.threads)
            restore.callback(CALLER.reset, CALLER.set(caller))
            if caller.autocast is not None:
                restore.enter_context(torch.autocast("cpu", enabled=False))
            restore.enter_context(np.errstate(**NUMPY_ERRORS))
        yield


@contextmanager
def users_settings() -> Iterator[None]:
    """Leave `own_settings` for a while, to run a simulator."""
    with ExitStack() as restore:
        if (caller := CALLER.get()) is not None:
            _HOLD.release(caller.threads)
            restore.callback(_HOLD.take)
            restore.callback(CALLER.reset, CALLER.set(None))
            restore.enter_context(caller.numerics())
        yield
