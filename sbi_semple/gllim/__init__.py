"""Gaussian locally linear mappings, fitted by EM. Only `GLLiM` is public."""

from sbi_semple.gllim.model import GLLiM

__all__ = ["GLLiM"]
