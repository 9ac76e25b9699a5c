"""The default on problems with exact posteriors: vectors, series and samples, trials, or large.

Each run is appended to the output, and repeating the command resumes it. The peak memory is that of
the process so far, so give a problem a command of its own to see its own.
"""

import argparse
import itertools
import time
import warnings
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import _large_problems
import _problems
import _series_problems
import _sweep_problems
import _table_problems
import _trial_problems
import _vague_problems
import _value_problems
from _records import Timed, store, stored
from sbi_semple import SeMPLEWarning, infer
from sbi_semple.benchmark._metrics import METRICS
from sbi_semple.benchmark._resources import peak_memory_mb
from sbi_semple.inputs.seeds import seeded

SUITES: dict[str, dict[str, Any]] = {
    "vectors": _problems.PROBLEMS,
    "series-developed": _series_problems.DEVELOPED,
    "series-further": _series_problems.FURTHER,
    "trials-developed": _trial_problems.DEVELOPED,
    "trials-held-back": _trial_problems.HELD_BACK,
    "tables-developed": _table_problems.DEVELOPED,
    "tables-held-back": _table_problems.HELD_BACK,
    "sweeps": _sweep_problems.SWEPT,
    "mixed": _sweep_problems.MIXED,
    "values-developed": _value_problems.DEVELOPED,
    "values-held-back": _value_problems.HELD_BACK,
    "vague-developed": _vague_problems.DEVELOPED,
    "vague-wider": _vague_problems.WIDER,
    "vague-held-back": _vague_problems.HELD_BACK,
    "large": _large_problems.LARGE,
    "growing": _large_problems.GROWING,
}
PROBLEMS = {name: problem for suite in SUITES.values() for name, problem in suite.items()}
NUM_DRAWS, DEFAULT = 10_000, {"effort": "default"}
# A small run comes first, since loading compiled code is paid once a process.
WARM_UP_BUDGET = 250


def reference(name: str, folder: Path) -> tuple[Tensor, Tensor | None, Tensor]:
    """A problem's observation, conditions and exact draws, made once from seed 0."""
    path = folder / f"{name}.pt"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        with seeded(0):
            x_o, conditions = PROBLEMS[name].observe()
            torch.save((x_o, conditions, PROBLEMS[name].exact(x_o, NUM_DRAWS, conditions)), path)
    return torch.load(path)


def run(
    name: str, folder: Path, budget: int, seed: int, num_draws: int = NUM_DRAWS, **options: Any
) -> tuple[dict[str, Any], Any, Tensor]:
    """One run's record, posterior and draws. Its seconds leave out the simulator's."""
    x_o, conditions, exact = reference(name, folder)
    simulator, start = Timed(PROBLEMS[name].simulate), time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        posterior = infer(
            simulator,
            PROBLEMS[name].prior,
            x_o,
            budget,
            seed=seed,
            conditions=conditions,
            batched=True,
            simulation_batch_size=2_500,
            show_progress_bars=False,
            **getattr(PROBLEMS[name], "options", {}) | options,
        )
        draws = posterior.sample((num_draws,))
    record = {
        "problem": name,
        "budget": budget,
        "seed": seed,
        "options": options,
        "seconds": time.process_time() - start - simulator.seconds,
        "peak_memory_mb": peak_memory_mb(),
        "offsets": ((draws.mean(0) - exact.mean(0)) / exact.std(0)).tolist(),
        "widths": (draws.std(0) / exact.std(0)).tolist(),
        "warnings": [str(w.message) for w in caught if w.category is SeMPLEWarning],
        "errors": list(posterior.check().mean_errors.values()),
        "levels": posterior.check().levels,
        "kinds": [finding.kind for finding in posterior.check().findings],
        "model": posterior.engine.target(None).surrogate.selection.description,
    }
    return record, posterior, draws


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="+", choices=[*SUITES, *PROBLEMS])
    parser.add_argument("--num-simulations", nargs="+", type=int, default=[10_000])
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--effort", default="default")
    parser.add_argument("--metric", choices=["c2st", "quick_c2st"], default="quick_c2st")
    parser.add_argument("--output", type=Path, default=Path("results/exact.jsonl"))
    args = parser.parse_args()
    names = [name for given in args.problems for name in SUITES.get(given, [given])]
    options, folder = {"effort": args.effort}, args.output.parent / "references"
    done = [(r["problem"], r["budget"], r["seed"], r["options"]) for r in stored(args.output)]
    for case in itertools.product(names, args.num_simulations, args.seeds):
        if (*case, options) in done:
            continue
        if case[0] == names[0]:
            run(case[0], folder, WARM_UP_BUDGET, 0, 10)
        record, _, draws = run(case[0], folder, *case[1:], **options)
        record[args.metric] = METRICS[args.metric](reference(case[0], folder)[2], draws)
        store(args.output, record)
        offset, widths = max(map(abs, record["offsets"])), record["widths"]
        print(
            f"{case[0]}, {case[1]:,}: {record[args.metric]:.3f} in {record['seconds']:.1f} s, "
            f"means within {offset:.2f} SD, SDs × {min(widths):.2f} to {max(widths):.2f}, "
            f"{len(record['warnings'])} warning(s). {record['model']}",
            flush=True,
        )


if __name__ == "__main__":
    main()
