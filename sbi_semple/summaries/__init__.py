"""From `x` to the values that a likelihood models."""

from sbi_semple.summaries.kinds import KINDS, STRUCTURES, Axes
from sbi_semple.summaries.learned import Learned, Lesson
from sbi_semple.summaries.pooling import Channels
from sbi_semple.summaries.ranks import MAX_RANKED, Ranks, soft_clip
from sbi_semple.summaries.reduction import Representation, informative_columns
from sbi_semple.summaries.regression import Regression, gram_matrix
from sbi_semple.summaries.repeats import find_repeats
from sbi_semple.summaries.sample import SampleFeatures
from sbi_semple.summaries.series import Profile, SeriesFeatures
from sbi_semple.summaries.warp import (
    Warp,
    distinct_columns,
    lattice_steps,
    outlier_rows,
    theta_basis,
)

__all__ = [
    "KINDS",
    "MAX_RANKED",
    "STRUCTURES",
    "Axes",
    "Channels",
    "Learned",
    "Lesson",
    "Profile",
    "Ranks",
    "Regression",
    "Representation",
    "SampleFeatures",
    "SeriesFeatures",
    "Warp",
    "distinct_columns",
    "find_repeats",
    "gram_matrix",
    "informative_columns",
    "lattice_steps",
    "outlier_rows",
    "soft_clip",
    "theta_basis",
]
