"""From `x` to the values that a likelihood models."""

from sbi_semple.summaries.reduction import Representation, informative_columns
from sbi_semple.summaries.warp import (
    Warp,
    distinct_columns,
    lattice_steps,
    outlier_rows,
    theta_basis,
)

__all__ = [
    "Representation",
    "Warp",
    "distinct_columns",
    "informative_columns",
    "lattice_steps",
    "outlier_rows",
    "theta_basis",
]
