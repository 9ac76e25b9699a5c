"""Densities of a table's columns given parameters, and the scores that compare them."""

from sbi_semple.likelihood.bases import (
    BASES,
    Basis,
    Bumps,
    Covariates,
    Expansion,
    Lines,
    Polynomials,
    Terms,
    by_relevance,
)
from sbi_semple.likelihood.chain import DRAFT_ROWS, Chain, GamlssFit
from sbi_semple.likelihood.coverage import CONSTANT, FAR, Coverage, Region, subsample
from sbi_semple.likelihood.experts.factor import ExpertFactor
from sbi_semple.likelihood.experts.fitting import Effort, Fitter, Probe
from sbi_semple.likelihood.experts.model import Experts, Gates
from sbi_semple.likelihood.experts.refine import CHECK_EVERY
from sbi_semple.likelihood.experts.search import FIRST_SIZE, MAX_FULL_DIM, SIZES, Search
from sbi_semple.likelihood.factors import (
    BLOCK_PAIRS,
    Factor,
    crossed_log_prob,
    paired_log_prob,
    summed_log_prob,
)
from sbi_semple.likelihood.families import FAMILIES, Categorical, Family, Levels, Transformed
from sbi_semple.likelihood.families.categorical import contrasts_of
from sbi_semple.likelihood.gamlss import Gamlss
from sbi_semple.likelihood.lattice import neighbours, offsets
from sbi_semple.likelihood.lbfgs import descend
from sbi_semple.likelihood.network.architecture import Size
from sbi_semple.likelihood.network.encoding import Encoding
from sbi_semple.likelihood.network.model import Network
from sbi_semple.likelihood.network.training import Training
from sbi_semple.likelihood.selection import contrast, crossed, grouped, missed, passes, winner
from sbi_semple.likelihood.signal import LocationScale, SignalModel
from sbi_semple.likelihood.solver import NUM_VARIANTS
from sbi_semple.likelihood.surface import Surface, SurfaceFit
from sbi_semple.likelihood.table import Table
from sbi_semple.likelihood.validity import Validity

__all__ = [
    "CONSTANT",
    "FAR",
    "BASES",
    "BLOCK_PAIRS",
    "CHECK_EVERY",
    "FAMILIES",
    "FIRST_SIZE",
    "DRAFT_ROWS",
    "MAX_FULL_DIM",
    "NUM_VARIANTS",
    "Encoding",
    "Network",
    "Size",
    "Training",
    "SIZES",
    "LocationScale",
    "Basis",
    "Bumps",
    "Categorical",
    "Chain",
    "Covariates",
    "Coverage",
    "Effort",
    "Expansion",
    "ExpertFactor",
    "Experts",
    "Factor",
    "Family",
    "Fitter",
    "Gates",
    "Gamlss",
    "GamlssFit",
    "Levels",
    "Lines",
    "Polynomials",
    "Probe",
    "Region",
    "Search",
    "SignalModel",
    "Surface",
    "SurfaceFit",
    "Table",
    "Terms",
    "Transformed",
    "Validity",
    "descend",
    "by_relevance",
    "contrast",
    "contrasts_of",
    "crossed",
    "crossed_log_prob",
    "grouped",
    "missed",
    "neighbours",
    "offsets",
    "paired_log_prob",
    "passes",
    "subsample",
    "summed_log_prob",
    "winner",
]
