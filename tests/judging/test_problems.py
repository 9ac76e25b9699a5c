"""The likelihoods behind the references, against other ways to compute them."""

import itertools
import math
from dataclasses import replace

import pytest
import torch
from torch import distributions as d

from problems import assert_moments
from scoreboard import references
from scoreboard.problems import REGISTRY, hidden, real
from scoreboard.problems.filters import HiddenChain

PROBLEMS = {name: entry.problem for name, entry in REGISTRY.items()}
CHAINS = [name for name, p in PROBLEMS.items() if isinstance(getattr(p, "model", 0), HiddenChain)]


def test_half_of_the_real_data_and_of_the_hidden_states_are_held_back():
    assert len(real.HELD_BACK) == len(real.DEVELOPED) >= 6
    assert len(hidden.HELD_BACK) == len(hidden.DEVELOPED) >= 4


def test_the_forward_algorithm_is_the_sum_over_all_paths():
    chain = replace(PROBLEMS["three_levels"].model, length=5)
    x, (mobility, step, noise) = torch.randn(1, 5), (0.2, 1.5, 0.8)
    paths = torch.tensor(list(itertools.product(range(3), repeat=5)))
    moves = torch.where(paths.diff() == 0, 1 - mobility, mobility / 2).prod(1)
    weights = torch.tensor([0.25, 0.5, 0.25])[paths[:, 0]] * moves
    exact = weights @ d.Normal(step * paths, noise).log_prob(x).sum(1).exp()
    found = chain(torch.tensor([[mobility, step, noise]])).log_prob(x)
    assert float(found) == pytest.approx(math.log(exact), abs=1e-4)


@pytest.mark.parametrize(
    "name", ["stochastic_volatility", "bird_counts", "repeated_counts", "reported_cases"]
)
def test_more_states_would_change_no_likelihood_in_the_posterior(name):
    chain, (x_o, _, draws) = PROBLEMS[name].model, references.load(name)
    whole = chain.states[0] == 0
    more = torch.arange(2.0 * len(chain.states)) if whole else torch.linspace(-7, 7, 141)
    ours, finer = (each(draws[:40]).log_prob(x_o) for each in (chain, replace(chain, states=more)))
    assert (ours - finer).abs().max() < 0.01


@pytest.mark.parametrize("name", CHAINS)
def test_a_chains_simulator_and_likelihood_agree(name):
    """The likelihood's slope has mean zero on the simulator's own data."""
    chain, truth = replace(PROBLEMS[name].model, length=5, units=1), PROBLEMS[name].truth
    theta = torch.tensor([truth])
    steps = 0.02 * theta * torch.cat([torch.eye(len(truth)), -torch.eye(len(truth))])
    # Each of these batches is read as the units of one simulation.
    batches = chain(theta.expand(8_000, -1)).sample().split(200)
    up, down = torch.stack([chain(theta + steps).log_prob(x) for x in batches]).chunk(2, 1)
    assert ((up - down).mean(0) / (up - down).std(0)).abs().max() < 4.5 / len(batches) ** 0.5


def gaussian(name, theta):
    """Each Kalman filter's model as one Gaussian vector."""
    steps = torch.arange(references.observation(name)[0].shape[1]).double()
    lags, unit = (steps[:, None] - steps).abs(), torch.eye(len(steps))
    if name == "stochastic_cycle":
        return 0, theta[1] ** lags * (math.tau * lags / theta[0]).cos() + theta[2] ** 2 * unit
    if name == "nile_flow":
        return 1000, 200**2 + theta[0] ** 2 * steps[:, None].minimum(steps) + theta[1] ** 2 * unit
    seen, noise = torch.tensor([1, theta[1]]), torch.tensor(theta[2:]).square().diag()
    return 0, torch.kron(theta[0] ** lags, seen.outer(seen)) + torch.kron(unit, noise)


@pytest.mark.parametrize(
    ("name", "theta"),
    [
        ("stochastic_cycle", [9.0, 0.8, 0.6]),
        ("nile_flow", [40.0, 120.0]),
        ("two_sensors", [0.7, -1.1, 0.5, 0.9]),
    ],
)
def test_the_kalman_filter_gives_the_joint_gaussians_density(name, theta):
    x_o, (mean, covariance) = references.observation(name)[0], gaussian(name, theta)
    x = x_o.flatten().double()
    exact = d.MultivariateNormal(mean + 0 * x, covariance).log_prob(x)
    found = PROBLEMS[name].log_likelihood(torch.tensor([theta]), x_o, None)
    assert float(found) == pytest.approx(float(exact), abs=0.01)


def test_the_autoregression_has_the_likelihood_that_statsmodels_gives():
    from statsmodels.tsa.arima.model import ARIMA

    x_o = references.observation("lake_huron")[0]
    exact = ARIMA(x_o[0].double().numpy(), order=(2, 0, 0)).loglike([579, 0.8 * 1.25, -0.25, 0.49])
    found = PROBLEMS["lake_huron"].log_likelihood(torch.tensor([[579, 0.7, 0.8, -0.25]]), x_o, None)
    assert float(found) == pytest.approx(exact, abs=0.01)


def test_a_reference_is_the_closed_form_posterior():
    """Under a flat prior on its log, each spray's rate has a gamma posterior."""
    counts, sprays = references.observation("insect_sprays")
    totals = torch.stack([counts[sprays == k].sum() for k in range(1, 7)])
    draws = PROBLEMS["insect_sprays"].exact(counts, 2_000, sprays)
    assert_moments(draws.exp(), totals / 12, totals.sqrt() / 12, 2_000)
