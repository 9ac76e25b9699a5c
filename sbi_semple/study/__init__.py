"""A study: its simulations, its rounds, and the posterior that it leads to."""

from sbi_semple.study.beside import Predictions, remembered, simulated
from sbi_semple.study.caller import Caller
from sbi_semple.study.cohort import PopulationRounds
from sbi_semple.study.comparing import Contest, Weighed
from sbi_semple.study.datasets import draw_datasets
from sbi_semple.study.history import (
    KEPT_DRAWS,
    aligned,
    format_history,
    format_parameters,
    likeliest,
)
from sbi_semple.study.loop import Learner, count_rounds, round_sizes, run_rounds
from sbi_semple.study.new_prior import with_prior
from sbi_semple.study.planning import Plan, first_budget
from sbi_semple.study.population import PopulationDraws, load_population
from sbi_semple.study.posterior import Posterior, warn_of
from sbi_semple.study.predicting import (
    Predictor,
    at_individuals,
    observed_trials,
    own_draws,
    predict,
    predict_comparison,
    predict_population,
)
from sbi_semple.study.recovery import MIN_DATASETS, Recovery
from sbi_semple.study.replicas import Replicas, entries_of
from sbi_semple.study.results import from_stored, to_stored
from sbi_semple.study.rounds import Rounds
from sbi_semple.study.run import run_study
from sbi_semple.study.saving import load_state
from sbi_semple.study.state import PosteriorState, TrainerState
from sbi_semple.study.stated import RANDOM, StatedRounds
from sbi_semple.study.trainer import Trainer

__all__ = [
    "with_prior",
    "from_stored",
    "to_stored",
    "first_budget",
    "MIN_DATASETS",
    "Recovery",
    "draw_datasets",
    "Caller",
    "Replicas",
    "entries_of",
    "Predictor",
    "at_individuals",
    "observed_trials",
    "own_draws",
    "predict",
    "predict_comparison",
    "predict_population",
    "KEPT_DRAWS",
    "Contest",
    "Learner",
    "Plan",
    "PopulationDraws",
    "PopulationRounds",
    "Posterior",
    "PosteriorState",
    "Predictions",
    "Rounds",
    "RANDOM",
    "StatedRounds",
    "Trainer",
    "TrainerState",
    "Weighed",
    "aligned",
    "count_rounds",
    "format_history",
    "format_parameters",
    "likeliest",
    "load_population",
    "load_state",
    "remembered",
    "round_sizes",
    "run_rounds",
    "run_study",
    "simulated",
    "warn_of",
]
