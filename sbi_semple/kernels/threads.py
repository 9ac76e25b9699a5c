"""Running compiled loops on as many threads as torch has. Results never depend on how many."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import torch


@cache
def _pool(_process: int, size: int) -> ThreadPoolExecutor:
    """A forked process gets a pool of its own, since threads do not follow it."""
    return ThreadPoolExecutor(size)


def in_threads(function: Callable[[int, int], Any], count: int) -> list[Any]:
    """`function(index, lane)` for each index in order. Overlapping calls get different lanes."""
    lanes = min(count, torch.get_num_threads())

    def work(lane: int) -> list[Any]:
        return [function(index, lane) for index in range(lane, count, lanes)]

    if lanes <= 1:
        return work(0) if count else []
    pool = _pool(os.getpid(), torch.get_num_threads() - 1)
    others = [pool.submit(work, lane) for lane in range(1, lanes)]
    results = [work(0), *(future.result() for future in others)]
    return [results[index % lanes][index // lanes] for index in range(count)]
