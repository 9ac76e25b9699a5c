"""SeMPLE with the signature of sbibm's algorithms."""

from typing import Any

from torch import Tensor

from sbi_semple.benchmark._run import Run, measure
from sbi_semple.compat import NEURAL_TRAIN_OPTIONS
from sbi_semple.inputs import check_count, warn
from sbi_semple.study import count_rounds

# Arguments of sbibm's snle and snpe that concern their networks, samplers or batching.
_NEURAL_OPTIONS = NEURAL_TRAIN_OPTIONS | {
    "automatic_transforms_enabled",
    "hidden_features",
    "mcmc_method",
    "mcmc_parameters",
    "neural_net",
    "simulation_batch_size",
    "z_score_theta",
    "z_score_x",
}


def run_semple(
    task: Any,
    num_samples: int,
    num_simulations: int,
    num_observation: int | None = None,
    observation: Tensor | None = None,
    num_rounds: int | None = None,
    *,
    published: bool = False,
    seed: int | None = None,
    **options: Any,
) -> tuple[Tensor, int, None]:
    """Run SeMPLE wherever `sbibm.algorithms.snle` can be run.

    Args:
        task: An `sbibm.tasks.Task`.
        num_samples: How many posterior draws to return.
        num_simulations: The simulation budget.
        num_observation: The number of one of the task's observations.
        observation: An observation, in place of `num_observation`.
        num_rounds: As for `infer`.
        published: Run `SeMPLE.published`, by default with the authors' settings.
        seed: Fixes the run. By default it follows `torch.manual_seed`.
        **options: Further arguments of SeMPLE. Those of `snle` are ignored with a warning.

    Returns:
        The draws, the number of simulations used, and None, as `snle` does.
    """
    if (num_observation is None) == (observation is None):
        raise ValueError("Pass either num_observation or observation, and not both.")
    if ignored := sorted(options.keys() & _NEURAL_OPTIONS):
        warn(f"SeMPLE has no neural network, so these do nothing: {', '.join(ignored)}.")
    total = check_count(num_simulations, "num_simulations")
    run = Run(
        "published" if published else "semple",
        total,
        count_rounds(num_rounds, total),
        check_count(num_samples, "num_samples"),
        seed,
        {name: value for name, value in options.items() if name not in ignored},
    )
    x_o = task.get_observation(num_observation) if observation is None else observation
    *_, (record, samples) = measure(task, task.flatten_data(x_o), run)
    assert samples is not None
    return samples, record["simulations"], None
