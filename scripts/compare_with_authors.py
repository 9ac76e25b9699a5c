"""Run SeMPLE on the observations of the paper's authors, with the paper's budgets.

Their data (github.com/henhagg/semple) are not distributed here. The folder must hold
`hyperboloid/observation.csv`, `ornstein_uhlenbeck/observation.csv`, `lotka_volterra/
observed_series.csv` and `smc_abc_reference.csv`, and for N = 1 to 5 `mrna/observation_N.csv` and
`semple_posterior_N.csv`. Exact references are built for the first two and the twisted prior.
"""

import argparse
import statistics
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from sbi_semple.benchmark import run_semple
from sbi_semple.benchmark._methods import PAPER
from sbi_semple.benchmark._metrics import METRICS
from sbi_semple.files import read_table
from sbi_semple_tasks import get_task

SCORES = {
    "hyperboloid": ["c2st"],
    "ornstein_uhlenbeck": ["w2"],
    "lotka_volterra_mjp": [],
    "twisted_prior": [],
    "mrna": [],
}


def cases(task: Any, data: Path) -> Iterator[tuple[Tensor, Tensor]]:
    """Each observation with the draws that it is compared against."""
    if task.name == "lotka_volterra_mjp":
        series = read_table(data / "lotka_volterra/observed_series.csv", 2)
        yield task.summarize(series), read_table(data / "lotka_volterra/smc_abc_reference.csv", 4)
    elif task.name == "mrna":
        for number in range(1, 6):
            x_o = read_table(data / f"mrna/observation_{number}.csv", task.dim_data, single=True)
            yield x_o, read_table(data / f"mrna/semple_posterior_{number}.csv", 8)
    elif task.name == "twisted_prior":
        yield task.get_observation(1), task.get_reference_posterior_samples(1)
    else:
        x_o = read_table(data / task.name / "observation.csv", task.dim_data, single=True)
        yield x_o, task.sample_reference(x_o[0], 10_000)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--tasks", nargs="+", choices=list(SCORES), default=list(SCORES))
    parser.add_argument("--default", action="store_true", help="run SeMPLE(prior), not published")
    parser.add_argument("--seeds", type=int, default=10)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in args.tasks:
        torch.manual_seed(0)
        task, (budget, rounds, _) = get_task(name), PAPER[name]
        for number, (x_o, reference) in enumerate(list(cases(task, args.data)), 1):
            options: dict[str, Any] = {
                "observation": x_o,
                "num_rounds": rounds,
                "published": not args.default,
            }
            runs = [
                run_semple(task, 10_000, budget, seed=seed, **options)[0]
                for seed in range(args.seeds)
            ]
            reference = reference.float()
            mean, sd = reference.mean(0), reference.std(0)
            shift = torch.stack([(run.mean(0) - mean) / sd for run in runs]).quantile(0.5, dim=0)
            ratio = torch.stack([run.std(0) / sd for run in runs]).quantile(0.5, dim=0)
            print(f"{name} {number}, medians of {args.seeds} seeds")
            print("  shift of means in reference SDs:", *(f"{value:.2f}" for value in shift))
            print("  ratio of SDs:", *(f"{value:.2f}" for value in ratio), flush=True)
            for metric in SCORES[name]:
                scores = sorted(METRICS[metric](reference, run) for run in runs)
                middle = statistics.median(scores)
                print(f"  {metric}: {middle:.3f} ({scores[0]:.3f} to {scores[-1]:.3f})", flush=True)


if __name__ == "__main__":
    main()
