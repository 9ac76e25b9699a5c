"""sbi's classes, whose interfaces differ between its releases."""

from sbi_semple.compat.estimator import Estimator
from sbi_semple.compat.export import check_arviz, to_arviz
from sbi_semple.compat.groups import population_groups, posterior_groups
from sbi_semple.compat.neural import SMCABC, neural_posterior, neural_trainer
from sbi_semple.compat.options import (
    NEURAL_INIT_OPTIONS,
    NEURAL_TRAIN_OPTIONS,
    SAMPLE_OPTIONS,
    sampler_options,
)
from sbi_semple.compat.posteriors import (
    AsDistribution,
    NeuralPosterior,
    Potential,
    gradient_ascent,
    sample_with_sbi,
)

__all__ = [
    "NEURAL_INIT_OPTIONS",
    "NEURAL_TRAIN_OPTIONS",
    "SAMPLE_OPTIONS",
    "SMCABC",
    "AsDistribution",
    "Estimator",
    "NeuralPosterior",
    "Potential",
    "check_arviz",
    "gradient_ascent",
    "neural_posterior",
    "neural_trainer",
    "population_groups",
    "posterior_groups",
    "sample_with_sbi",
    "sampler_options",
    "to_arviz",
]
