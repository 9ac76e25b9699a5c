"""The default beside sbi's NLE, on two small problems with several modes that shaped no default.

Both get 10,000 simulations in four rounds, and give 10,000 draws. Seconds are of the CPU on one
thread, and the default runs directly before and after NLE. Repeating the command resumes it.
"""

import argparse
import time
from pathlib import Path

import torch
from sbi.utils import BoxUniform
from torch import Tensor
from torch import distributions as d

from _exact import Problem
from _records import store, stored
from sbi_semple import infer
from sbi_semple.benchmark._methods import Neural
from sbi_semple.benchmark._metrics import quick_c2st

BUDGET, NUM_ROUNDS, NUM_DRAWS = 10_000, 4, 10_000


def _arm(theta: Tensor) -> d.Distribution:
    """Where a two-jointed arm ends. Its elbow can be up or down."""
    angles = theta.cumsum(1)
    return d.Normal(torch.stack([angles.cos(), angles.sin()], 1) @ torch.tensor([1.0, 0.7]), 0.05)


def _fringes(theta: Tensor) -> d.Distribution:
    """The light at three detectors behind a film, whose thickness they tell only up to a period."""
    thickness, contrast = theta[:, :1], theta[:, 1:]
    return d.Normal(contrast * (thickness * torch.tensor([1.0, 2.0, 3.0])).cos(), 0.1)


PROBLEMS = {
    "arm": Problem(BoxUniform(-3 * torch.ones(2), 3 * torch.ones(2)), _arm, (0.4, 1.3)),
    "fringes": Problem(
        BoxUniform(torch.tensor([0.0, 0.3]), torch.tensor([12.0, 1.5])), _fringes, (2.0, 0.9)
    ),
}


def by_semple(problem: Problem, x_o: Tensor, seed: int, budget: int = BUDGET) -> Tensor:
    posterior = infer(
        problem.simulate, problem.prior, x_o, budget, seed=seed, show_progress_bars=False
    )
    return posterior.sample((NUM_DRAWS,))


def by_nle(problem: Problem, x_o: Tensor, seed: int) -> Tensor:
    torch.manual_seed(seed)
    method, theta = (
        Neural("snl", problem.prior, x_o, {}),
        problem.prior.sample((BUDGET // NUM_ROUNDS,)),
    )
    for index in range(NUM_ROUNDS):
        method.fit(theta, problem.simulate(theta), index)
        theta = method.draw(len(theta) if index + 1 < NUM_ROUNDS else NUM_DRAWS)
    return theta


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("results/modes.jsonl"))
    args = parser.parse_args()
    torch.set_num_threads(1)
    done = [(r["problem"], r["method"], r["seed"]) for r in stored(args.output)]
    for name, problem in PROBLEMS.items():
        torch.manual_seed(0)
        exact = problem.exact(x_o := problem.observe()[0], NUM_DRAWS)
        by_semple(problem, x_o, 0, 1_000)  # Loading compiled code is paid once a process.
        for method, seed in (("SeMPLE", 0), ("NLE", 0), ("SeMPLE", 1)):
            if (name, method, seed) not in done:
                start = time.process_time()
                draws = (by_nle if method == "NLE" else by_semple)(problem, x_o, seed)
                record = {"problem": name, "method": method, "seed": seed}
                record |= {"seconds": time.process_time() - start}
                store(args.output, record := record | {"quick_c2st": quick_c2st(exact, draws)})
                print(record, flush=True)


if __name__ == "__main__":
    main()
