"""Populations with two correlated effects, from one long table, against their exact posteriors.

The effects are integrated out on a grid, and what is left is drawn by rejection. `counts` is held
back. Repeating the command resumes it.
"""

import argparse
import itertools
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch import distributions as d

from _exact import Problem, box
from _records import store, stored
from sbi_semple import Population, SeMPLEWarning, infer_population

ETA, NUM_INDIVIDUALS, TRUTH = 2.0, 30, (0.3, -0.2, 0.6, 0.5, 0.6)
LOW, HIGH = [-1.0, -1.0, 0.15, 0.15, -0.99], [1.0, 1.0, 1.2, 1.2, 0.99]
# Steps of 0.1 resolve any individual's likelihood, and any population under this prior.
GRID = torch.cartesian_prod(*[torch.linspace(-3.5, 3.5, 71)] * 2)
LAWS: dict[str, Callable[..., d.Distribution]] = {
    "slopes": lambda level, slope, dose: d.Normal(level + slope * dose, 0.7),
    "thresholds": lambda level, slope, dose: d.Bernoulli(logits=slope.exp() * 2 * (dose - level)),
    "counts": lambda level, slope, dose: d.Poisson((0.5 + level + 0.5 * slope * dose).exp()),
}
NUM_ROWS = {"slopes": 8, "thresholds": 50, "counts": 10}


def spread(hyper: Tensor) -> d.Distribution:
    first, second, correlation = hyper[..., 2:].unbind(-1)
    rows = [first, 0 * first, second * correlation, second * (1 - correlation**2).sqrt()]
    return d.MultivariateNormal(
        hyper[..., :2], scale_tril=torch.stack(rows, -1).unflatten(-1, (2, 2))
    )


@dataclass(frozen=True)
class Marginalised(Problem):
    """Its observation is each individual's likelihood on the grid. The LKJ prior is a factor."""

    def log_likelihood(self, theta: Tensor, x_o: Tensor, conditions: None) -> Tensor:  # type: ignore[override]
        blocks = [spread(block[:, None]).log_prob(GRID).exp() @ x_o.T for block in theta.split(500)]
        return torch.cat(blocks).log().sum(1).double() + (ETA - 1) * (1 - theta[:, 4] ** 2).log()


def observe(name: str) -> dict[str, Any]:
    effects = spread(torch.tensor(TRUTH)).sample((NUM_INDIVIDUALS,))
    owners = torch.repeat_interleave(NUM_ROWS[name] + torch.arange(NUM_INDIVIDUALS) % 7 - 3)
    owners, dose = owners[torch.randperm(len(owners))], 4 * torch.rand(len(owners)) - 2
    return {"id": owners, "dose": dose, "y": LAWS[name](*effects[owners].T, dose).sample()}


def exact(name: str, table: dict[str, Any]) -> Tensor:
    terms = LAWS[name](*GRID.T[..., None], table["dose"]).log_prob(table["y"]).T
    each = torch.zeros(NUM_INDIVIDUALS, len(GRID)).index_add(0, table["id"], terms)
    return Marginalised(box(LOW, HIGH), spread, TRUTH).exact(each.softmax(1), 2_000)


def run(name: str, table: dict[str, Any], budget: int, seed: int) -> tuple[Tensor, list[str]]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        draws = infer_population(
            lambda theta, known: {"y": LAWS[name](*theta.T, known["dose"].float()).sample()},
            Population(box(LOW[:2], HIGH[:2]), box(LOW[2:4], HIGH[2:4]), correlation=ETA),
            table,
            budget,
            individual="id",
            conditions=["dose"],
            seed=seed,
            batched=True,
            show_progress_bars=False,
        ).sample((4_000,))
    found = [str(w.message) for w in caught if w.category is SeMPLEWarning]
    return torch.cat([draws["mean"], draws["sd"], draws["correlation"][:, 0, 1:]], 1), found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", nargs="+", choices=list(LAWS), default=list(LAWS))
    parser.add_argument("--num-simulations", type=int, default=50_000)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--output", type=Path, default=Path("results/correlated.jsonl"))
    args = parser.parse_args()
    done, references = [(r["problem"], r["seed"]) for r in stored(args.output)], {}
    for name, seed in itertools.product(args.studies, args.seeds):
        if (name, seed) in done:
            continue
        torch.manual_seed(0)
        table = observe(name)
        if name not in references:
            references[name] = exact(name, table)
        reference, start = references[name], time.process_time()
        draws, found = run(name, table, args.num_simulations, seed)
        record = {
            "problem": name,
            "seed": seed,
            "budget": args.num_simulations,
            "seconds": time.process_time() - start,
            "offsets": ((draws.mean(0) - reference.mean(0)) / reference.std(0)).tolist(),
            "widths": (draws.std(0) / reference.std(0)).tolist(),
            "warnings": found,
        }
        store(args.output, record)
        print(record, flush=True)


if __name__ == "__main__":
    main()
