"""Experts that are smooth in θ: trends and additive curves."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import distributions as d

from problems import fitted
from sbi_semple.likelihood.experts.additive import Additive, _score
from sbi_semple.likelihood.experts.factor import MAX_LEAD, _without_spikes
from sbi_semple.likelihood.experts.model import Columns, augment
from sbi_semple.likelihood.experts.trend import fit_trend
from seeds import SEED


def columns(theta, y):
    return Columns(augment(theta), y.T.float().contiguous())


def law(theta):
    """Each parameter has one job: a mean, a scale or the correlation."""
    scale, rho = 0.3 + theta[:, 1].square(), 0.8 * theta[:, 2].sin()
    rows = [scale, 0 * scale, rho, (1 - rho**2).sqrt()]
    mean = torch.stack([theta[:, 0], (2 * theta[:, 3]).sin()], 1)
    return d.MultivariateNormal(mean, scale_tril=torch.stack(rows, 1).view(-1, 2, 2))


PRIOR = d.Uniform(-2 * torch.ones(4), 2 * torch.ones(4))


@given(st.integers(1, 4), st.integers(0, 10**6))
def test_the_additive_score_is_the_gradient_of_its_density(dim, seed):
    torch.manual_seed(SEED + seed)
    pairs, y = torch.tril_indices(dim, dim, -1), torch.randn(dim, 1).double()
    outputs = 0.5 * torch.randn(3 * dim + pairs.shape[1] + 1, 1).double()
    outputs[-1] -= 3
    nudges = 1e-5 * torch.eye(len(outputs)).double()[..., None]
    rises = [_score(y, pairs, outputs + h)[0] - _score(y, pairs, outputs - h)[0] for h in nudges]
    torch.testing.assert_close(
        _score(y, pairs, outputs)[1], torch.stack(rises) / 2e-5, atol=1e-5, rtol=1e-5
    )


def test_an_additive_expert_reaches_the_true_density():
    theta = PRIOR.sample((8000,))
    data = columns(theta, y := law(theta).sample())
    expert = Additive(data[:4000]).improve(data[:4000], 4)
    loss = law(theta).log_prob(y) - expert.log_prob(data.a, data.y)
    # Each of its some 60 weights costs 1 / 8,000 nats a row.
    assert 0 < loss[4000:].mean() < 0.03
    tracked = expert.log_prob(data.a[:, :50].clone().requires_grad_(), data.y[:, :50])
    torch.testing.assert_close(
        tracked.detach(), expert.log_prob(data.a, data.y)[:50], atol=2e-3, rtol=0
    )


def test_the_default_finds_the_additive_form_and_its_likelihood():
    theta = PRIOR.sample((3000,))
    posterior = fitted(theta, law(theta).sample(), PRIOR).build_posterior()
    assert "smooth expert" in posterior.summary()
    x = torch.tensor([0.5, -0.3])
    exact = law(theta).log_prob(x)
    near = exact > exact.max() - 3
    assert (posterior.log_likelihood(theta[near], x) - exact[near]).std() < 0.2


@pytest.mark.parametrize("bend", [0.0, 0.05])
def test_distant_simulations_sharpen_a_trend_and_a_kink_far_away_does_not_bias_it(bend):
    def mean(theta):
        return theta @ slopes + bend * theta.square().sum(1, keepdim=True).clamp(max=400)

    slopes, near, fresh = torch.randn(3, 10), torch.randn(150, 3), torch.randn(2000, 3)
    errors = []
    for theta in (near, torch.cat([near, 4 * torch.randn(400, 3), 40 * torch.randn(100, 3)])):
        torch.manual_seed(SEED + 1)
        data = columns(theta, mean(theta) + torch.randn(len(theta), 10))
        expansion, weights, residual = fit_trend(data, len(near))
        assert residual.std() == pytest.approx(1, abs=0.08)
        errors.append((weights @ expansion(augment(fresh)) - mean(fresh).T).square().mean())
    # A plane through the near rows alone has a squared error of 4 / 150.
    assert errors[1] < 0.7 * min(errors[0], 4 / 150)


@given(st.integers(3, 8), st.integers(0, 10**6))
def test_only_a_lone_spike_is_cut_from_an_average(count, seed):
    members = 3 * torch.randn(count, 50, generator=torch.Generator().manual_seed(SEED + seed))
    before, after = members.sort(0).values, _without_spikes(list(members), MAX_LEAD).sort(0).values
    assert torch.equal(before[:-1], after[:-1])
    assert torch.equal(after[-1], before[-1].minimum(before[-2] + MAX_LEAD))
