"""Choosing among models of `x`: one loop, one score and one budget. It knows no model by name."""

from sbi_semple.search.halving import Choice, choose, entries_of, search
from sbi_semple.search.interface import (
    MANY_TRIALS,
    Candidate,
    Entry,
    Fit,
    Model,
    Options,
    Previous,
    Simulations,
)

__all__ = [
    "MANY_TRIALS",
    "Candidate",
    "Choice",
    "Entry",
    "Fit",
    "Model",
    "Previous",
    "Options",
    "Simulations",
    "choose",
    "entries_of",
    "search",
]
