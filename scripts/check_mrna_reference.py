"""Simulation-based calibration of the filter and sampler behind the mRNA references."""

import argparse

import torch
from scipy.stats import kstest
from tqdm.auto import tqdm

from sbi_semple_tasks import get_task

NUM_DRAWS = 100


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=100)
    torch.manual_seed(0)
    task = get_task("mrna")
    theta = task.get_prior()(parser.parse_args().data_sets).double()
    draws = torch.stack(
        [task.sample_reference(x, NUM_DRAWS, NUM_DRAWS) for x in tqdm(task.simulate(theta))]
    )
    ranks = ((draws < theta[:, None]).sum(1) + torch.rand_like(theta)) / (NUM_DRAWS + 1)
    for label, column in zip(task.get_labels_parameters(), ranks.T, strict=True):
        covered = float(((column - 0.5).abs() < 0.45).double().mean())
        print(f"{label}: KS p = {kstest(column, 'uniform').pvalue:.3f}, 90% covers {covered:.0%}")


if __name__ == "__main__":
    main()
