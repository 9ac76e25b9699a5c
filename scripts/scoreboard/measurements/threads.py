"""The default on one thread and on two: the clock's seconds, and whether the draws are the same."""

import time
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from sbi_semple.benchmark._methods import PAPER
from scoreboard import references
from scoreboard.clocks import Clock
from scoreboard.problems import REGISTRY
from scoreboard.records import Record


def _run(name: str, budget: int, num_rounds: int, threads: int) -> tuple[float, Tensor]:
    torch.set_num_threads(threads)
    seen, clock = references.observation(name), Clock(time.perf_counter)
    solve = partial(REGISTRY[name].problem.solve, *seen, budget, clock)
    return clock.besides(lambda: solve(num_rounds=num_rounds, seed=1).sample((10_000,)))


def both(name: str) -> Iterator[Record]:
    budget, num_rounds, _ = PAPER[name]
    _run(name, 1_000, 2, 2)
    (one, first), (two, second) = (_run(name, budget, num_rounds, count) for count in (1, 2))
    scores = {"speed_up": one / two, "same_draws": float(torch.equal(first, second))}
    yield Record(name, "one thread", budget, seed=1, seconds=one)
    yield Record(name, "two threads", budget, seed=1, scores=scores, seconds=two)


CASES = {name: partial(both, name) for name in PAPER}
