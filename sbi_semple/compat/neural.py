"""sbi's own methods, as baselines for the harness."""

from importlib import import_module
from importlib.util import find_spec
from typing import Any

import sbi.inference
from torch.distributions import Distribution

from sbi_semple.compat.posteriors import MODERN, past_tuning

# From sbi 0.25 on, a sampler's options are an object of this module.
PARAMETERS = "sbi.inference.posteriors.posterior_parameters"


def neural_trainer(kind: str, prior: Distribution) -> Any:
    """sbi's `"snl"` with a MAF, `"snpe"` (NPE-C) with a spline flow, or `"mnle"`."""
    builders = import_module("sbi.neural_nets" if MODERN else "sbi.utils")
    if kind == "mnle":  # It takes a positive value, such as a time, and then a discrete one.
        trainer, network = sbi.inference.MNLE, builders.likelihood_nn("mnle", log_transform_x=True)
    elif kind == "snl":
        trainer = sbi.inference.NLE if MODERN else sbi.inference.SNLE
        network = builders.likelihood_nn("maf", hidden_features=50)
    else:
        trainer = sbi.inference.NPE if MODERN else sbi.inference.SNPE
        network = builders.posterior_nn("nsf", hidden_features=50)
    return trainer(prior, density_estimator=network, show_progress_bars=False)


def neural_posterior(kind: str, trainer: Any, mcmc_parameters: dict[str, Any]) -> Any:
    """The trainer's posterior. A likelihood is sampled as in sbi 0.28, in any release."""
    if kind == "snpe":
        return trainer.build_posterior()
    if kind == "mnle":  # Resampling a start would weigh all trials at 10,000 draws for each chain.
        mcmc_parameters = {"init_strategy": "proposal"} | mcmc_parameters
    options = past_tuning({"num_chains": 20, "thin": 1, "warmup_steps": 200} | mcmc_parameters)
    if find_spec(PARAMETERS):
        parameters = import_module(PARAMETERS)
        return trainer.build_posterior(
            posterior_parameters=parameters.MCMCPosteriorParameters(**options)
        )
    return trainer.build_posterior(mcmc_method="slice_np_vectorized", mcmc_parameters=options)


SMCABC = sbi.inference.SMCABC
