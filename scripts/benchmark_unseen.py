"""The default SeMPLE on small problems of other kinds than the tasks, against exact posteriors."""

import argparse

import torch

from _problems import PROBLEMS
from sbi_semple import infer
from sbi_semple.benchmark._metrics import METRICS


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=list(PROBLEMS), default=list(PROBLEMS))
    parser.add_argument("--num-simulations", nargs="+", type=int, default=[10_000])
    parser.add_argument("--effort", default="default")
    args = parser.parse_args()
    for name in args.problems:
        torch.manual_seed(0)
        problem = PROBLEMS[name]
        x_o = problem.simulate(torch.tensor([problem.truth]))
        exact = problem.exact(x_o, 10_000)
        for budget in args.num_simulations:
            options = {
                "seed": 0,
                "batched": True,
                "effort": args.effort,
                "show_progress_bars": False,
            }
            posterior = infer(problem.simulate, problem.prior, x_o, budget, **options)
            c2st = METRICS["c2st"](exact, posterior.sample((10_000,)))
            print(f"{name}, {budget:,} simulations: C2ST {c2st:.3f}. {posterior}", flush=True)


if __name__ == "__main__":
    main()
