"""sbi's SBC and TARP on the posterior after one round of 10,000 prior simulations."""

import argparse
import time
import warnings

import torch
from sbi.diagnostics import check_tarp, run_sbc, run_tarp
from scipy.stats import kstest

from sbi_semple import SeMPLE
from sbi_semple_tasks import get_task

NUM_OBSERVATIONS = 1_000
NUM_DRAWS = 1_000


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", default=["two_moons", "gaussian_linear", "sir"])
    warnings.simplefilter("ignore")
    for name in parser.parse_args().tasks:
        torch.manual_seed(0)
        task = get_task(name)
        prior, simulator = task.get_prior_dist(), task.get_simulator()
        inference, theta = SeMPLE(prior, show_progress_bars=False), prior.sample((10_000,))
        inference.append_simulations(theta, simulator(theta)).train()
        posterior, theta = inference.build_posterior(), prior.sample((NUM_OBSERVATIONS,))
        x, start = simulator(theta), time.perf_counter()
        ranks, _ = run_sbc(theta, x, posterior, NUM_DRAWS, show_progress_bar=False)
        seconds = time.perf_counter() - start
        smallest = min(kstest(column / NUM_DRAWS, "uniform").pvalue for column in ranks.T)
        coverage, levels = run_tarp(
            theta, x, posterior, num_posterior_samples=300, show_progress_bar=False
        )
        area, p_value = check_tarp(coverage, levels, NUM_OBSERVATIONS)
        print(
            f"{name}: SBC smallest KS p of {theta.shape[1]} = {smallest:.3f} ({seconds:.0f} s); "
            f"TARP area {area:.3f}, p = {p_value:.2f}, "
            f"largest gap {(coverage - levels).abs().max():.3f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
