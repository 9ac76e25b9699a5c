"""Draws in ArviZ's containers, whose constructor changed in its release 1.0."""

from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np


def check_arviz() -> None:
    """Raise before any draws are made if ArviZ is missing."""
    if find_spec("arviz") is None:
        raise ImportError("to_arviz needs ArviZ. Install the extra `arviz`.")


def to_arviz(posterior: dict[str, np.ndarray], observed: dict[str, np.ndarray]) -> Any:
    """Variables of shape `(chains, draws, ...)`, beside the data."""
    arviz, groups = import_module("arviz"), {"posterior": posterior, "observed_data": observed}
    return (
        arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)
    )
