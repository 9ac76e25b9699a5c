"""Independence Metropolis-Hastings, its proposals and its diagnostics. Not public."""

from sbi_semple.sampling.adaptive import COSTLY, Adapted, Blend, InCoordinates, effective_size
from sbi_semple.sampling.diagnostics import Diagnostics, diagnose
from sbi_semple.sampling.hamiltonian import adapt, sample_adapted
from sbi_semple.sampling.hierarchy import NUM_POPULATION_CHAINS, PopulationChains
from sbi_semple.sampling.many import BROAD_SHARE, Mixtures, sample_many
from sbi_semple.sampling.metropolis import (
    LogDensity,
    Proposal,
    independence_mh,
    propose,
    sample_inside,
)

__all__ = [
    "BROAD_SHARE",
    "NUM_POPULATION_CHAINS",
    "COSTLY",
    "Adapted",
    "Blend",
    "Diagnostics",
    "InCoordinates",
    "LogDensity",
    "Mixtures",
    "PopulationChains",
    "Proposal",
    "adapt",
    "diagnose",
    "effective_size",
    "independence_mh",
    "propose",
    "sample_adapted",
    "sample_inside",
    "sample_many",
]
