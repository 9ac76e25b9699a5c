"""Seeds, and the way to the global random streams from which users' code draws."""

import os
import random
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch.overrides import TorchFunctionMode

from sbi_semple.kernels import chance

# The global streams belong to the process, so its threads take turns to seed them.
_TURNS = [threading.RLock()]
if hasattr(os, "register_at_fork"):  # The thread whose turn it was may not exist in a fork.
    os.register_at_fork(after_in_child=lambda: _TURNS.__setitem__(0, threading.RLock()))
# All that torch's distributions draw with, apart from the Dirichlet's wrapper around the last.
_DRAWING = {
    *("rand", "randn", "normal", "multinomial", "bernoulli", "poisson", "binomial"),
    *("normal_", "uniform_", "exponential_", "cauchy_", "_standard_gamma", "_sample_dirichlet"),
}


def draw_seed() -> int:
    """A seed from the current stream, which `torch.manual_seed` fixes unless we seeded it."""
    return int(chance.randint(2**62, ()))


def derive_seed(seed: int, *path: int) -> int:
    """An independent seed for the part of a run that `path` names."""
    state = np.random.SeedSequence(seed, spawn_key=path).generate_state(1, np.uint64)
    return int(state[0]) >> 2


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed the global streams of torch, NumPy and `random` inside the block, and restore them.

    This is for code that takes no generator. The package's own draws use `chance.stream`.
    """
    with _TURNS[0], chance.using(None):
        numpy_state, python_state = np.random.get_state(legacy=False), random.getstate()
        try:
            with torch.random.fork_rng(devices=range(torch.cuda.device_count())):
                torch.default_generator.manual_seed(seed)
                if torch.cuda.is_available():
                    torch.cuda.manual_seed_all(seed)
                np.random.seed([seed % 2**32, seed >> 32 & 0xFFFFFFFF])
                random.seed(seed)
                yield
        finally:
            np.random.set_state(numpy_state)
            random.setstate(python_state)


class FromOwnStream(TorchFunctionMode):
    """Inside the block, torch's distributions on the CPU draw from this thread's stream."""

    def __torch_function__(
        self, function: Callable[..., Any], _types: Any, arguments: Any = (), options: Any = None
    ) -> Any:
        options = options or {}
        if getattr(function, "__name__", "") in _DRAWING:
            options = options | {"generator": chance.generator()}
        return function(*arguments, **options)
