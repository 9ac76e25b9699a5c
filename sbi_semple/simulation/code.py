"""A digest of a simulator's Python code, by which a checkpoint notices an edit without a call."""

import hashlib
import sys
from functools import partial
from types import FunctionType
from typing import Any

from sbi_semple.kernels import nested_code
from sbi_semple.simulation.reach import closed_over

# Bytecode can only be compared within one version of Python.
TAG = f"{sys.implementation.cache_tag}:"
MAX_FOLLOWED = 200


def _parts(item: Any) -> tuple[list[object], list[Any]]:
    """What a callable holds itself, and the objects that it refers to."""
    if isinstance(item, partial):
        return [], [item.func, *item.args, *item.keywords.values()]
    if not isinstance(item, FunctionType):
        method = getattr(item, "__func__", None) or getattr(type(item), "forward", None)
        return [], [method or type(item).__call__]
    if str(item.__module__).startswith("sbi_semple."):  # An upgrade is no edit of the simulator.
        return [], []
    codes = nested_code(item.__code__)
    numbers = [c for code in codes for c in code.co_consts if isinstance(c, int | float)]
    named = [item.__globals__.get(name) for code in codes for name in code.co_names]
    # Libraries' functions change with their releases, and seldom in their results.
    own = [v for v in named if not callable(v) or getattr(v, "__module__", "") == item.__module__]
    defaults = [*(item.__defaults__ or ()), *(item.__kwdefaults__ or {}).values()]
    numbers += [value for value in defaults if isinstance(value, int | float)]
    return [[(code.co_code, code.co_names) for code in codes], numbers], [*closed_over(item), *own]


def code_digest(simulator: Any) -> str | None:
    """That of its code, of the functions beside it that it calls, and of the floats they name.

    Whole numbers in variables are left out, since they are often counters of calls. A
    simulator without Python code of its own has no digest.
    """
    queue, seen, found = [simulator], set[int](), list[object]()
    while queue and len(seen) < MAX_FOLLOWED:
        if isinstance(item := queue.pop(0), float):
            found.append(float(item))
        elif callable(item) and id(item) not in seen:
            seen.add(id(item))
            own, others = _parts(item)
            found += own
            queue += [v for v in others if isinstance(v, float | FunctionType | partial)]
    return TAG + hashlib.sha256(repr(found).encode()).hexdigest() if found else None


def code_differs(stored: str | None, digest: str | None) -> bool:
    """Whether two digests can be compared, and show an edit."""
    return stored is not None and stored.startswith(TAG) and digest not in (None, stored)
