"""What the scoreboard asks of a problem, and the usual kind: a prior and an exact likelihood.

Problems use only the package's public names, and import it late, so that any commit can solve them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from scoreboard.clocks import Clock
from scoreboard.problems.laws import Model
from scoreboard.problems.samplers import by_adapted_rejection, by_chains_from_laplace

# Each further parameter costs rejection a factor of √2, and chains take over beyond this many.
MAX_REJECTED_DIM = 8
# A stated batch size makes a seed's draws independent of the machine's speed, in every release.
CALLING: dict[str, Any] = {
    "batched": True,
    "simulation_batch_size": 2_500,
    "show_progress_bars": False,
}


class Question:
    """An observation, the right posterior for it, and the way to ask the package for its own."""

    @property
    def num_discrete(self) -> int:
        """How many of the first columns of a draw are discrete."""
        return 0

    def observe(self) -> tuple[Any, Any]:
        """An observation, and its conditions."""
        raise NotImplementedError

    def exact(self, x_o: Any, count: int, conditions: Any = None) -> Tensor:
        """Draws from the right posterior. Two calls share nothing."""
        raise NotImplementedError

    def solve(self, x_o: Any, conditions: Any, budget: int, clock: Clock, **options: Any) -> Any:
        """The package's result. The time in any simulator goes on the clock."""
        raise NotImplementedError

    def draws(self, result: Any, count: int) -> Tensor:
        """That result's draws, with the columns of `exact`."""
        return result.sample((count,))


@dataclass(frozen=True)
class Problem(Question):
    """A prior, the distribution of the data given rows of `θ`, and the true parameters.

    Attributes:
        model: Takes `θ`, and conditions if there is a `design`; has `sample` and `log_prob`.
        num_trials: The rows of an observation.
        design: Gives the conditions of that many trials.
        options: What a user would tell `infer` about the data.
    """

    prior: Any
    model: Model
    truth: tuple[float, ...] = ()
    num_trials: int = 1
    design: Callable[[int], Tensor] | None = None
    options: dict[str, Any] = field(default_factory=dict)

    def simulate(self, theta: Tensor, *conditions: Any) -> Any:
        return self.model(theta, *conditions).sample()

    def observe(self) -> tuple[Any, Any]:
        theta = torch.tensor([self.truth]).repeat(self.num_trials, 1)
        if self.design is None:
            return self.simulate(theta), None
        conditions = self.design(self.num_trials)
        return self.simulate(theta, conditions), conditions

    def log_likelihood(self, theta: Tensor, x_o: Any, conditions: Any) -> Tensor:
        extra = () if conditions is None else (conditions,)
        blocks = theta[:, None].split(1_000) if len(x_o) > 1 else (theta,)
        terms = [self.model(block, *extra).log_prob(x_o) for block in blocks]
        total = torch.cat(terms).reshape(len(theta), -1).double().sum(1)
        return total.nan_to_num(-math.inf, -math.inf, -math.inf)

    def exact(self, x_o: Any, count: int, conditions: Any = None) -> Tensor:
        def log_likelihood(theta: Tensor) -> Tensor:
            return self.log_likelihood(theta, x_o, conditions)

        if (dim := self.prior.event_shape.numel()) <= MAX_REJECTED_DIM:
            return by_adapted_rejection(self.prior, log_likelihood, count)
        return by_chains_from_laplace(
            lambda theta: self.prior.log_prob(theta) + log_likelihood(theta).float(), dim, count
        )

    def solve(self, x_o: Any, conditions: Any, budget: int, clock: Clock, **options: Any) -> Any:
        from sbi_semple import infer

        options = CALLING | self.options | options
        simulator = clock.timed(self.simulate)
        return infer(simulator, self.prior, x_o, budget, conditions=conditions, **options)
