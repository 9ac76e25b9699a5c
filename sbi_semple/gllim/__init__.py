"""Gaussian locally linear mappings, fitted by EM. Only `GLLiM` is public."""

from sbi_semple.gllim.covariances import FAMILIES, Shrunk
from sbi_semple.gllim.em import REGULARIZATION, kmeans_labels, one_component, run_em
from sbi_semple.gllim.features import Features, check_columns
from sbi_semple.gllim.mixture import LOG_2PI, Mixture, cholesky, in_blocks, invert, log_det
from sbi_semple.gllim.model import GLLiM, count_parameters

__all__ = [
    "FAMILIES",
    "LOG_2PI",
    "REGULARIZATION",
    "Features",
    "GLLiM",
    "Mixture",
    "Shrunk",
    "check_columns",
    "cholesky",
    "count_parameters",
    "in_blocks",
    "invert",
    "kmeans_labels",
    "log_det",
    "one_component",
    "run_em",
]
