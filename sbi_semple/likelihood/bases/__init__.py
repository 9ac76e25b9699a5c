"""Functions of `θ` and of what is known at a value. A regression is linear in their products."""

from sbi_semple.likelihood.bases.bumps import Bumps
from sbi_semple.likelihood.bases.covariates import Covariates, by_relevance
from sbi_semple.likelihood.bases.expansion import Expansion, monomials
from sbi_semple.likelihood.bases.lines import Lines
from sbi_semple.likelihood.bases.polynomials import Polynomials
from sbi_semple.likelihood.bases.terms import Basis, Terms

# The bases of what is known at a value.
BASES = (Covariates, Lines)

__all__ = [
    "BASES",
    "Basis",
    "Bumps",
    "Covariates",
    "Expansion",
    "Lines",
    "Polynomials",
    "Terms",
    "by_relevance",
    "monomials",
]
