"""The default SeMPLE on sbibm's ten tasks: 10,000 simulations, ten observations, sbibm's C2ST.

Every round is also scored with the quick C2ST. Scoring takes about three hours of one core.
Repeating the command resumes it.
"""

import argparse
from pathlib import Path

from sbi_semple.benchmark import bench, report, score

TASKS = [
    "two_moons",
    "gaussian_mixture",
    "sir",
    "lotka_volterra",
    "bernoulli_glm",
    "bernoulli_glm_raw",
    "gaussian_linear",
    "gaussian_linear_uniform",
    "slcp",
    "slcp_distractors",
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("results/accuracy"))
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=TASKS)
    parser.add_argument("--jobs", type=int, default=1, help="runs at once, on one thread each")
    parser.add_argument("--no-scores", action="store_true", help="leave scoring for later")
    args = parser.parse_args()
    bench(args.tasks, args.output, observations=range(1, 11), jobs=args.jobs, threads=1)
    for name in [] if args.no_scores else args.tasks:
        score(args.output / name, ["quick_c2st"], jobs=args.jobs)
        score(args.output / name, ["c2st"], last_round_only=True, jobs=args.jobs)
    print(f"Wrote {report(args.output)}")


if __name__ == "__main__":
    main()
