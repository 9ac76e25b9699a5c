"""Samplers for many parameters, and for populations, on targets that are known."""

import pytest
import torch
from scipy import stats
from torch import distributions as d
from torch.special import log_ndtr

from problems import assert_moments
from sbi_semple.inputs.population import Hierarchy, Population
from sbi_semple.inputs.priors import Prior
from sbi_semple.sampling.diagnostics import diagnose
from sbi_semple.sampling.hamiltonian import adapt, sample_adapted
from sbi_semple.sampling.hierarchy import PopulationChains


def draws_of(log_likelihood, dim):
    prior = Prior(d.Normal(torch.zeros(dim), 1.0))

    def log_target(theta):
        return prior.log_prob(theta) + log_likelihood(theta)

    adapted = adapt(log_target, prior, prior.space)
    return adapted, sample_adapted(log_target, adapted, 4000, lambda _: None, False)[0].flatten(
        0, 1
    )


def test_a_narrow_gaussian_in_fifty_dimensions_gets_an_independence_proposal():
    matrix = torch.randn(60, 50).double()
    adapted, draws = draws_of(lambda theta: -0.5 * (theta @ matrix.T - 1).square().sum(1), 50)
    covariance = (torch.eye(50) + matrix.T @ matrix).inverse()
    assert adapted.metric is None
    assert_moments(draws, covariance @ matrix.sum(0), covariance.diag().sqrt(), 3000)


def test_two_skewed_modes_in_thirty_dimensions_get_hamiltonian_chains():
    def log_likelihood(theta):
        return -8 * (theta[:, 0].abs() - 1.5).square() + log_ndtr(5 * theta[:, 1:]).sum(1)

    adapted, draws = draws_of(log_likelihood, 30)
    skewed = stats.skewnorm(5)
    assert adapted.metric is not None
    assert_moments(draws[:, 1:], skewed.mean(), skewed.std(), 1000)
    assert 0.2 < (draws[:, 0] > 0).double().mean() < 0.8


@pytest.mark.parametrize("noise", [0.01, 0.5, 5.0])
def test_population_chains_mix_whether_data_are_strong_or_weak(noise):
    count = 12
    y = (0.5 * torch.randn(count) + noise * torch.randn(count) + 0.3).double()
    prior = Hierarchy(Population(d.Normal(0.0, 1.0), d.HalfNormal(1.0), d.Normal(0.0, 0.5)))

    def likelihoods(theta):
        return -0.5 * ((theta.sum(2) - y[:, None]) / noise).square()

    chains = PopulationChains(
        likelihoods, prior, torch.randn(count, 32, 1).double(), torch.randn(32, 1).double() / 2
    )
    chains.warm_up(12)
    draws = torch.stack([chains.sweep() or chains.hyper for _ in range(200)], 1)
    assert diagnose(draws, 0).r_hat < 1.1

    # The mean and the shared shift enter only by their sum, whose prior variance is 1.25.
    total, sd = (
        torch.cartesian_prod(torch.linspace(-5, 5, 500), torch.linspace(0.003, 4, 500)).double().T
    )
    log_density = d.Normal(total[:, None], (sd[:, None] ** 2 + noise**2).sqrt()).log_prob(y).sum(1)
    weights, grid = (
        (log_density - total**2 / 2.5 - sd**2 / 2).softmax(0),
        torch.stack([total, sd], 1),
    )
    ours = torch.stack([draws[..., 0] + draws[..., 2], draws[..., 1]], 2).flatten(0, 1)
    assert_moments(ours, weights @ grid, (weights @ (grid - weights @ grid).square()).sqrt(), 800)
    assert float(draws[..., 2].std()) > 0.4
