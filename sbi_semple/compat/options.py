"""The options of sbi's trainers and samplers."""

import dataclasses
from typing import Any

# Arguments of sbi's NLE and NPE, in either release, that have no meaning without a network.
NEURAL_INIT_OPTIONS = frozenset({"density_estimator", "logging_level", "summary_writer", "tracker"})
NEURAL_TRAIN_OPTIONS = frozenset(
    {
        "calibration_kernel",
        "clip_max_norm",
        "dataloader_kwargs",
        "discard_prior_samples",
        "force_first_round_loss",
        "learning_rate",
        "max_num_epochs",
        "num_atoms",
        "resume_training",
        "retrain_from_scratch",
        "stop_after_epochs",
        "training_batch_size",
        "use_combined_loss",
        "validation_fraction",
    }
)
SAMPLE_OPTIONS = frozenset(
    {
        "init_strategy",
        "init_strategy_parameters",
        "max_sampling_batch_size",
        "method",
        "mp_context",
        "num_chains",
        "num_workers",
        "oversampling_factor",
        "reject_outside_prior",
        "thin",
        "warmup_steps",
    }
)


def sampler_options(parameters: Any) -> tuple[str, dict[str, Any]]:
    """The sampler and options in one of sbi 0.28's `…PosteriorParameters` objects."""
    name = type(parameters).__name__.removesuffix("PosteriorParameters")
    sampler = {"MCMC": "mcmc", "ImportanceSampling": "importance"}.get(name, name.lower())
    return sampler, {k: v for k, v in dataclasses.asdict(parameters).items() if v is not None}
