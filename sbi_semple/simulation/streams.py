"""Giving each batch of simulations its own random numbers, wherever it runs."""

import itertools
import random
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from types import (
    BuiltinMethodType,
    CodeType,
    FunctionType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
)
from typing import Any

import numpy as np
import torch

from sbi_semple.inputs import derive_seed, seeded

# The search for generators is bounded, since a simulator can reach much of the interpreter.
MAX_DEPTH = 12
MAX_OBJECTS = 20_000
MAX_CONTAINER_ITEMS = 200
# These draw from the global streams, so their code is not searched.
LIBRARIES = sys.stdlib_module_names | {
    "numba",
    "numpy",
    "pandas",
    "polars",
    "pyro",
    "sbi",
    "scipy",
    "torch",
}
# The global streams belong to the process, so its threads must take turns with them.
_LOCK = threading.RLock()
_GENERATORS = (np.random.Generator, np.random.RandomState, torch.Generator, random.Random)
_PLAIN = {type(None), bool, int, float, str, bytes, np.ndarray, torch.Tensor}


def _is_library(module: Any) -> bool:
    return str(module).partition(".")[0] in LIBRARIES and module != "__main__"


def _used_names(code: CodeType) -> list[str]:
    nested = [name for c in code.co_consts if isinstance(c, CodeType) for name in _used_names(c)]
    return [*code.co_names, *nested]


def _in_function(function: FunctionType) -> list[Any]:
    held = [function.__defaults__, function.__kwdefaults__, vars(function)]
    for cell in function.__closure__ or ():
        with suppress(ValueError):
            held.append(cell.cell_contents)
    if _is_library(function.__globals__.get("__name__")):
        return held
    names = _used_names(function.__code__)
    held += [function.__globals__.get(name) for name in names]
    seen = set[ModuleType]()
    for value in held:  # The list grows by `module.name`, for the names that the code uses.
        if isinstance(value, ModuleType) and not _is_library(value.__name__) and value not in seen:
            seen.add(value)
            held += [vars(value).get(name) for name in names]
    return held


def _children(value: Any) -> list[Any]:
    if isinstance(value, FunctionType):
        return _in_function(value)
    if isinstance(value, MethodType | BuiltinMethodType | staticmethod | classmethod | property):
        return [getattr(value, name, None) for name in ("__self__", "__func__", "fget")]
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, dict | list | tuple):
        items = value.values() if isinstance(value, dict) else value
        return list(itertools.islice(items, MAX_CONTAINER_ITEMS))
    if isinstance(value, type):
        own = [base for base in value.__mro__ if not _is_library(base.__module__)]
        return [
            item for base in own for name, item in vars(base).items() if name != "__slotnames__"
        ]
    if isinstance(value, ModuleType):
        return []
    slots = [
        getattr(value, name, None)
        for base in type(value).__mro__
        if not _is_library(base.__module__)
        for name, member in vars(base).items()
        if isinstance(member, MemberDescriptorType)
    ]
    return [*getattr(value, "__dict__", {}).values(), *slots, type(value)]


def _reachable(value: Any) -> list[Any]:
    try:
        return _children(value)
    except Exception:  # A proxy of foreign code can answer a look at its attributes with anything.
        return []


def own_generators(simulator: Any) -> list[Any]:
    """The random generators that a simulator reaches through attributes, classes and globals."""
    found, seen, level = [], {id(simulator): simulator}, [simulator]
    for _ in range(MAX_DEPTH):
        children = (c for value in level for c in _reachable(value) if type(c) not in _PLAIN)
        fresh = {id(c): c for c in children if id(c) not in seen}
        seen |= fresh
        found += [value for value in fresh.values() if isinstance(value, _GENERATORS)]
        level = [value for value in fresh.values() if not isinstance(value, _GENERATORS)]
        if len(seen) > MAX_OBJECTS:
            break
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
def own_streams(generators: list[Any], seed: int) -> Iterator[None]:
    """Seed the global streams and the simulator's own generators, and restore them after.

    A worker gets a copy of the simulator with every batch. Without this, a generator inside that
    copy would give each batch the same noise.
    """
    with _LOCK, seeded(seed), ExitStack() as restore:
        for index, generator in enumerate(generators):
            _reseed(generator, derive_seed(seed, index), restore)
        yield
