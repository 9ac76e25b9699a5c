"""sbibm's ten tasks and the paper's, which bring their own observations and references."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from torch import Tensor

from scoreboard.clocks import Clock
from scoreboard.problems.problem import CALLING, Question

SBIBM = (
    *("two_moons", "gaussian_linear", "gaussian_linear_uniform", "gaussian_mixture", "sir"),
    *("bernoulli_glm", "bernoulli_glm_raw", "lotka_volterra", "slcp", "slcp_distractors"),
)
OF_THE_PAPER = ("hyperboloid", "ornstein_uhlenbeck", "twisted_prior", "lotka_volterra_mjp", "mrna")


@dataclass(frozen=True)
class Task(Question):
    name: str

    @cached_property
    def task(self) -> Any:
        from sbi_semple_tasks import get_task

        return get_task(self.name)

    def published(self, repeat: int) -> tuple[Tensor, Tensor]:
        """An observation and its reference. Repeats go through the task's observations in turn."""
        number = 1 + repeat % self.task.num_observations
        return self.task.get_observation(number), self.task.get_reference_posterior_samples(number)

    def rebuild(self) -> str:
        """Write the task's own files again from their seeds."""
        if not hasattr(self.task, "rebuild"):
            raise ValueError(f"The references of {self.name} are sbibm's, and cannot be made here.")
        for number in range(1, self.task.num_observations + 1):
            self.task.rebuild(number)
        return f"{self.name}: {self.task.num_observations} observation(s)"

    def solve(self, x_o: Any, conditions: Any, budget: int, clock: Clock, **options: Any) -> Any:
        from sbi_semple import infer

        simulator = clock.timed(self.task.get_simulator())
        return infer(simulator, self.task.get_prior_dist(), x_o, budget, **CALLING | options)


DEVELOPED = {name: Task(name) for name in (*SBIBM, *OF_THE_PAPER)}
DEVELOPED["two_choices_task"] = Task("two_choices")
