import math

import pytest
import torch
from scipy.stats import truncnorm
from torch.distributions import Exponential, Normal, Uniform

import sbi_semple.sampling.metropolis as metropolis
from problems import assert_moments
from sbi_semple.gllim.mixture import Mixture
from sbi_semple.inputs.priors import Prior
from sbi_semple.sampling.adaptive import sample_chains
from sbi_semple.sampling.diagnostics import diagnose, ess_and_r_hat
from sbi_semple.sampling.hamiltonian import adapt
from sbi_semple.sampling.metropolis import NoSupportError, independence_mh


def mixture(weights, means, sds):
    means = torch.tensor(means).double()
    tril = torch.tensor(sds).double()[:, None, None] * torch.eye(means.shape[1])
    return Mixture(torch.tensor(weights).double().log(), means, tril)


def test_recovers_a_known_target_from_a_mismatched_proposal(monkeypatch):
    monkeypatch.setattr(metropolis, "BATCH_PROPOSALS", 7_001)
    target, proposal = mixture([1.0], [[1.0, -1.0]], [0.7]), mixture([1.0], [[0.0, 0.0]], [1.3])
    chain = independence_mh(target.log_prob, proposal, 30_000, burn_in=100, thin=2)
    report = diagnose(chain.draws[None], chain.acceptance_rate)
    assert chain.draws.shape == (30_000, 2)
    assert 0.1 < report.acceptance_rate < 0.4
    assert_moments(chain.draws, target.means[0], 0.7, report.ess)


def test_a_perfect_proposal_is_always_accepted():
    target = mixture([0.3, 0.7], [[0.0], [5.0]], [1.0, 0.5])
    assert independence_mh(target.log_prob, target, 500).acceptance_rate == 1


def test_a_chain_continues_from_its_start_and_can_be_stuck():
    target, proposal = mixture([1.0], [[9.0]], [0.01]), mixture([1.0], [[0.0]], [1.0])
    chain = independence_mh(target.log_prob, proposal, 500, torch.tensor([9.0]).double())
    assert (chain.draws == 9).all()
    assert diagnose(chain.draws[None], chain.acceptance_rate).stuck


def test_draws_stay_in_the_support_and_an_empty_one_raises():
    proposal, outside = mixture([1.0], [[0.0]], [1.0]), torch.tensor([-1.0]).double()
    half = Prior(Exponential(1.0)).log_prob
    assert independence_mh(half, proposal, 2000, outside).draws.min() >= 0
    with pytest.raises(NoSupportError):
        independence_mh(Prior(Uniform(50.0, 51.0)).log_prob, proposal, 10)


def test_ess_and_r_hat_of_an_autoregression():
    steps = [torch.randn(4, 1)]
    for _ in range(10_000):
        steps.append(0.8 * steps[-1] + 0.6 * torch.randn(4, 1))
    chains = torch.stack(steps, 1)
    ess, r_hat = ess_and_r_hat(chains)
    assert ess == pytest.approx(40_000 * 0.2 / 1.8, rel=0.15)
    assert r_hat < 1.01
    assert ess_and_r_hat(chains + torch.arange(4)[:, None, None])[1] > 1.3


def adapted_draws(prior, log_likelihood, count=4000):
    prior = Prior(prior)

    def target(theta):
        return prior.log_prob(theta) + log_likelihood(theta)

    chains, acceptance_rate = sample_chains(target, adapt(target, prior, prior.space), count)
    report = diagnose(chains, acceptance_rate)
    assert report.distinct_share > 0.95
    assert report.ess > 0.5 * count
    return chains.flatten(0, 1), report.ess


@pytest.mark.parametrize("dim", [2, 20])
def test_modes_keep_their_weights(dim):
    centres = [[offset] + [0.0] * (dim - 1) for offset in (-2.0, 0.0, 2.0)]
    target = mixture([0.1, 0.3, 0.6], centres, [0.2, 0.2, 0.2])
    draws, ess = adapted_draws(Uniform(-3 * torch.ones(dim), 3), target.log_prob)
    shares = (draws[:, 0] / 2 + 1).round().long().bincount() / len(draws)
    assert (shares - torch.tensor([0.1, 0.3, 0.6])).abs().max() < 4 * math.sqrt(0.25 / ess)


def test_twenty_parameters_pressed_against_the_edge():
    draws, ess = adapted_draws(
        Uniform(torch.zeros(20), 1), lambda t: Normal(1.1, 0.1).log_prob(t).sum(1)
    )
    exact = truncnorm(-11, -1, 1.1, 0.1)
    assert draws.max() < 1
    assert_moments(draws, exact.mean(), exact.std(), ess / 2)  # The skew widens an SD's error.
