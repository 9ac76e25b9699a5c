"""The laws that a single value may have. Each file holds one family."""

from sbi_semple.likelihood.families.categorical import Categorical
from sbi_semple.likelihood.families.counts import Counts
from sbi_semple.likelihood.families.family import Family, Likelihood, Output, Sample
from sbi_semple.likelihood.families.levels import Levels
from sbi_semple.likelihood.families.normal import Normal
from sbi_semple.likelihood.families.poisson import Poisson
from sbi_semple.likelihood.families.transformed import Transformed

# The simplest first, since a later family must be better to displace an earlier one.
FAMILIES: tuple[type[Family], ...] = (Poisson, Counts, Categorical, Normal, Transformed)

__all__ = [
    "FAMILIES",
    "Categorical",
    "Family",
    "Levels",
    "Likelihood",
    "Output",
    "Poisson",
    "Sample",
    "Transformed",
]
