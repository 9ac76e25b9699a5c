"""Densities of summaries given parameters: the experts, their search, and factors."""

from sbi_semple.likelihood.coverage import Coverage, Region, subsample
from sbi_semple.likelihood.fitting import Candidate, Effort, Fitter
from sbi_semple.likelihood.model import Experts, Gates, augment
from sbi_semple.likelihood.search import FIRST_SIZE, SIZES, Search
from sbi_semple.likelihood.validity import Validity

__all__ = [
    "FIRST_SIZE",
    "SIZES",
    "Candidate",
    "Coverage",
    "Effort",
    "Experts",
    "Fitter",
    "Gates",
    "Region",
    "Search",
    "Validity",
    "augment",
    "subsample",
]
