"""`validate` on two moons, beside as many plain calls of `infer`. Seconds are of the clock."""

import time
from collections.abc import Iterator
from typing import Any

import torch

from sbi_semple import infer, validate
from sbi_semple.cli.demo import OBSERVATION, two_moons, two_moons_prior
from scoreboard.records import Record

BUDGET, NUM_DATASETS = 2_000, 100
QUIET: dict[str, Any] = {"show_progress_bars": False}


def _plain(seeds: range) -> float:
    prior, start = two_moons_prior(), time.perf_counter()
    for seed in seeds:
        infer(two_moons, prior, two_moons(prior.sample((1,))), BUDGET, seed=seed, **QUIET)
    return time.perf_counter() - start


def moons() -> Iterator[Record]:
    """Half of the plain calls come before, and half after, so that a drift favours neither."""
    _plain(range(2))
    plain, results, seconds = _plain(range(NUM_DATASETS // 2)), [], []
    for workers in (1, 2):
        start = time.perf_counter()
        options: dict[str, Any] = QUIET | {"seed": 0, "num_workers": workers}
        study = two_moons, two_moons_prior(), OBSERVATION, BUDGET
        results.append(validate(*study, num_datasets=NUM_DATASETS, **options))
        seconds.append(time.perf_counter() - start)
    plain += _plain(range(NUM_DATASETS // 2, NUM_DATASETS))
    yield Record("two_moons", "infer", BUDGET, seconds=plain)
    for workers, (result, own) in enumerate(zip(results, seconds, strict=True), 1):
        coverage = ((result.ranks - 0.5).abs() < 0.45).double().mean(0)
        scores = {
            "over_infer": own / plain,
            "passes": float(result.check().ok),
            "least_coverage": float(coverage.min()),
            "same_ranks": float(torch.equal(result.ranks, results[0].ranks)),
        }
        yield Record("two_moons", f"{workers} worker(s)", BUDGET, scores=scores, seconds=own)


CASES = {"two_moons": moons}
