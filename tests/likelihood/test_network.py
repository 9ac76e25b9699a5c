"""The network's compiled passes, against sums, differences and torch's own arithmetic."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
import torch

from sbi_semple.kernels import as_array
from sbi_semple.kernels.lanes import LANES
from sbi_semple.likelihood import Encoding, Network, Size, Training, paired_log_prob
from sbi_semple.likelihood.network.model import THETA_UNIT
from sbi_semple.likelihood.network.passes import advance

THETA = torch.tensor([[0.5, -1.0]])


def network_of(table, shape, **options):
    """One with random weights, which depends on everything that it is shown."""
    encoding = Encoding.fit(torch.randn(len(table), 2).double(), table.double(), shape, **options)
    network = Network.untrained(encoding, 2, Size(8 * encoding.ordered, 4, 3))
    return replace(network, weights=network.weights + 0.15 * torch.randn_like(network.weights))


def log_prob(network, table, theta=THETA):
    return paired_log_prob([network], theta.expand(len(table), -1), table.double())


def mixed(count=200, steps=5):
    """Steps of a label, a count and a positive number."""
    size = (count, steps)
    channels = [
        torch.randint(3, size),
        torch.poisson(torch.full(size, 20.0)),
        torch.randn(size).exp(),
    ]
    return torch.stack(channels, 2).flatten(1).double()


def test_the_probabilities_of_all_series_of_labels_add_up_to_one():
    every = torch.tensor(list(itertools.product(range(3), range(2), repeat=3)))
    network = network_of(every.repeat(3, 1), (3, 2))
    assert float(log_prob(network, every).exp().sum()) == pytest.approx(1, abs=1e-4)


def test_the_density_of_two_steps_integrates_to_one_through_its_warp():
    network = network_of(3 + 100 * torch.randn(1000, 2).cumsum(1).mul(0.5).exp(), (2, 1))
    assert network.encoding.warp.sign.any()
    edges = 100 + 30 * torch.linspace(-9, 9, 401).double().sinh()
    middles, widths = (edges[1:] + edges[:-1]) / 2, edges.diff()
    density = log_prob(network, torch.cartesian_prod(middles, middles)).exp().view(400, 400)
    assert float(widths @ density @ widths) == pytest.approx(1, abs=0.01)


def test_a_point_mass_and_a_density_share_one_total():
    values = torch.randn(2000, 1).exp() * (torch.rand(2000, 1) < 0.7)
    # The warp may magnify values next to zero by a factor of 10⁵.
    grid = 1e-9 * torch.linspace(-30, 40, 40_000, dtype=torch.float64).sinh()
    network = network_of(values, (1, 1), ordered=False)
    density, mass = (log_prob(network, at[:, None]).exp() for at in (grid, torch.zeros(1)))
    assert 0.05 < mass < 0.95
    assert float(torch.trapezoid(density, grid) + mass) == pytest.approx(1, abs=0.01)


def test_a_step_knows_its_past_and_nothing_of_its_future():
    table, later = mixed(), mixed()
    network = network_of(table, (5, 3))

    def terms(rows):
        return network.terms(THETA.expand(len(rows), -1), network.encode(rows)[:, None])

    changed = terms(torch.cat([table[:, :9], later[:, 9:]], 1))
    assert torch.equal(changed[:, :3], terms(table)[:, :3])
    # The first step is beyond the neighbours of the last, so only the state can carry it.
    assert (terms(torch.cat([later[:, :3], table[:, 3:]], 1))[:, 4] != terms(table)[:, 4]).all()


def test_values_past_a_rows_length_and_the_rows_beside_it_change_nothing():
    table = torch.cat([mixed(), torch.randint(6, (200, 1))], 1)
    network = network_of(table, (5, 3), varies=True)
    beyond = (torch.arange(15) >= 3 * table[:, -1:]).double()
    spoilt = table + torch.cat([7 * beyond, 0 * beyond[:, :1]], 1)
    alone = torch.cat([log_prob(network, row) for row in spoilt[:20].split(1)])
    torch.testing.assert_close(alone, log_prob(network, table)[:20], atol=1e-4, rtol=0)
    assert (log_prob(network, table)[table[:, -1] == 0] == 0).all()


def test_the_number_of_lanes_changes_no_value_and_no_gradient(monkeypatch):
    table = torch.cat([mixed(75), torch.randint(6, (75, 1))], 1)
    network, results = network_of(table, (5, 3), varies=True), []
    theta = torch.randn(75, 2).requires_grad_()
    for lanes in ((LANES,), (2, LANES)):
        monkeypatch.setattr("sbi_semple.likelihood.network.model.fastest_lanes", lambda n=lanes: n)
        values = log_prob(network, table, theta)
        results.append((values, *torch.autograd.grad(values.sum(), theta)))
    torch.testing.assert_close(*results, atol=1e-5, rtol=1e-6)


@pytest.mark.parametrize("ordered", [False, True])
def test_the_gradients_by_weights_and_parameters_are_those_of_the_log_probability(ordered):
    table, theta = mixed(), torch.randn(16, 2).requires_grad_()
    network = network_of(table, (5, 3), ordered=ordered)
    rows, architecture = network.encode(table[:16]), network.architecture
    gradient, pairs = np.zeros(network.num_parameters, np.float32), np.arange(16).repeat(2)
    advance(
        *(architecture.plan, as_array(network.weights[0]), architecture.work(8)),
        *(as_array(rows), as_array(THETA_UNIT * theta), pairs.reshape(16, 2)),
        *(np.zeros(3, np.int64), gradient),
    )

    def total(weights=network.weights, at=theta):
        return replace(network, weights=weights).log_prob(at[:, None], rows[:, None]).double().sum()

    (by_theta,) = torch.autograd.grad(total(), theta)
    with torch.no_grad():
        for _ in range(5):
            step, move = 1e-3 * torch.randn_like(network.weights), 1e-2 * torch.randn(16, 2)
            change = total(network.weights + step) - total(network.weights - step)
            assert change / 2 == pytest.approx(gradient @ step[0].numpy(), rel=0.02, abs=5e-4)
            change = total(at=theta + move) - total(at=theta - move)
            assert change / 2 == pytest.approx(float((by_theta * move).sum()), rel=0.02, abs=5e-4)


def test_a_network_is_the_same_in_other_units_of_the_parameters():
    table, shift, scale = mixed(), torch.tensor([0.7, -0.2]), torch.tensor([0.1, 3.0])
    network = network_of(table, (5, 3))
    moved = log_prob(network.rescaled(shift, scale), table, (THETA - shift) / scale)
    torch.testing.assert_close(moved, log_prob(network, table), atol=1e-3, rtol=1e-4)


def test_an_encoding_is_kept_only_for_data_of_its_size_and_labels():
    encoding, other = network_of(mixed(), (5, 3)).encoding, mixed()
    assert encoding.suits(other)
    assert not encoding.suits(other * torch.tensor([1, 5, 1]).repeat(5))
    assert not encoding.suits(other + torch.tensor([1, 0, 0]).repeat(5))


def test_training_learns_a_law_of_counts_despite_an_enormous_value():
    theta = torch.randn(2000, 2).double()
    law = torch.distributions.Poisson((2 + 0.4 * theta[:, :1]).exp().expand(-1, 20))
    table = law.sample()
    exact, table[0, 3] = law.log_prob(table)[1500:].sum(1), 1e30
    encoding = Encoding.fit(theta, table, (20, 1))
    training = Training(Network.untrained(encoding, 2, Size(8, 8, 4)), theta, table.__getitem__)
    training.improve(torch.arange(1500), 8)
    gaps = exact - paired_log_prob([training.network()], theta[1500:], table[1500:])
    # Averaging over cells costs 1 / (24 λ) nats a value, and 1,000 weights 0.3 nats a simulation.
    assert -3 * gaps.std() / math.sqrt(500) < gaps.mean() < 0.6
