"""A linear-Gaussian model with exact answers, and comparisons with error bounds."""

import math
from importlib.metadata import version

import pytest
import torch
from torch.distributions import MultivariateNormal

current_sbi = pytest.mark.skipif(version("sbi").startswith("0.21"), reason="not in sbi 0.21")

PRIOR = MultivariateNormal(torch.zeros(2), torch.eye(2))
MAP = torch.tensor([[1.0, 0.5], [-0.3, 1.0], [0.4, 0.4]])
NOISE = 0.5
X_O = torch.tensor([0.8, -0.4, 0.3])
PUBLISHED = {"num_components": 2, "covariance": "full", "prune_threshold": 0.01, "inflation": 1.2}


def simulate(theta):
    return theta @ MAP.T + NOISE * torch.randn(len(theta), 3)


def exact_posterior(x=X_O):
    trials = x.reshape(-1, 3)
    covariance = torch.inverse(torch.eye(2) + len(trials) * MAP.T @ MAP / NOISE**2)
    return MultivariateNormal(covariance @ MAP.T @ trials.sum(0) / NOISE**2, covariance)


def exact_log_evidence(x=X_O):
    covariance = MAP @ MAP.T + NOISE**2 * torch.eye(3)
    return float(MultivariateNormal(torch.zeros(3), covariance).log_prob(x))


def trainer(prior=PRIOR, published=False, **options):
    from sbi_semple import SeMPLE  # A worker that needs only `simulate` is spared sbi's import.

    options = {"show_progress_bars": False} | options
    return SeMPLE.published(prior, **PUBLISHED | options) if published else SeMPLE(prior, **options)


def fitted(theta, x, prior=PRIOR, **options):
    inference = trainer(prior, **options)
    inference.append_simulations(theta, x).train()
    return inference


def simulations(count=4000):
    theta = PRIOR.sample((count,))
    return theta, simulate(theta)


def run_rounds(inference, prior, simulator, x_o, num_rounds=2, size=2000):
    proposal = prior
    for _ in range(num_rounds):
        theta = proposal.sample((size,))
        inference.append_simulations(theta, simulator(theta), proposal=proposal).train()
        proposal = inference.build_posterior().set_default_x(x_o)
    return proposal


def assert_moments(samples, mean, sd, effective_size):
    """Means and SDs agree within four standard errors of a sample of this effective size."""
    error = 4 / math.sqrt(effective_size)
    assert ((samples.mean(0) - mean) / sd).abs().max() < error
    assert (samples.std(0) / sd - 1).abs().max() < error


def assert_posterior(samples, exact, num_simulations=4000):
    """The error adds that of the draws to that of a regression on about five terms."""
    assert_moments(samples, exact.mean, exact.stddev, 1 / (1 / len(samples) + 5 / num_simulations))


def grid_moments(log_density, low, high):
    """The mean and SD of a one-dimensional density."""
    grid = torch.linspace(low, high, 20_001, dtype=torch.float64)[1:-1]
    weights = log_density(grid).softmax(0)
    mean = weights @ grid
    return mean, (weights @ (grid - mean).square()).sqrt()
