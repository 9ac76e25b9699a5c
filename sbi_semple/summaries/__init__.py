"""From `x` to the values that a likelihood models."""

from sbi_semple.summaries.kinds import KINDS, STRUCTURES, Axes
from sbi_semple.summaries.learned import Learned, Lesson, features_of, whitened
from sbi_semple.summaries.pooling import MAX_CHANNELS, VALUE_RANGE, Channels, Groups
from sbi_semple.summaries.ranks import MAX_RANKED, Ranks, soft_clip
from sbi_semple.summaries.reduction import Representation, informative_columns
from sbi_semple.summaries.regression import Regression, Ridge, gram_matrix
from sbi_semple.summaries.repeats import find_repeats
from sbi_semple.summaries.sample import SampleFeatures
from sbi_semple.summaries.series import Profile, SeriesFeatures, log_spectrum
from sbi_semple.summaries.warp import (
    Warp,
    distinct_columns,
    lattice_steps,
    outlier_rows,
    theta_basis,
)

__all__ = [
    "KINDS",
    "MAX_CHANNELS",
    "MAX_RANKED",
    "STRUCTURES",
    "VALUE_RANGE",
    "Axes",
    "Channels",
    "Groups",
    "Learned",
    "Lesson",
    "Profile",
    "Ranks",
    "Regression",
    "Representation",
    "Ridge",
    "SampleFeatures",
    "SeriesFeatures",
    "Warp",
    "distinct_columns",
    "features_of",
    "find_repeats",
    "gram_matrix",
    "informative_columns",
    "lattice_steps",
    "log_spectrum",
    "outlier_rows",
    "soft_clip",
    "theta_basis",
    "whitened",
]
