"""Using as many threads as torch has, in a way that makes no result depend on how many.

A library that splits a sum among its threads rounds it differently for each number of them, and a
fit magnifies that. So the libraries are held to one thread, and work is split into fixed parts.
"""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

import torch
from threadpoolctl import ThreadpoolController

# The threads that `in_threads` may use; None outside `own_threads`.
_LANES: ContextVar[int | None] = ContextVar("lanes", default=None)


@cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (Compiled products use SciPy's BLAS, which this loads.)

    return ThreadpoolController().select(user_api="blas")


@cache
def _pool(_process: int, size: int) -> ThreadPoolExecutor:
    """A forked process gets a pool of its own, since threads do not follow it."""
    return ThreadPoolExecutor(size)


@contextmanager
def own_threads() -> Iterator[None]:
    """Inside the block, torch's threads serve `in_threads` alone."""
    with ExitStack() as restore:
        if _LANES.get() is None:
            restore.callback(_LANES.reset, _LANES.set(count := torch.get_num_threads()))
            restore.enter_context(_blas().limit(limits=1))
            if count > 1:
                restore.callback(torch.set_num_threads, count)
                torch.set_num_threads(1)
        yield


def in_threads(function: Callable[[int, int], Any], count: int) -> list[Any]:
    """`function(index, lane)` for each index in order. Overlapping calls get different lanes.

    The function must draw no random numbers. Within it, this runs on its thread alone.
    """
    if count < 2 or _LANES.get() == 1:
        return [function(index, 0) for index in range(count)]
    results: list[Any] = [None] * count
    indices = iter(range(count))
    inferring, with_gradients = torch.is_inference_mode_enabled(), torch.is_grad_enabled()

    def work(lane: int) -> None:
        token = _LANES.set(1)
        try:
            with torch.inference_mode(inferring), torch.set_grad_enabled(with_gradients):
                for index in indices:
                    results[index] = function(index, lane)
        finally:
            _LANES.reset(token)

    with own_threads():
        size = _LANES.get() or 1
        others = [_pool(os.getpid(), size - 1).submit(work, k) for k in range(1, min(size, count))]
        try:
            work(0)
        finally:
            started = [future for future in others if not future.cancel()]
            wait(started)
    for future in started:
        future.result()
    return results


def together(tasks: list[Callable[[], Any]]) -> list[Any]:
    """The results of independent tasks, which draw no random numbers."""
    return in_threads(lambda index, _lane: tasks[index](), len(tasks))
