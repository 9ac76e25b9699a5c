"""Seeding that leaves the caller's random streams as they were."""

import random
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch


def draw_seed() -> int:
    """A seed taken from torch's global stream, so that `torch.manual_seed` fixes it."""
    return int(torch.randint(2**62, (), device="cpu"))


def derive_seed(seed: int, *path: int) -> int:
    """An independent seed for the part of a run that `path` names."""
    state = np.random.SeedSequence(seed, spawn_key=path).generate_state(1, np.uint64)
    return int(state[0]) >> 2


@contextmanager
def seeded(seed: int | None) -> Iterator[None]:
    """Seed torch, NumPy and `random` inside the block, and restore them after.

    Priors and simulators draw from these global streams, so a private generator cannot reach them.
    With `None`, the streams run on untouched.
    """
    if seed is None:
        yield
        return
    numpy_state, python_state = np.random.get_state(), random.getstate()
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
