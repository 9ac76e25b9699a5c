"""Run the paper's seven experiments with `SeMPLE.published`, and write the report.

sbibm's two tasks run on each of their ten observations, mRNA on its five data sets, and the rest
with ten seeds on the observation at the paper's parameters. Repeating the command resumes it.
"""

import argparse
from pathlib import Path

from sbi_semple.benchmark import bench, report, score
from sbi_semple.benchmark._methods import PAPER

NUM_OBSERVATIONS = {"two_moons": 10, "bernoulli_glm": 10, "mrna": 5}
# As the paper advises: C2ST for posteriors with several modes, W₂ for the others.
MULTIMODAL = ("two_moons", "hyperboloid")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("results/paper"))
    parser.add_argument("--tasks", nargs="+", choices=list(PAPER), default=list(PAPER))
    parser.add_argument("--runs", type=int, default=10, help="the most runs of each experiment")
    parser.add_argument("--jobs", type=int, default=1, help="runs at once")
    parser.add_argument("--last-round-only", action="store_true", help="score no earlier round")
    args = parser.parse_args()
    for name in args.tasks:
        num_simulations, num_rounds, _ = PAPER[name]
        bench(
            name,
            args.output,
            methods=["published"],
            num_simulations=num_simulations,
            num_rounds=num_rounds,
            observations=range(1, 1 + min(args.runs, NUM_OBSERVATIONS.get(name, 1))),
            seeds=range(1 if name in NUM_OBSERVATIONS else args.runs),
            every_round=not args.last_round_only,
            jobs=args.jobs,
            threads=1 if args.jobs > 1 else None,
        )
        metric = "c2st" if name in MULTIMODAL else "w2"
        score(args.output / name, [metric], last_round_only=args.last_round_only, jobs=args.jobs)
    print(f"Wrote {report(args.output)}")


if __name__ == "__main__":
    main()
