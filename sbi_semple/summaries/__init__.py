"""From `x` to the values that a likelihood models."""

from sbi_semple.summaries.kinds import (
    KINDS,
    MIN_LENGTH,
    NAMED_STRUCTURES,
    STRUCTURES,
    TESTED_ROWS,
    Axes,
    order_matters,
)
from sbi_semple.summaries.learned import Learned, SummaryFit, features_of, whitened
from sbi_semple.summaries.linear import (
    LeastSquares,
    covariance_root,
    evidence_update,
    gram_matrix,
    orthonormaliser,
    residuals,
)
from sbi_semple.summaries.pooling import MAX_CHANNELS, VALUE_RANGE, Channels, Groups, fit_pilot
from sbi_semple.summaries.ranks import MAX_RANKED, Ranks, soft_clip
from sbi_semple.summaries.reduction import FALSE_ALARM_RATE, Representation, informative_columns
from sbi_semple.summaries.regression import Regression, Ridge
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
    "FALSE_ALARM_RATE",
    "KINDS",
    "MAX_CHANNELS",
    "MAX_RANKED",
    "MIN_LENGTH",
    "NAMED_STRUCTURES",
    "STRUCTURES",
    "TESTED_ROWS",
    "VALUE_RANGE",
    "Axes",
    "Channels",
    "Groups",
    "Learned",
    "LeastSquares",
    "SummaryFit",
    "Profile",
    "Ranks",
    "Regression",
    "Representation",
    "Ridge",
    "SampleFeatures",
    "SeriesFeatures",
    "Warp",
    "covariance_root",
    "distinct_columns",
    "evidence_update",
    "features_of",
    "find_repeats",
    "fit_pilot",
    "gram_matrix",
    "informative_columns",
    "lattice_steps",
    "log_spectrum",
    "order_matters",
    "orthonormaliser",
    "outlier_rows",
    "residuals",
    "soft_clip",
    "theta_basis",
    "whitened",
]
