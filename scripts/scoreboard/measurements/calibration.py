"""sbi's SBC and TARP on the posterior after one round of 10,000 prior simulations."""

import time
from collections.abc import Iterator
from functools import partial

from sbi.diagnostics import check_tarp, run_sbc, run_tarp
from scipy.stats import kstest

from sbi_semple import SeMPLE
from sbi_semple_tasks import get_task
from scoreboard.records import Record

BUDGET = 10_000
NUM_OBSERVATIONS = 1_000
NUM_DRAWS = 1_000


def calibration(name: str) -> Iterator[Record]:
    task = get_task(name)
    prior, simulator = task.get_prior_dist(), task.get_simulator()
    inference, theta = SeMPLE(prior, show_progress_bars=False), prior.sample((BUDGET,))
    inference.append_simulations(theta, simulator(theta)).train()
    posterior, theta = inference.build_posterior(), prior.sample((NUM_OBSERVATIONS,))
    x, start = simulator(theta), time.process_time()
    ranks, _ = run_sbc(theta, x, posterior, NUM_DRAWS, show_progress_bar=False)
    seconds = time.process_time() - start
    coverage, levels = run_tarp(
        theta, x, posterior, num_posterior_samples=300, show_progress_bar=False
    )
    area, p_value = check_tarp(coverage, levels, NUM_OBSERVATIONS)
    scores = {
        "sbc_least_p": min(kstest(column / NUM_DRAWS, "uniform").pvalue for column in ranks.T),
        "tarp_area": area,
        "tarp_p": p_value,
        "tarp_gap": (coverage - levels).abs().max(),
    }
    scores = {key: float(value) for key, value in scores.items()}
    yield Record(name, budget=BUDGET, scores=scores, seconds=seconds)


CASES = {name: partial(calibration, name) for name in ("two_moons", "gaussian_linear", "sir")}
