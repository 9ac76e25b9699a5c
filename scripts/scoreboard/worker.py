"""A process that has one side's package, and works on one thread."""

import faulthandler
import os
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from multiprocessing import get_context
from pathlib import Path
from typing import Any

THREADS = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def _begin(folder: Path) -> None:
    os.environ.update(THREADS)  # No numerical library has been loaded yet.
    sys.path.insert(0, str(folder))
    import sbi_semple

    if Path(sbi_semple.__file__).parents[1] != folder:
        raise ImportError(f"{sbi_semple.__file__} was imported in place of that in {folder}.")


def _within(seconds: float, function: Callable[..., Any], *arguments: Any) -> Any:
    faulthandler.dump_traceback_later(seconds, exit=True)
    try:
        return function(*arguments)
    finally:
        faulthandler.cancel_dump_traceback_later()


class Worker:
    """It starts at its first call, and again after a call that ended it."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._pool: ProcessPoolExecutor | None = None

    def call(self, seconds: float, function: Callable[..., Any], *arguments: Any) -> Any:
        """The function's result. It raises `BrokenProcessPool` if it crashes or takes longer."""
        if self._pool is None:
            self._pool = ProcessPoolExecutor(1, get_context("spawn"), _begin, (self._folder,))
        try:
            return self._pool.submit(_within, seconds, function, *arguments).result()
        except BrokenProcessPool:
            self.close()
            raise

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)
        self._pool = None
