"""One run of one method, timed phase by phase."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from sbi_semple.benchmark._methods import Method, make_method, smc_abc
from sbi_semple.benchmark._resources import Clock
from sbi_semple.inputs import derive_seed, draw_seed, seeded
from sbi_semple.study import round_sizes, run_rounds


@dataclass(frozen=True)
class Run:
    """What determines one run's result, beside its task and observation."""

    method: str
    num_simulations: int
    num_rounds: int
    num_samples: int
    seed: int | None
    options: dict[str, Any]
    every_round: bool = False


@dataclass(frozen=True)
class _Timed:
    """A method whose work is charged to the current round's clock."""

    method: Method
    clock: Callable[[], Clock]

    def fit(self, theta: Tensor, x: Tensor, index: int) -> None:
        with self.clock().phase("fit"):
            self.method.fit(theta, x, index)

    def propose(self, num_samples: int) -> Tensor:
        with self.clock().phase("sample"):
            return self.method.propose(num_samples)


def measure(task: Any, x_o: Tensor, run: Run) -> Iterator[tuple[dict[str, Any], Tensor | None]]:
    """Yield each round's record and, where asked for, its `num_samples` posterior draws.

    A round's sampling time is that of the next round's parameters, or at the end that of the
    result. Draws made only for scoring earlier rounds are not timed, and change nothing.
    """
    if run.seed is not None:
        torch.manual_seed(run.seed)
    simulator, prior = task.get_simulator(max_calls=run.num_simulations), task.get_prior_dist()
    clock = Clock()

    def simulate(theta: Tensor) -> Tensor:
        with clock.phase("simulate"):
            return simulator(theta)

    def record(**values: Any) -> dict[str, Any]:
        return {
            "simulations": simulator.num_simulations,
            "wall": clock.wall,
            "cpu": clock.cpu,
        } | values

    root = draw_seed()
    with seeded(root):
        if run.method == "smc_abc":  # It sets its own generations, so it has one record.
            with clock.phase("fit"):
                draw = smc_abc(simulate, prior, x_o, run.num_simulations, run.options)
            with clock.phase("sample"):
                samples: Tensor | None = draw(run.num_samples)
            yield record(), samples
            return

        method = make_method(run.method, task, x_o, run.num_rounds, run.options)
        first, *later = round_sizes(run.num_simulations, run.num_rounds)
        timed, theta = _Timed(method, lambda: clock), prior.sample((first,))
        for index in run_rounds(timed, lambda theta, _: (theta, simulate(theta)), theta, later):
            samples = None
            if index == len(later):
                with clock.phase("sample"):
                    samples = method.draw(run.num_samples)
            elif run.every_round:
                with seeded(derive_seed(root, index)):
                    samples = method.draw(run.num_samples)
            yield record(**method.details), samples
            clock = Clock()
