"""Independence Metropolis-Hastings, its proposals and its diagnostics. Not public."""

from sbi_semple.sampling.adaptive import Adapted, Blend, InCoordinates
from sbi_semple.sampling.diagnostics import Diagnostics, diagnose
from sbi_semple.sampling.hamiltonian import adapt, sample_adapted
from sbi_semple.sampling.hierarchy import NUM_POPULATION_CHAINS, PopulationChains
from sbi_semple.sampling.metropolis import (
    LogDensity,
    Proposal,
    independence_mh,
    propose,
    sample_inside,
)

__all__ = [
    "NUM_POPULATION_CHAINS",
    "Adapted",
    "Blend",
    "Diagnostics",
    "InCoordinates",
    "LogDensity",
    "PopulationChains",
    "Proposal",
    "adapt",
    "diagnose",
    "independence_mh",
    "propose",
    "sample_adapted",
    "sample_inside",
]
