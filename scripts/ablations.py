"""What each part of the default contributes: switch it off, run again, and score the posterior.

The score is the mean log posterior density at reference draws, so a drop is a rise in KL
divergence. A problem marked * had no part in developing that mechanism. Repeating the command
resumes it.
"""

import argparse
import warnings
from contextlib import ExitStack
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

from _records import store, stored
from benchmark_exact import PROBLEMS, reference
from sbi_semple import infer
from sbi_semple.methods.automatic import EFFORTS
from sbi_semple_tasks import get_task

NUM_REFERENCE_DRAWS = 2_000


class Ablation(NamedTuple):
    """Problems on which a part should matter, and the package's names or options to change."""

    problems: str
    budget: int
    replacements: dict[str, Any] = {}
    options: dict[str, Any] = {}


SEARCH = "likelihood.experts.search.Search"
FEW, MANY = 1_000, 5_000
ABLATIONS = {
    "No laws of single values": Ablation(
        "spectral_line river", MANY, {"methods.readings.offers.Menu.exact": lambda *_: iter(())}
    ),
    "Four equal rounds": Ablation(
        "regression growth autoregression", MANY, options={"num_rounds": 4}
    ),
    "Fit all simulations": Ablation(
        "lotka_volterra bernoulli_glm", FEW, {"methods.automatic.FOCUS_MARGIN": 1e30}
    ),
    "No guard": Ablation(
        "lotka_volterra sir lotka_volterra_mjp", FEW, {"likelihood.coverage.GUARD_POWER": 0.0}
    ),
    "No wide proposals": Ablation(
        "gaussian_mixture gaussian_linear* curved_10x15*", FEW, {"study.proposing.WIDE_SHARE": 0.0}
    ),
    "Always 20 experts": Ablation(
        "gaussian_linear bernoulli_glm", FEW, options={"num_components": 20}
    ),
    "EM without refinement": Ablation(
        "two_moons hyperboloid", MANY, {"likelihood.experts.refine.descend": lambda *_: ()}
    ),
    "No covariance shrinkage": Ablation(
        "gaussian_linear bernoulli_glm hyperboloid lotka_volterra_mjp",
        FEW,
        {"gllim.covariances.Shrunk.strength": 0.0},
    ),
    "Gaussian tails": Ablation(
        "hyperboloid lotka_volterra_mjp", MANY, {"likelihood.experts.corrections.MAX_TAILS": 1e-6}
    ),
    "Noise never depends on θ": Ablation(
        "slcp", FEW, {"likelihood.experts.corrections.find_dependence": lambda *_: ({}, None)}
    ),
    "Noise depends on θ without the contrast's consent": Ablation(
        "bernoulli_glm", MANY, {f"{SEARCH}.noise": lambda _, fit: fit}
    ),
    "No logarithmic warp": Ablation("lotka_volterra_mjp", MANY, {"summaries.warp.MIN_GAIN": 1e30}),
    "No reduction": Ablation("hyperboloid", MANY, options={"reduce_x": False}),
    "Principal components not damped": Ablation(
        "hyperboloid", MANY, {"summaries.reduction.CHANCE_FACTOR": 0.0}
    ),
    "No repeated items": Ablation("slcp", FEW, {"methods.readings.offers.MAX_SCANNED_VALUES": 0}),
    "A sample read as a vector": Ablation("returns", FEW, options={"structure": "vector"}),
    "No independent probabilities": Ablation(
        "bernoulli_glm_raw", FEW, {"methods.drafts.find_levels": lambda *_: []}
    ),
    "No trend": Ablation(
        "lotka_volterra curved_10x15 linear_10x15*", FEW, {f"{SEARCH}.trend": lambda *_: None}
    ),
    "No additive expert": Ablation(
        "slcp uneven_gauges", FEW, {f"{SEARCH}.additive": lambda *_: None}
    ),
    "One fit, no average": Ablation(
        "two_moons hyperboloid",
        MANY,
        {"methods.automatic.EFFORTS": {"default": replace(EFFORTS["default"], members=1)}},
    ),
}


def score(name: str, budget: int, seed: int, folder: Path, **options: Any) -> float:
    if name in PROBLEMS:
        simulator, prior = PROBLEMS[name].simulate, PROBLEMS[name].prior
        x_o, _, draws = reference(name, folder)
    else:
        task = get_task(name)
        simulator, prior, number = (
            task.get_simulator(),
            task.get_prior_dist(),
            1 + seed % task.num_observations,
        )
        x_o, draws = task.get_observation(number), task.get_reference_posterior_samples(number)
    options |= {"batched": True, "simulation_batch_size": 2_500, "show_progress_bars": False}
    posterior = infer(simulator, prior, x_o, budget, seed=seed, check=False, **options)
    return float(posterior.log_prob(draws[:NUM_REFERENCE_DRAWS]).mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs="+", type=int, default=range(5))
    parser.add_argument("--output", type=Path, default=Path("results/ablations.jsonl"))
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    folder, default = args.output.parent / "references", cache(score)
    done = [(record["change"], record["problem"]) for record in stored(args.output)]
    for change, (problems, budget, replacements, options) in ABLATIONS.items():
        for problem in (each for each in problems.split() if (change, each) not in done):
            cases = [(problem.rstrip("*"), budget, seed, folder) for seed in args.seeds]
            before = [default(*case) for case in cases]
            with ExitStack() as stack:
                for target, value in replacements.items():
                    stack.enter_context(patch(f"sbi_semple.{target}", value))
                after = [score(*case, **options) for case in cases]
            rises = [first - second for first, second in zip(before, after, strict=True)]
            store(
                args.output,
                {"change": change, "problem": problem, "budget": budget, "rises": rises},
            )
            print(change, problem, *(f"{rise:+.2f}" for rise in rises), flush=True)


if __name__ == "__main__":
    main()
