"""How often wrong and right runs warn, and whether the means' stated errors match their spread.

A run is wrong if a mean is over one exact SD off or an SD is off by more than 2×, and right if all
means are within 0.25 SD and all SDs within 25%. Repeating the command resumes it.
"""

import argparse
import itertools
import math
from pathlib import Path
from statistics import mean, stdev
from typing import Any

from _records import store, stored
from benchmark_exact import SUITES, run

BUDGETS = (500, 2_000, 10_000)
_VECTORS = list(SUITES["vectors"])
# The limits were set on the first half alone.
HALVES = {
    "developed": [*_VECTORS[::2], *SUITES["series-developed"], *SUITES["trials-developed"]],
    "held-back": [*_VECTORS[1::2], *SUITES["series-unseen"], *SUITES["trials-held-back"]],
}
# These put the sampler's own error on a mean at 0.02 SD.
NUM_DRAWS = 3_000
POOR_FIT = {"num_components": 1, "structure": "vector"}
POOR_FIT_BUDGET = 2_000


def is_wrong(record: dict[str, Any]) -> bool:
    return max(map(abs, record["offsets"])) > 1 or not all(0.5 <= w <= 2 for w in record["widths"])


def is_right(record: dict[str, Any]) -> bool:
    return max(map(abs, record["offsets"])) <= 0.25 and all(
        abs(w - 1) <= 0.25 for w in record["widths"]
    )


def error_ratios(records: list[dict[str, Any]]) -> list[float]:
    """For each case with three seeds or more, the stated error over the spread of the means."""
    cases: dict[tuple[str, int], list[dict[str, Any]]] = {}
    for record in (r for r in records if not r["options"]):
        cases.setdefault((record["problem"], record["budget"]), []).append(record)
    ratios = []
    for runs in (runs for runs in cases.values() if len(runs) >= 3):
        columns = range(len(runs[0]["errors"]))
        stated = mean((r["errors"][j] * r["widths"][j]) ** 2 for r in runs for j in columns)
        spread = mean(stdev(r["offsets"][j] for r in runs) ** 2 for j in columns)
        ratios.append(math.sqrt(stated / spread))
    return ratios


def summary(records: list[dict[str, Any]]) -> list[str]:
    """The number of runs, the wrong and right ones that warned, and the errors within 2×."""
    groups = [[r for r in records if test(r)] for test in (is_wrong, is_right)]
    warned = [f"{sum(bool(r['warnings']) for r in group)} of {len(group)}" for group in groups]
    ratios = error_ratios(records)
    return [str(len(records)), *warned, f"{sum(0.5 <= r <= 2 for r in ratios)} of {len(ratios)}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--halves", nargs="+", choices=list(HALVES), default=list(HALVES))
    parser.add_argument("--budgets", nargs="+", type=int, default=BUDGETS)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--output", type=Path, default=Path("results/check.jsonl"))
    args = parser.parse_args()
    done = [(r["problem"], r["budget"], r["seed"], r["options"]) for r in stored(args.output)]
    for half in args.halves:
        for seed, budget, name in itertools.product(args.seeds, args.budgets, HALVES[half]):
            for options in [{}, POOR_FIT][: 1 + ((seed, budget) == (0, POOR_FIT_BUDGET))]:
                if (name, budget, seed, options) not in done:
                    store(
                        args.output,
                        run(
                            name,
                            args.output.parent / "references",
                            budget,
                            seed,
                            NUM_DRAWS,
                            **options,
                        )[0],
                    )
        counts = summary([r for r in stored(args.output) if r["problem"] in HALVES[half]])
        print(
            "{}: {} runs; {} wrong and {} right ones warned; {} errors within 2×".format(
                half, *counts
            )
        )


if __name__ == "__main__":
    main()
