"""What length, trials, batches of observations and the check cost, in CPU seconds on one thread.

Simulators' time is left out. Each case runs in its own process, after a small run that loads the
compiled code.
"""

import argparse
import math
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from multiprocessing import get_context
from typing import Any

import numpy as np
import torch
from scipy.signal import lfilter
from torch import Tensor

from _records import Timed
from sbi_semple import SeMPLE, infer
from sbi_semple.benchmark._resources import peak_memory_mb
from sbi_semple.cli.demo import OBSERVATION, two_moons, two_moons_prior

BUDGET = 10_000
QUIET: dict[str, Any] = {"seed": 0, "show_progress_bars": False}


def seconds(function: Callable[[], Any]) -> tuple[float, Any]:
    start, result = time.process_time(), function()
    return time.process_time() - start, result


def study(simulate: Callable[..., Tensor], prior: Any, x_o: Tensor) -> str:
    options: dict[str, Any] = QUIET | {"batched": True, "check": False}
    simulator = Timed(simulate)
    infer(simulate, prior, x_o, 250, **options).check()
    before = peak_memory_mb() or math.nan
    fitting, posterior = seconds(lambda: infer(simulator, prior, x_o, BUDGET, **options))
    total = fitting - simulator.seconds + seconds(lambda: posterior.sample((BUDGET,)))[0]
    beyond = (peak_memory_mb() or math.nan) - before - BUDGET * x_o.numel() * 8 / 2**20
    share = seconds(posterior.check)[0] / total
    return f"{total:.1f} s, the check {share:.0%} more, {beyond:.0f} MB beyond the data"


def moons() -> str:
    return study(two_moons, two_moons_prior(), OBSERVATION)


def series(length: int) -> str:
    def simulate(theta: Tensor) -> Tensor:
        shocks = (theta[:, 1:2] * torch.randn(len(theta), length)).numpy()
        rows = [
            lfilter([1], [1, -float(a)], row) for a, row in zip(theta[:, 0], shocks, strict=True)
        ]
        return torch.from_numpy(np.stack(rows)) + theta[:, 2:] * torch.randn(len(theta), length)

    prior = torch.distributions.Uniform(
        torch.tensor([0.0, 0.2, 0.1]), torch.tensor([0.98, 2.0, 2.0])
    )
    return study(simulate, prior, simulate(torch.tensor([[0.85, 0.8, 0.8]])))


def trials() -> str:
    from _trial_problems import DEVELOPED

    problem, found = DEVELOPED["two_choices"], []
    for budget in (250, BUDGET):
        theta = problem.prior.sample((budget,))
        inference = SeMPLE(problem.prior, **QUIET).append_simulations(
            theta, problem.simulate(theta)
        )
        training = seconds(inference.train)[0]
        inference.build_posterior().sample((10,), problem.simulate(theta[:1].repeat(20, 1)))
    for count in (300, 3_000):
        x_o = replace(problem, num_trials=count).observe()[0]
        found.append(seconds(partial(inference.build_posterior().sample, (BUDGET,), x_o))[0])
    return "training {:.1f} s; drawing for 300 trials {:.1f} s, for 3,000 {:.1f} s".format(
        training, *found
    )


def batched() -> str:
    prior = two_moons_prior()
    inference, theta = SeMPLE(prior, **QUIET), prior.sample((BUDGET,))
    inference.append_simulations(theta, two_moons(theta)).train()
    posterior, x = inference.build_posterior(), two_moons(prior.sample((300,)))
    posterior.sample_batched((1_000,), x[:2])
    return (
        f"{seconds(lambda: posterior.sample_batched((1_000,), x))[0]:.1f} s for 300 × 1,000 draws"
    )


def jump_process(raw: bool) -> str:
    from sbi_semple_tasks import get_task

    task = get_task("lotka_volterra_mjp", raw=raw)
    simulate, x_o = task.get_simulator(), task.unflatten_data(task.get_observation(1))
    simulator, start = (
        Timed(lambda theta: task.unflatten_data(simulate(theta))),
        time.process_time(),
    )
    posterior = infer(
        simulator, task.get_prior_dist(), x_o, 30_000, num_rounds=3, batched=True, **QUIET
    )
    draws, spent = posterior.sample((BUDGET,)), time.process_time() - start - simulator.seconds
    offsets = (draws.mean(0) - task.get_true_parameters(1)[0]).numpy().round(3)
    return f"{spent:.0f} s, means less the truth {offsets}, SDs {draws.std(0).numpy().round(3)}"


CASES: dict[str, Callable[[], str]] = {
    "two_moons": moons,
    "series_500": partial(series, 500),
    "series_5000": partial(series, 5_000),
    "trials": trials,
    "batched": batched,
    "jump_summaries": partial(jump_process, False),
    "jump_raw": partial(jump_process, True),
}


def run(name: str) -> str:
    torch.set_num_threads(1)
    torch.manual_seed(0)
    warnings.simplefilter("ignore")
    return CASES[name]()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES))
    for name in parser.parse_args().cases:
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            print(f"{name}: {pool.submit(run, name).result()}", flush=True)


if __name__ == "__main__":
    main()
