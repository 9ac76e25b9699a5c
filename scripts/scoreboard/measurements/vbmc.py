"""A stated noise beside PyVBMC, on every solver, with 200 simulations each and one thread.

PyVBMC gets the exact log posterior, so each of its evaluations is one simulation. It has its
defaults, the prior's bounds, and the central 68% of the prior as its plausible box, as its manual
advises. It may not stop before the budget is spent. SeMPLE runs before it, and after it with half
the budget. Seconds are of the CPU, without the simulator, up to 10,000 draws.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from scoreboard import references, solving
from scoreboard.clocks import Clock
from scoreboard.problems import solvers
from scoreboard.records import Record
from scoreboard.scores import score

BUDGET = 200
# PyVBMC needs a finite value, so a failed run gets this far below the lowest one so far.
FAILURE_NATS = 100.0


def pyvbmc(problem: solvers.Solver, x_o: Tensor, clock: Clock) -> Tensor:
    from pyvbmc import VBMC

    margins, seen = problem.margins, [0.0]

    def log_posterior(point: np.ndarray) -> float:
        theta = torch.tensor(point, dtype=torch.float32).view(1, -1)
        try:
            before = sum(p.log_prob(t) for p, t in zip(margins, theta.T, strict=True))
            value = float(before + problem.log_likelihood(theta, x_o))
        except ValueError:  # Rounding has put the point on a bound.
            value = -math.inf
        if not math.isfinite(value):
            return min(seen) - FAILURE_NATS
        seen.append(value)
        return value

    supports: list[Any] = [each.support for each in margins]
    low = np.array([float(getattr(each, "lower_bound", -math.inf)) for each in supports])
    high = np.array([float(getattr(each, "upper_bound", math.inf)) for each in supports])
    shares = torch.tensor([0.5, 0.16, 0.84])
    start, *plausible = torch.stack([each.icdf(shares) for each in margins], 1).double().numpy()
    # It takes no half-open range, so such a parameter goes through its logarithm.
    logs = np.isfinite(low) & ~np.isfinite(high)

    def inward(theta: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.where(logs, np.log(theta), theta)

    def outward(point: np.ndarray) -> np.ndarray:
        return np.where(logs, np.exp(point * logs), point)

    def target(point: np.ndarray) -> float:
        return clock.timed(log_posterior)(outward(point)) + float((point * logs).sum())

    options = {"max_fun_evals": BUDGET, "min_fun_evals": BUDGET, "display": "off"}
    fit = VBMC(target, *map(inward, (start, low, high, *plausible)), options=options, seed=0)
    return torch.tensor(outward(fit.optimize()[0].sample(references.NUM_DRAWS)[0])).float()


def race(name: str, problem: solvers.Solver) -> Iterator[Record]:
    case, clock, (x_o, _, exact) = Record(name, budget=BUDGET), Clock(), references.load(name)
    yield solving.judge(*solving.solve(case))
    seconds, draws = clock.besides(lambda: pyvbmc(problem, x_o, clock))
    yield replace(case, method="PyVBMC", scores=score(exact, draws), seconds=seconds)
    yield solving.judge(*solving.solve(replace(case, budget=BUDGET // 2)))


CASES = {
    name: partial(race, name, problem)
    for name, problem in (solvers.DEVELOPED | solvers.HELD_BACK).items()
}
