"""Finding the objects that a simulator holds, in attributes, classes, closures and globals."""

import itertools
import sys
from collections import deque
from contextlib import suppress
from functools import partial
from types import (
    BuiltinMethodType,
    FunctionType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
)
from typing import Any

import numpy as np
import torch

from sbi_semple.kernels import nested_code

# The search is bounded, since a simulator can reach much of the interpreter.
MAX_DEPTH = 12
MAX_OBJECTS = 20_000
MAX_CONTAINER_ITEMS = 200
# These keep no generator of their own, so their code is not searched.
LIBRARIES = sys.stdlib_module_names | {
    "numba",
    "numpy",
    "pandas",
    "polars",
    "pyro",
    "sbi",
    "sbi_semple",
    "scipy",
    "torch",
}
_PLAIN = {type(None), bool, int, float, str, bytes, torch.Tensor}


def _is_library(module: Any) -> bool:
    return str(module).partition(".")[0] in LIBRARIES and module != "__main__"


def closed_over(function: FunctionType) -> list[Any]:
    """The values in its closure."""
    values = []
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # It is empty.
            values.append(cell.cell_contents)
    return values


def _in_function(function: FunctionType) -> list[Any]:
    held = [function.__defaults__, function.__kwdefaults__, vars(function), *closed_over(function)]
    if _is_library(function.__globals__.get("__name__")):
        return held
    names = [name for code in nested_code(function.__code__) for name in code.co_names]
    held += [function.__globals__.get(name) for name in names]
    seen = set[ModuleType]()
    for value in held:  # The list grows by `module.name`, for the names that the code uses.
        if isinstance(value, ModuleType) and not _is_library(value.__name__) and value not in seen:
            seen.add(value)
            held += [vars(value).get(name) for name in names]
    return held


def _children(value: Any, wanted: tuple[type, ...]) -> list[Any]:
    if isinstance(value, FunctionType):
        return _in_function(value)
    if isinstance(value, MethodType | BuiltinMethodType | staticmethod | classmethod | property):
        return [getattr(value, name, None) for name in ("__self__", "__func__", "fget")]
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, np.ndarray):
        value = list(value.flat[:MAX_OBJECTS]) if value.dtype == object else []
    if isinstance(value, dict | list | tuple | deque):
        items = value.values() if isinstance(value, dict) else value
        # A simulator may keep a generator for each of many agents.
        many = isinstance(next(iter(items), None), wanted)
        return list(itertools.islice(items, MAX_OBJECTS if many else MAX_CONTAINER_ITEMS))
    if isinstance(value, type):
        own = [base for base in value.__mro__ if not _is_library(base.__module__)]
        return [
            item for base in own for name, item in vars(base).items() if name != "__slotnames__"
        ]
    if isinstance(value, ModuleType) or type(value).__module__.startswith("numba."):
        return []
    slots = [
        getattr(value, name, None)
        for base in type(value).__mro__
        if not _is_library(base.__module__)
        for name, member in vars(base).items()
        if isinstance(member, MemberDescriptorType)
    ]
    return [*getattr(value, "__dict__", {}).values(), *slots, type(value)]


def _held(value: Any, wanted: tuple[type, ...]) -> list[Any]:
    try:
        return _children(value, wanted)
    except Exception:  # A proxy of foreign code can answer a look at its attributes with anything.
        return []


def reachable(simulator: Any, wanted: tuple[type, ...]) -> list[Any]:
    """The objects of these types, in an order that is the same for any copy of the simulator."""
    found, seen, level = [], {id(simulator): simulator}, [simulator]
    for _ in range(MAX_DEPTH):
        children = (c for value in level for c in _held(value, wanted) if type(c) not in _PLAIN)
        fresh = {id(c): c for c in children if id(c) not in seen}
        seen |= fresh
        found += [value for value in fresh.values() if isinstance(value, wanted)]
        level = [value for value in fresh.values() if not isinstance(value, wanted)]
        if len(seen) > MAX_OBJECTS:
            break
    return found
