"""Draws in ArviZ's containers, whose constructor changed in its release 1.0."""

import warnings
from collections.abc import Sequence
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np

from sbi_semple.inputs import warn

AXES = ("chain", "draw")
Groups = dict[str, dict[str, np.ndarray]]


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
        warn(f"ArviZ cannot hold some names, so these are renamed: {changed}.")
    return result


def to_arviz(
    groups: Groups,
    coords: dict[str, list[Any]] | None = None,
    dims: dict[str, list[str]] | None = None,
    labels: Sequence[str] = (),
) -> Any:
    """Variables `(chains, draws, ...)` by group. The observed `labels` become coordinates."""
    arviz = import_module("arviz")
    tree = not arviz.__version__.startswith("0.")
    names = list(dict.fromkeys(name for group in groups.values() for name in group))
    allowed = dict(zip(names, _allowed(names, tree), strict=True))
    groups = {
        key: {allowed[name]: values for name, values in group.items()}
        for key, group in groups.items()
    }
    with warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", ".*(ore chains|chain dimension)"
        )  # Predictions may well be few.
        if tree:
            data = arviz.from_dict(groups, coords=coords, dims=dims)
        else:
            log_prior = groups.pop("log_prior")  # The constructor knows no such group.
            data = arviz.from_dict(**groups, coords=coords, dims=dims)
            data.add_groups(log_prior=arviz.dict_to_dataset(log_prior, coords=coords, dims=dims))
    if labels:  # ArviZ's plots would look for predictions of any other observed variable.
        observed = data["observed_data"].to_dataset() if tree else data["observed_data"]
        observed = observed.set_coords(list(labels))
        if tree:
            data["observed_data"] = observed
        else:
            data.observed_data = observed
    return data
