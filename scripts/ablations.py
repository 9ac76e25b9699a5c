"""What each part of the default contributes: switch it off, refit, and score the posterior.

All variants are fitted to the same four rounds of 2,500 simulations, made by the default. The
score is the mean log posterior density at reference draws, so a drop is a rise in KL divergence.
"""

import argparse
import warnings
from contextlib import ExitStack
from dataclasses import replace
from typing import Any
from unittest.mock import patch

import torch

from sbi_semple import SeMPLE
from sbi_semple.likelihood.corrections import Noise
from sbi_semple.methods.automatic import EFFORTS
from sbi_semple_tasks import get_task

SEARCH = "sbi_semple.likelihood.search"
# name: the tasks on which it should matter, arguments of SeMPLE, and what to replace
ABLATIONS: dict[str, tuple[list[str], dict[str, Any], dict[str, Any]]] = {
    "fit all simulations": (
        ["lotka_volterra", "bernoulli_glm"],
        {},
        {"sbi_semple.methods.automatic.FOCUS_MARGIN": 1e30},
    ),
    "no guard": (
        ["lotka_volterra", "sir", "bernoulli_glm"],
        {},
        {"sbi_semple.likelihood.coverage.GUARD_POWER": 0.0},
    ),
    "20 experts always": (["gaussian_linear", "bernoulli_glm"], {"num_components": 20}, {}),
    "EM alone": (
        ["two_moons", "slcp", "bernoulli_glm"],
        {},
        {"sbi_semple.likelihood.refine.descend": lambda *_: ()},
    ),
    "constant noise always": (
        ["slcp"],
        {},
        {
            f"{SEARCH}.Search.noise": lambda s, c: s.fitter.candidate(
                c.representation, c.size, Noise.CONSTANT
            )
        },
    ),
    "varying noise always": (["bernoulli_glm"], {}, {f"{SEARCH}.Search.noise": lambda _, c: c}),
    "Gaussian tails": (
        ["slcp", "hyperboloid", "lotka_volterra_mjp"],
        {},
        {"sbi_semple.likelihood.corrections.MAX_TAILS": 1e-6},
    ),
    "no covariance shrinkage": (
        ["slcp", "bernoulli_glm"],
        {},
        {"sbi_semple.gllim.covariances.Shrunk.strength": 0.0},
    ),
    "no log warp": (
        ["sir", "lotka_volterra_mjp"],
        {},
        {"sbi_semple.summaries.warp.MIN_GAIN": 1e30},
    ),
    "no reduction": (["hyperboloid", "lotka_volterra"], {"reduce_x": False}, {}),
    "all principal components": (
        ["hyperboloid"],
        {},
        {"sbi_semple.summaries.reduction.CHANCE_FACTOR": 0.0},
    ),
    "no repeated items": (["slcp"], {}, {"sbi_semple.methods.reading.MAX_SCANNED_VALUES": 0}),
    "no learned summaries": (["ornstein_uhlenbeck"], {"structure": "vector"}, {}),
    "no independent probabilities": (
        ["bernoulli_glm_raw"],
        {},
        {"sbi_semple.methods.drafts._separate": lambda *_: []},
    ),
    "no linear expert on all rounds": (["gaussian_linear"], {}, {f"{SEARCH}.MAX_LINEAR_SIZE": 0}),
    "one fit, no average": (
        ["two_moons", "slcp"],
        {},
        {
            "sbi_semple.methods.automatic.EFFORTS": {
                "default": replace(EFFORTS["default"], members=1)
            }
        },
    ),
}


def score(task: Any, number: int, batches: list[Any], **options: Any) -> float:
    inference = SeMPLE(task.get_prior_dist(), seed=0, show_progress_bars=False, **options)
    for batch in batches:
        inference.append_simulations(batch.theta, batch.x, from_round=batch.round)
    inference.train()
    reference = task.get_reference_posterior_samples(number)
    return float(
        inference.build_posterior().log_prob(reference, task.get_observation(number)).mean()
    )


def simulate(task: Any, number: int) -> list[Any]:
    torch.manual_seed(number)
    proposal, simulator = task.get_prior_dist(), task.get_simulator()
    inference = SeMPLE(proposal, show_progress_bars=False)
    for index in range(4):
        theta = proposal.sample((2_500,))
        inference.append_simulations(theta, simulator(theta))
        if index < 3:
            inference.train()
            proposal = inference.build_posterior().set_default_x(task.get_observation(number))
    return inference.engine.state.batches


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--observations", nargs="+", type=int, default=[1])
    everything = sorted({name for tasks, _, _ in ABLATIONS.values() for name in tasks})
    parser.add_argument("--tasks", nargs="+", choices=everything, default=everything)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in args.tasks:
        task = get_task(name)
        numbers = [number for number in args.observations if number <= task.num_observations]
        data = {number: simulate(task, number) for number in numbers}
        base = {number: score(task, number, batches) for number, batches in data.items()}
        for label, (tasks, options, replacements) in ABLATIONS.items():
            if name not in tasks:
                continue
            with ExitStack() as stack:
                for target, value in replacements.items():
                    stack.enter_context(patch(target, value))
                rises = [base[n] - score(task, n, data[n], **options) for n in numbers]
            print(f"{label} | {name} |", ", ".join(f"{rise:+.2f}" for rise in rises), flush=True)


if __name__ == "__main__":
    main()
