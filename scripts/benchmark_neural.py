"""SeMPLE, default and published, beside sbi's SNL and SNPE-C at the paper's budgets and rounds.

Runs go one at a time on one thread; leave the machine otherwise idle. Without a time limit they
take many hours. Repeating the command resumes it, and a higher limit repeats the stopped runs.
"""

import argparse
from functools import partial
from pathlib import Path

from sbi_semple.benchmark import bench, report, score
from sbi_semple.benchmark._methods import PAPER

NUM_OBSERVATIONS = {
    "two_moons": 3,
    "bernoulli_glm": 3,
    "hyperboloid": 1,
    "ornstein_uhlenbeck": 1,
    "lotka_volterra_mjp": 1,
    "mrna": 1,
}
METHODS = ("semple", "published", "snl", "snpe", "smc_abc")
ABC_TASK = "lotka_volterra_mjp"
# SMC-ABC is run with each of these, and the tables show the best.
ABC_PARTICLES = (100, 300, 1_000)
# W₂ suits posteriors with one mode and few enough dimensions for it to rise above its floor.
W2_TASKS = ("ornstein_uhlenbeck", "lotka_volterra_mjp", "mrna")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    tasks = list(NUM_OBSERVATIONS)
    parser.add_argument("--output", type=Path, default=Path("results/neural"))
    parser.add_argument("--tasks", nargs="+", choices=tasks, default=tasks)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--time-limit", type=float, help="seconds after which a run is a bound")
    args = parser.parse_args()
    for name in args.tasks:
        num_simulations, num_rounds, _ = PAPER[name]
        run = partial(
            bench,
            name,
            args.output,
            num_simulations=num_simulations,
            num_rounds=num_rounds,
            observations=range(1, 1 + NUM_OBSERVATIONS[name]),
            every_round=False,
            bic=False,
            time_limit=args.time_limit,
            threads=1,
        )
        run(methods=[method for method in args.methods if method != "smc_abc"])
        for count in ABC_PARTICLES if name == ABC_TASK and "smc_abc" in args.methods else ():
            run(methods=["smc_abc"], options={"smc_abc": {"num_particles": count}})
    for name in args.tasks:
        score(args.output / name, ["c2st", "w2"] if name in W2_TASKS else ["c2st"])
    print(f"Wrote {report(args.output)}")


if __name__ == "__main__":
    main()
