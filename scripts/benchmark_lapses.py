"""How often a `model` finding follows from 5% of trials or values that the model lacks.

Each problem is fitted once to prior simulations, and checked on fresh observations: as they are,
and spoiled. A lapse takes its values from a simulation at other parameters; an outlier has its
continuous values moved by ten robust spreads. Repeating the command resumes it.
"""

import argparse
import warnings
from pathlib import Path

import torch
from torch import Tensor

from _exact import Problem
from _records import store, stored
from benchmark_exact import PROBLEMS
from sbi_semple import SeMPLE

NAMES = ("three_choices", "assay", "claims", "drug_trial", "returns", "cell_sizes")
BUDGET, SHARE, NUM_OBSERVATIONS = 10_000, 0.05, 10


def spoiled(problem: Problem, x: Tensor, known: list[Tensor], kind: str) -> Tensor:
    """An observation with some of its trials, or of its one trial's items, replaced."""
    rows = x.clone() if len(x) > 1 else x[0].clone()
    some = torch.randperm(len(rows))[: round(SHARE * len(rows))]
    if kind == "lapses":
        other = problem.simulate(problem.prior.sample((len(rows),)), *known)
        rows[some] = (other if len(x) > 1 else other[range(len(rows)), range(len(rows))])[some]
    elif kind == "outliers":
        spread = 1.5 * (rows - rows.median(0).values).abs().median(0).values
        rows[some] += 10 * spread * (rows != rows.round()).any(0)
    return rows.view_as(x)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("results/lapses.jsonl"))
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in (n for n in NAMES if n not in [r["problem"] for r in stored(args.output)]):
        torch.manual_seed(0)
        problem, counts = PROBLEMS[name], dict.fromkeys(("clean", "lapses", "outliers"), 0)
        conditions, theta = problem.observe()[1], problem.prior.sample((BUDGET,))
        known = [] if conditions is None else [conditions]
        given = [each[torch.randint(len(each), (BUDGET,))] for each in known]
        inference = SeMPLE(problem.prior, seed=0, show_progress_bars=False)
        x = problem.simulate(theta, *given)
        inference.append_simulations(theta, x, conditions=next(iter(given), None)).train()
        posterior = inference.build_posterior()
        for truth in problem.prior.sample((NUM_OBSERVATIONS,)):
            x_o = problem.simulate(truth.repeat(problem.num_trials, 1), *known)
            for kind in counts:
                report = posterior.check(spoiled(problem, x_o, known, kind), conditions=conditions)
                counts[kind] += any(finding.kind == "model" for finding in report.findings)
        store(args.output, record := {"problem": name, "observations": NUM_OBSERVATIONS} | counts)
        print(record, flush=True)


if __name__ == "__main__":
    main()
