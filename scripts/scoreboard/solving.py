"""What workers do: a side solves a case, and this checkout scores its draws."""

import warnings
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import torch

from scoreboard import records, references
from scoreboard.clocks import Clock
from scoreboard.problems import REGISTRY
from scoreboard.records import Record
from scoreboard.scores import WORST, score
from scoreboard.switches import SWITCHES


@cache
def _warm_up() -> None:
    """A process pays once for late imports."""
    problem = REGISTRY["spherical_shell"].problem
    with warnings.catch_warnings(action="ignore"):
        problem.draws(problem.solve(torch.ones(1, 1), None, 200, Clock(), seed=0), 10)


def solve(case: Record) -> tuple[Record, Any]:
    """The case with its time and findings, and the draws. A run that raises has none."""
    from sbi_semple import SeMPLEWarning

    _warm_up()
    problem, switch, clock = REGISTRY[case.problem].problem, SWITCHES[case.method], Clock()
    seen = references.observation(case.problem, case.repeat)
    torch.manual_seed(case.seed)

    def work() -> tuple[Any, torch.Tensor]:
        result = problem.solve(*seen, case.budget, clock, seed=case.seed, **switch.options)
        return result, problem.draws(result, references.NUM_DRAWS)

    with switch.applied(), warnings.catch_warnings(record=True, action="always") as caught:
        try:
            seconds, (result, draws) = clock.besides(work)
            findings = [finding.kind for finding in result.check().findings]
        except Exception as error:
            return failed(case, error), None
    warned = any(issubclass(each.category, SeMPLEWarning) for each in caught or ())
    case = replace(case, seconds=seconds, findings=findings or ["warning"] * warned)
    return case, switch.spoil(draws.float()).numpy()


def failed(case: Record, error: Exception) -> Record:
    return replace(case, scores=WORST, findings=["error"], details={"error": repr(error)[:300]})


def judge(case: Record, draws: Any) -> Record:
    """The case with its scores. The draws are kept, for a look at what went wrong."""
    if not REGISTRY[case.problem].held_back:
        folder = records.LOCAL / "draws" / f"{case.code}-{case.method}"
        folder.mkdir(parents=True, exist_ok=True)
        np.save(folder / f"{case.problem}-{case.budget}-{case.seed}.npy", draws)
    if not np.isfinite(draws).all():
        return failed(case, ValueError("Some draws are not finite."))
    reference = references.load(case.problem, case.repeat).draws
    ours = torch.from_numpy(draws)[: len(reference)]
    return replace(case, scores=score(reference, ours, REGISTRY[case.problem].problem.num_discrete))
