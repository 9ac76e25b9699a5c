"""How often wrong and right runs warn, on the held-back problems of every suite.

A run is wrong if a mean is over one exact SD off or an SD is off by more than 2×, and right if all
means are within 0.25 SD and all SDs within 25%. Few runs of the default are wrong, so each problem
also gets a fit that loses information. The runs share `benchmark_exact.py`'s file, and
repeating the command resumes it.
"""

import argparse
import itertools
from pathlib import Path
from typing import Any

from _records import store, stored
from benchmark_exact import DEFAULT, SUITES, run

BUDGETS = (2_000, 10_000)
HELD_BACK = [name for suite in SUITES if suite.endswith("held-back") for name in SUITES[suite]]
# These put the sampler's own error on a mean at 0.02 SD.
NUM_DRAWS = 3_000
POOR_FIT = {"num_components": 1, "structure": "vector"}


def is_wrong(record: dict[str, Any]) -> bool:
    return max(map(abs, record["offsets"])) > 1 or not all(0.5 <= w <= 2 for w in record["widths"])


def is_right(record: dict[str, Any]) -> bool:
    return max(map(abs, record["offsets"])) <= 0.25 and all(
        abs(w - 1) <= 0.25 for w in record["widths"]
    )


def summary(records: list[dict[str, Any]], budget: int) -> list[str]:
    """The number of runs at this budget, and the wrong and the right ones that warned."""
    runs = [r for r in records if r["problem"] in HELD_BACK and r["budget"] == budget]
    groups = [[r for r in runs if test(r)] for test in (is_wrong, is_right)]
    warned = [f"{sum(bool(r['warnings']) for r in group)} of {len(group)}" for group in groups]
    return [str(len(runs)), *warned]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--budgets", nargs="+", type=int, default=BUDGETS)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--output", type=Path, default=Path("results/exact.jsonl"))
    args = parser.parse_args()
    done = [(r["problem"], r["budget"], r["seed"], r["options"]) for r in stored(args.output)]
    folder = args.output.parent / "references"
    for budget in args.budgets:
        for seed, name, options in itertools.product(args.seeds, HELD_BACK, (DEFAULT, POOR_FIT)):
            # Sessions and outputs of varying length have no other reading.
            possible = options is DEFAULT or name not in SUITES["tables-held-back"]
            if possible and (name, budget, seed, options) not in done:
                store(args.output, run(name, folder, budget, seed, NUM_DRAWS, **options)[0])
        counts = summary(stored(args.output), budget)
        print("{:,}: {} runs; {} wrong and {} right ones warned".format(budget, *counts))


if __name__ == "__main__":
    main()
