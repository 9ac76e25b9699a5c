"""Giving each batch of simulations its own random numbers, wherever it runs."""

import random
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from types import FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch

from sbi_semple.inputs import derive_seed, seeded

MAX_DEPTH = 5
MAX_CONTAINER_ITEMS = 200
# The global streams belong to the process, so its threads must take turns with them.
_LOCK = threading.RLock()
_GENERATORS = (np.random.Generator, np.random.RandomState, torch.Generator, random.Random)


def _children(value: Any) -> list[Any]:
    if isinstance(value, FunctionType):
        codes = [value.__code__, *(c for c in value.__code__.co_consts if hasattr(c, "co_names"))]
        named = [value.__globals__.get(name) for code in codes for name in code.co_names]
        return [*(value.__closure__ or ()), *named, value.__defaults__, value.__kwdefaults__]
    if isinstance(value, MethodType):
        return [value.__self__, value.__func__]
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if type(value).__name__ == "cell":
        try:
            return [value.cell_contents]
        except ValueError:
            return []
    if isinstance(value, dict | list | tuple):
        items = value.values() if isinstance(value, dict) else value
        return list(items) if len(value) <= MAX_CONTAINER_ITEMS else []
    if isinstance(value, ModuleType | type):
        return []
    return [*getattr(value, "__dict__", {}).values(), vars(type(value)).get("__call__")]


def own_generators(simulator: Any) -> list[Any]:
    """The random generators that a simulator holds in its closure, globals or attributes."""
    found, seen, level = [], {id(simulator): simulator}, [simulator]
    for _ in range(MAX_DEPTH):
        fresh = {id(c): c for value in level for c in _children(value) if id(c) not in seen}
        seen |= fresh
        found += [value for value in fresh.values() if isinstance(value, _GENERATORS)]
        level = [value for value in fresh.values() if not isinstance(value, _GENERATORS)]
    return [value for value in found if not isinstance(value, random.SystemRandom)]


def _reseed(generator: Any, seed: int, restore: ExitStack) -> None:
    if isinstance(generator, np.random.Generator):
        bits = generator.bit_generator
        restore.callback(setattr, bits, "state", bits.state)
        bits.state = type(bits)(seed).state
    elif isinstance(generator, random.Random):
        restore.callback(generator.setstate, generator.getstate())
        generator.seed(seed)
    else:
        restore.callback(generator.set_state, generator.get_state())
        if isinstance(generator, torch.Generator):
            generator.manual_seed(seed)
        else:
            generator.seed(seed % 2**32)


@contextmanager
def own_streams(simulator: Any, seed: int) -> Iterator[None]:
    """Seed the global streams and the simulator's own generators, and restore them after.

    A worker gets a copy of the simulator with every batch. Without this, a generator inside that
    copy would give each batch the same noise.
    """
    with _LOCK, seeded(seed), ExitStack() as restore:
        for index, generator in enumerate(own_generators(simulator)):
            _reseed(generator, derive_seed(seed, index), restore)
        yield
