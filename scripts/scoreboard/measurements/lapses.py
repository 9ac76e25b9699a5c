"""How often a `model` finding follows from 5% of trials or values that the model lacks.

Each problem is fitted once to prior simulations, and checked on fresh observations: as they are,
and spoiled. A lapse takes its values from a simulation at other parameters; an outlier has its
continuous values moved by ten robust spreads.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from sbi_semple import SeMPLE
from scoreboard.problems import REGISTRY
from scoreboard.problems.problem import Problem
from scoreboard.records import Record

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


def findings(name: str) -> Iterator[Record]:
    problem: Any = REGISTRY[name].problem
    counts = dict.fromkeys(("clean", "lapses", "outliers"), 0.0)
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
    yield Record(name, budget=BUDGET, scores=counts | {"observations": NUM_OBSERVATIONS})


CASES = {name: partial(findings, name) for name in NAMES}
