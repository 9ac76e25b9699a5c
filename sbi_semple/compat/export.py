"""Draws in ArviZ's containers, whose constructor changed in its release 1.0."""

from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np

from sbi_semple.inputs import warn

AXES = ("chain", "draw")


def check_arviz() -> None:
    """Raise before any draws are made if ArviZ is missing."""
    if find_spec("arviz") is None:
        raise ImportError("to_arviz needs ArviZ. Install the extra `arviz`.")


def _allowed(names: list[str], tree: bool) -> list[str]:
    """Names that ArviZ can hold: it keeps two for its axes, and a tree's paths use the slash."""
    result = list[str]()
    for name in names:
        new = name.replace("/", "\N{DIVISION SLASH}") if tree else name
        for _ in range(len(names) + 2):
            if new in (*AXES, *result) or (new != name and new in names):
                new += "_"
        result.append(new)
    if changed := {old: new for old, new in zip(names, result, strict=True) if old != new}:
        warn(f"ArviZ cannot hold some names, so these parameters are renamed: {changed}.")
    return result


def to_arviz(posterior: dict[str, np.ndarray], observed: dict[str, np.ndarray], **axes: Any) -> Any:
    """Variables `(chains, draws, ...)` beside the data, with ArviZ's `coords` and `dims`."""
    arviz = import_module("arviz")
    tree = not arviz.__version__.startswith("0.")
    named = dict(zip(_allowed(list(posterior), tree), posterior.values(), strict=True))
    groups = {"posterior": named, "observed_data": observed}
    return arviz.from_dict(groups, **axes) if tree else arviz.from_dict(**groups, **axes)
