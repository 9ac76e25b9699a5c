"""Populations with two correlated effects, from one long table.

The effects are integrated out on a grid, and what is left is drawn by rejection.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch import distributions as d

from scoreboard.clocks import Clock
from scoreboard.problems.laws import (
    box,
)
from scoreboard.problems.problem import CALLING, Question
from scoreboard.problems.samplers import by_adapted_rejection

ETA, NUM_INDIVIDUALS, TRUTH = 2.0, 30, (0.3, -0.2, 0.6, 0.5, 0.6)
LOW, HIGH = [-1.0, -1.0, 0.15, 0.15, -0.99], [1.0, 1.0, 1.2, 1.2, 0.99]
# Steps of 0.1 resolve any individual's likelihood, and any population under this prior.
GRID = torch.cartesian_prod(*[torch.linspace(-3.5, 3.5, 71)] * 2)


def _spread(hyper: Tensor) -> d.Distribution:
    first, second, correlation = hyper[..., 2:].unbind(-1)
    rows = [first, 0 * first, second * correlation, second * (1 - correlation**2).sqrt()]
    return d.MultivariateNormal(
        hyper[..., :2], scale_tril=torch.stack(rows, -1).unflatten(-1, (2, 2))
    )


@dataclass(frozen=True)
class Correlated(Question):
    """The law of a row given two effects and a dose, and about how many rows an individual has."""

    law: Callable[..., d.Distribution]
    num_rows: int

    def observe(self) -> tuple[dict[str, Tensor], list[str]]:
        effects = _spread(torch.tensor(TRUTH)).sample((NUM_INDIVIDUALS,))
        owners = torch.repeat_interleave(self.num_rows + torch.arange(NUM_INDIVIDUALS) % 7 - 3)
        owners, dose = owners[torch.randperm(len(owners))], 4 * torch.rand(len(owners)) - 2
        y = self.law(*effects[owners].T, dose).sample()
        return {"id": owners, "dose": dose, "y": y}, ["dose"]

    def exact(self, x_o: Any, count: int, conditions: Any = None) -> Tensor:
        terms = self.law(*GRID.T[..., None], x_o["dose"]).log_prob(x_o["y"]).T
        each = torch.zeros(NUM_INDIVIDUALS, len(GRID)).index_add(0, x_o["id"], terms).softmax(1)

        def log_likelihood(theta: Tensor) -> Tensor:
            """With the LKJ prior as a factor."""
            sums = [_spread(b[:, None]).log_prob(GRID).exp() @ each.T for b in theta.split(50)]
            return torch.cat(sums).log().sum(1).double() + (ETA - 1) * (1 - theta[:, 4] ** 2).log()

        return by_adapted_rejection(box(LOW, HIGH), log_likelihood, count)

    def solve(self, x_o: Any, conditions: Any, budget: int, clock: Clock, **options: Any) -> Any:
        from sbi_semple import Population, infer_population

        return infer_population(
            clock.timed(
                lambda theta, known: {"y": self.law(*theta.T, known["dose"].float()).sample()}
            ),
            Population(box(LOW[:2], HIGH[:2]), box(LOW[2:4], HIGH[2:4]), correlation=ETA),
            x_o,
            budget,
            individual="id",
            conditions=conditions,
            **CALLING | options,
        )

    def draws(self, result: Any, count: int) -> Tensor:
        draws = result.sample((count,))
        return torch.cat([draws["mean"], draws["sd"], draws["correlation"][:, 0, 1:]], 1)
