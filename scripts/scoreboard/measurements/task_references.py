"""Whether our tasks' references are what their code gives, and the approximate ones sound."""

from collections.abc import Iterator
from functools import partial

import torch
from scipy.stats import kstest

from sbi_semple_tasks import get_task
from scoreboard.records import Record
from scoreboard.scores import score

OURS = (
    *("hyperboloid", "ornstein_uhlenbeck", "twisted_prior"),
    *("mrna", "lotka_volterra_mjp", "two_choices"),
)
NUM_DATA_SETS, NUM_RANKED = 60, 100


def again(name: str) -> Iterator[Record]:
    """An independent run of the first reference, against the stored one."""
    task = get_task(name)
    stored, x_o = task.get_reference_posterior_samples(1), task.get_observation(1)
    fresh = task.sample_reference(x_o.double().squeeze(0), len(stored)).float()
    yield Record(name, "reference", scores=score(stored, fresh))


def calibrated() -> Iterator[Record]:
    """Simulation-based calibration of the filter and sampler behind the mRNA references."""
    task = get_task("mrna")
    theta = task.get_prior()(NUM_DATA_SETS).double()
    draws = [task.sample_reference(x, NUM_RANKED, NUM_RANKED) for x in task.simulate(theta)]
    ranks = (torch.stack(draws) < theta[:, None]).sum(1) + torch.rand_like(theta)
    ranks /= NUM_RANKED + 1
    covered = ((ranks - 0.5).abs() < 0.45).double().mean(0).tolist()
    scores = {"least_covered": min(covered), "most_covered": max(covered)}
    least_p = min(float(kstest(column, "uniform").pvalue) for column in ranks.T)
    yield Record("mrna", "reference", scores=scores | {"least_p": least_p})


CASES = {name: partial(again, name) for name in OURS} | {"mrna_calibration": partial(calibrated)}
