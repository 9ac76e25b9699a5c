"""Densities of summaries given parameters: the experts, their search, and factors."""

from sbi_semple.likelihood.bases import Covariates, Polynomials, orthonormaliser
from sbi_semple.likelihood.chain import LawChain, LawFit
from sbi_semple.likelihood.coverage import Coverage, Region, subsample
from sbi_semple.likelihood.expansion import Expansion
from sbi_semple.likelihood.factors import (
    BLOCK_PAIRS,
    CLEAR,
    MAX_LEAD,
    VARIANT_STEP,
    ExpertFactor,
    Factor,
    advantage,
    contrast,
    paired_log_prob,
    summed_log_prob,
)
from sbi_semple.likelihood.fitting import Candidate, Effort, Fitter
from sbi_semple.likelihood.laws import Density, Law, MassFunction
from sbi_semple.likelihood.levels import Levels
from sbi_semple.likelihood.model import Experts, Gates
from sbi_semple.likelihood.refine import CHECK_EVERY
from sbi_semple.likelihood.search import FIRST_SIZE, MAX_TIE, SIZES, Search
from sbi_semple.likelihood.separate import Separate, SeparateFit
from sbi_semple.likelihood.table import Table
from sbi_semple.likelihood.validity import Validity

__all__ = [
    "BLOCK_PAIRS",
    "CHECK_EVERY",
    "CLEAR",
    "FIRST_SIZE",
    "MAX_LEAD",
    "MAX_TIE",
    "SIZES",
    "VARIANT_STEP",
    "Candidate",
    "Covariates",
    "Coverage",
    "Density",
    "Effort",
    "Expansion",
    "ExpertFactor",
    "Experts",
    "Factor",
    "Fitter",
    "Gates",
    "Law",
    "LawChain",
    "LawFit",
    "Levels",
    "MassFunction",
    "Polynomials",
    "Region",
    "Search",
    "Separate",
    "SeparateFit",
    "Table",
    "Validity",
    "advantage",
    "contrast",
    "orthonormaliser",
    "paired_log_prob",
    "subsample",
    "summed_log_prob",
]
