"""Using as many threads as torch has, in a way that makes no result depend on how many."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import Any

import torch

from sbi_semple.kernels.settings import CALLER, own_settings, set_own_threads


@cache
def _pool(_process: int, size: int) -> ThreadPoolExecutor:
    """A forked process gets a pool of its own, since threads do not follow it."""
    return ThreadPoolExecutor(size)


def in_threads(function: Callable[[int, int], Any], count: int) -> list[Any]:
    """`function(index, lane)` for each index in order. Overlapping calls get different lanes.

    The function must draw no random numbers. Within it, this runs on its thread alone.
    """
    if (caller := CALLER.get()) is None and count > 1:
        with own_settings():
            return in_threads(function, count)
    if caller is None or count < 2 or caller.threads == 1:
        return [function(index, 0) for index in range(count)]
    results: list[Any] = [None] * count
    indices, with_gradients = iter(range(count)), torch.is_grad_enabled()
    alone = caller._replace(threads=1)

    def work(lane: int) -> None:
        token = CALLER.set(alone)
        set_own_threads(1)
        try:
            with torch.set_grad_enabled(with_gradients):
                for index in indices:
                    results[index] = function(index, lane)
        finally:
            CALLER.reset(token)

    pool = _pool(os.getpid(), caller.threads - 1)
    others = [pool.submit(work, lane) for lane in range(1, min(caller.threads, count))]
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
