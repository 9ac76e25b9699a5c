"""SeMPLE, default and published, beside sbi's SNL and SNPE-C at the paper's budgets and rounds.

Runs go one at a time on one thread. The default runs directly before and after SNL, which always
finishes. Repeating the command resumes it, and a higher limit repeats SNPE-C's stopped runs.
"""

import argparse
from functools import partial
from pathlib import Path

from sbi_semple.benchmark import bench, report, score
from sbi_semple.benchmark._methods import PAPER

TASKS = tuple(name for name in PAPER if name != "twisted_prior")
METHODS = ("semple", "snl", "published", "snpe", "smc_abc")
# Its reference is from ABC, so it is also given to SMC-ABC and scored by W₂.
ABC_TASK = "lotka_volterra_mjp"
# SMC-ABC is run with each of these, and the tables show the best.
ABC_PARTICLES = (100, 300, 1_000)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("results/neural"))
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=TASKS)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--time-limit", type=float, help="seconds after which SNPE-C is stopped")
    args = parser.parse_args()
    for name in args.tasks:
        num_simulations, num_rounds, _ = PAPER[name]
        run = partial(
            bench,
            name,
            args.output,
            num_simulations=num_simulations,
            num_rounds=num_rounds,
            every_round=False,
            bic=False,
            threads=1,
        )
        for method, seed in (("semple", 0), ("snl", 0), ("semple", 1)):
            if method in args.methods:
                run(methods=[method], seeds=[seed])
        if "published" in args.methods:
            run(methods=["published"])
        if "snpe" in args.methods:
            run(methods=["snpe"], time_limit=args.time_limit)
        for count in ABC_PARTICLES if name == ABC_TASK and "smc_abc" in args.methods else ():
            run(methods=["smc_abc"], options={"smc_abc": {"num_particles": count}})
        score(args.output / name, ["quick_c2st", "w2"] if name == ABC_TASK else ["quick_c2st"])
    print(f"Wrote {report(args.output)}")


if __name__ == "__main__":
    main()
