"""Each exact reference against a grid or a closed form, written apart from the tasks' code."""

import numpy as np
import pytest
import torch
from scipy import stats

from problems import assert_moments
from sbi_semple_tasks import get_task
from sbi_semple_tasks._compiled import map_rows
from sbi_semple_tasks.mrna.kinetics import log_likelihoods
from scoreboard.problems.trials import DEVELOPED

every_observation = pytest.mark.parametrize("number", range(1, 11))


def stored(name, number):
    task = get_task(name)
    return task.get_observation(number)[0].double().numpy(), task.get_reference_posterior_samples(
        number
    ).numpy()


def midpoints(edges):
    return np.meshgrid(*[(e[1:] + e[:-1]) / 2 for e in edges], indexing="ij")


def assert_marginals(samples, edges, log_density):
    """Kolmogorov-Smirnov at the 0.01% level for 10,000 independent draws."""
    weights = np.exp(log_density - log_density.max())
    for axis, (column, edge) in enumerate(zip(samples.T, edges, strict=True)):
        mass = np.moveaxis(weights, axis, 0).reshape(len(edge) - 1, -1).sum(1).cumsum()
        assert np.abs(mass / mass[-1] - (column[:, None] <= edge[1:]).mean(0)).max() < 0.0223


@every_observation
def test_hyperboloid(number):
    x, samples = stored("hyperboloid", number)
    edges = [np.linspace(-2, 2, 401)] * 2
    a, b = midpoints(edges)
    noise = stats.multivariate_t(np.zeros(10), 0.01 * np.eye(10), 3)
    delays = [abs(np.hypot(u + 0.5, v) - np.hypot(u - 0.5, v)) for u, v in ((a, b), (b, a))]
    log_density = np.logaddexp(*(noise.logpdf(x - delay[..., None]) for delay in delays))
    assert_marginals(samples, edges, log_density)


@every_observation
def test_ornstein_uhlenbeck(number):
    x, samples = stored("ornstein_uhlenbeck", number)
    low, high = samples.min(0), samples.max(0)
    limits = np.clip([1.1 * low - 0.1 * high, 1.1 * high - 0.1 * low], 0, [10, 5, 2])
    edges = [
        np.linspace(*limit, size) for limit, size in zip(limits.T, (401, 201, 41), strict=True)
    ]
    alpha, beta = midpoints(edges[:2])
    means = alpha[..., None] + (x[:-1] - alpha[..., None]) * np.exp(-0.2 * beta[..., None])
    variance = ((1 - np.exp(-0.4 * beta)) / (2 * beta))[..., None] * midpoints(edges[2:])[0] ** 2
    squares = np.square(x[1:] - means).sum(-1, keepdims=True)
    assert_marginals(samples, edges, -0.5 * squares / variance - 25 * np.log(variance))


@every_observation
def test_twisted_prior(number):
    x, samples = stored("twisted_prior", number)
    edges = [np.linspace(centre - 7, centre + 7, 501) for centre in x[:2]]
    a, b = midpoints(edges)
    squares = a**2 / 100 + (b - 0.1 * a**2 + 10) ** 2 + (x[0] - a) ** 2 + (x[1] - b) ** 2
    assert_marginals(samples[:, :2], edges, -squares / 2)
    assert stats.kstest((samples[:, 2:] - x[2:] / 2).flatten() * 2**0.5, "norm").pvalue > 1e-4


def test_the_mrna_filter_has_mean_zero_score_on_simulations():
    task = get_task("mrna")
    theta = task.get_true_parameters(1).double().repeat(1500, 1)
    x = task.simulate(theta)
    for step in 1e-4 * torch.eye(8).double():
        up, down = (map_rows(log_likelihoods, (), (theta + s).exp(), x) for s in (step, -step))
        assert abs((up - down).mean() / (up - down).std()) < 4 / 1500**0.5


@pytest.mark.parametrize("name", ["hyperboloid", "twisted_prior"])
def test_the_seed_rebuilds_the_stored_files(name, tmp_path):
    task, copy = get_task(name), get_task(name)
    copy.path = tmp_path
    copy.rebuild(2)
    torch.testing.assert_close(copy.get_observation(2), task.get_observation(2))
    torch.testing.assert_close(*(t.get_reference_posterior_samples(2)[:100] for t in (copy, task)))


def test_only_two_references_are_labelled_approximate():
    names = ["hyperboloid", "ornstein_uhlenbeck", "twisted_prior", "lotka_volterra_mjp", "mrna"]
    assert [name for name in names if not get_task(name).reference_is_exact] == names[3:]


def test_two_choices_against_rejection_sampling():
    task = get_task("two_choices")
    exact = DEVELOPED["two_choices"].exact(task.get_observation(1), 400)
    assert_moments(task.get_reference_posterior_samples(1), exact.mean(0), exact.std(0), 380)
