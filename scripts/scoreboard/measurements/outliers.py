"""What 3% of gross errors do to a study, with and without `robust=True`.

An error moves a value by 10 to 30 of its SDs at the posterior's mean: up if no value is negative,
and otherwise either way. All runs are scored against the exact posterior of the clean data.
"""

import re
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from scoreboard import references
from scoreboard.clocks import Clock
from scoreboard.problems import REGISTRY
from scoreboard.records import Record
from scoreboard.scores import score

NAMES = {
    "vector": ("columns_15", "puromycin"),
    "trials": ("drug_trial", "two_choices"),
    "sample": ("incomes", "height_and_weight"),
    "series": ("lake_huron", "three_levels"),
    "curve": ("spectral_line", "discoveries"),
    "image": ("star", "soil"),
}
BUDGET, SHARE, SIZES, NUM_REPEATS = 10_000, 0.03, (10.0, 30.0), 3


def spoilt(problem: Any, x: Tensor, known: list[Tensor], theta: Tensor) -> tuple[Tensor, set[int]]:
    """An observation with errors, and the rows that hold them. Labels are left alone."""
    repeats = torch.stack([problem.simulate(theta.repeat(len(x), 1), *known) for _ in range(100)])
    sd, levels = repeats.double().std(0), repeats.sort(0).values.diff(dim=0).count_nonzero(0)
    places = (levels > 2).nonzero()
    places = places[torch.randperm(len(places))[: max(1, round(SHARE * len(places)))]].T
    steps = sd[*places] * torch.empty(places.shape[1]).uniform_(*SIZES)
    steps *= 1 if (x >= 0).all() else 2 * torch.randint_like(steps, 2) - 1
    x = x.clone()
    x[*places] += (steps.round() if (x == x.round()).all() else steps).to(x)
    return x, set(places[int(len(x) == 1)].tolist())


def _named(findings: Any, rows: set[int]) -> float:
    """The share of these rows that a `model` finding names."""
    texts = [re.sub(r"\(column \d+\)", "", each) for each in findings if "row(s)" in each]
    return len(rows & {int(row) for text in texts for row in re.findall(r"\d+", text)}) / len(rows)


def runs(kind: str, name: str) -> Iterator[Record]:
    problem: Any = REGISTRY[name].problem
    for repeat in range(NUM_REPEATS):
        (x, conditions), exact = (
            references.observation(name, repeat),
            references.load(name, repeat).draws,
        )
        torch.manual_seed(repeat)
        bad, rows = spoilt(
            problem, x, [conditions] * (conditions is not None), exact.mean(0).float()
        )
        for method in ("clean", "clean robust", "spoilt", "spoilt robust"):
            options = {"seed": repeat, "robust": "robust" in method}
            solve = partial(
                problem.solve,
                bad if "spoilt" in method else x,
                conditions,
                BUDGET,
                clock := Clock(),
                **options,
            )
            seconds, posterior = clock.besides(solve)
            findings = posterior.check().findings
            scores = score(exact, posterior.sample((len(exact),)).float())
            scores["named"] = _named(findings, rows)
            kinds = [finding.kind for finding in findings]
            yield Record(
                name, method, BUDGET, repeat, repeat, scores, seconds, kinds, {"kind": kind}
            )


CASES = {name: partial(runs, kind, name) for kind, names in NAMES.items() for name in names}
