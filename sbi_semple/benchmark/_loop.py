"""The round loop that every sequential method goes through."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from sbi_semple._random import derive_seed, draw_seed, seeded
from sbi_semple.benchmark._methods import make_method, smc_abc
from sbi_semple.benchmark._resources import Clock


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


def run_rounds(task: Any, x_o: Tensor, run: Run) -> Iterator[tuple[dict[str, Any], Tensor | None]]:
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
                samples = draw(run.num_samples)
            yield record(), samples
            return

        method = make_method(run.method, task, x_o, run.options)
        size, extra = divmod(run.num_simulations, run.num_rounds)
        theta = prior.sample((size + extra,))
        for index in range(run.num_rounds):
            x, last = simulate(theta), index + 1 == run.num_rounds
            with clock.phase("fit"):
                num_parameters = method.fit(theta, x, index)
            with clock.phase("sample"):
                theta, quality = method.draw(run.num_samples if last else size)
            kept = theta if last else None
            if run.every_round and not last:
                with seeded(derive_seed(root, index)):
                    kept, quality = method.draw(run.num_samples)
            yield record(num_parameters=num_parameters, **quality), kept
            clock = Clock()
