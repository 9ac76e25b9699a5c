"""Priors with whole values."""

import math
import re

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as d

from problems import assert_moments
from sbi_semple import Population, SeMPLE, SeMPLEPosterior, infer, infer_population, plots
from sbi_semple.inputs import Prior
from sbi_semple.storage import describe_prior, rebuild_prior
from seeds import SEED

QUIET = {"seed": SEED, "show_progress_bars": False}


@pytest.mark.parametrize(
    ("source", "law"),
    [
        (d.Poisson(1e4), stats.poisson(1e4)),
        (d.Categorical(torch.ones(3)), stats.randint(0, 3)),
        (d.Bernoulli(logits=torch.tensor(0.0)), stats.bernoulli(0.5)),
        (d.Binomial(9, 0.3), stats.binom(9, 0.3)),
        (stats.geom(0.01), stats.geom(0.01)),
        (stats.randint(-3, 4), stats.randint(-3, 4)),
    ],
)
def test_a_cell_has_the_probability_of_its_value_also_from_a_file(source, law):
    for prior in (Prior(source), Prior(rebuild_prior(describe_prior(source)))):
        draws = prior.sample(4000)
        values = prior.rounded(draws).double()
        assert torch.equal(values, draws.round())
        assert_moments(values, law.mean(), law.std(), 1000)
        np.testing.assert_allclose(prior.log_prob(draws), law.logpmf(values[:, 0]), atol=0.02)
        assert prior.log_prob(torch.tensor([[law.support()[0] - 0.6]])) == -math.inf


LEVELS = torch.tensor([1.5, -1.0, 0.5, -0.2])


def test_a_category_beside_a_continuous_parameter():
    def simulator(theta):
        assert torch.equal(theta[:, 0], theta[:, 0].round())
        return torch.stack(
            [LEVELS[theta[:, 0].long()] + theta[:, 1], theta[:, 1]], 1
        ) + torch.randn_like(theta)

    prior, x_o = (
        {"kind": d.Categorical(torch.ones(4)), "shift": stats.norm()},
        torch.tensor([1.0, 0.2]),
    )
    infer(simulator, prior, x_o, 6000, **QUIET).save("file")
    posterior = SeMPLEPosterior.load("file")
    means, spread = torch.stack([LEVELS, 0 * LEVELS], 1), torch.tensor([[2.0, 1.0], [1.0, 2.0]])
    exact = d.MultivariateNormal(means, spread).log_prob(x_o).softmax(0)
    shares = posterior.sample((4000,))[:, 0].long().bincount() / 4000
    # The draws' error, and that of three weights fitted to a category's simulations.
    limit = 4 * (exact * (1 - exact) / 4000 + exact**2 * 3 / 1000).sqrt()
    assert ((shares - exact).abs() < limit).all()
    grid = torch.cartesian_prod(torch.arange(4.0), torch.linspace(-5, 5, 201))
    masses = posterior.log_prob(grid).exp().view(4, -1).sum(1) * 0.05
    assert ((masses - exact).abs() < limit).all()
    assert posterior.log_prob([0.5, 0.0]) == -math.inf
    assert posterior.map()[0, 0] in exact.topk(2).indices
    assert posterior.check().ok
    listed = {int(k): int(p) / 100 for k, p in re.findall(r"(\d) \((\d+)%", posterior.summary())}
    assert list(listed.values()) == sorted(listed.values(), reverse=True)
    assert ((torch.tensor([listed[k] for k in range(4)]) - exact).abs() < limit).all()
    assert posterior.to_arviz(40).posterior["kind"].dtype.kind == "i"
    assert set(plots.plot_rounds(posterior).axes[0].patches[0].xy[:, 0] % 1) == {0.5}


def test_a_lone_count_in_a_trainer():
    theta = torch.poisson(torch.full((4000, 1), 4.0))
    inference = SeMPLE(stats.poisson(4), **QUIET)
    inference.append_simulations(theta, theta + torch.randn_like(theta)).train()
    values = torch.arange(30.0)
    exact = (d.Poisson(4.0).log_prob(values) - (values - 6.3) ** 2 / 2).softmax(0)
    posterior, mean = inference.build_posterior(), exact @ values
    for draws in (posterior.sample((2000,), [6.3]), posterior.sample_batched((2000,), [[6.3]])):
        assert torch.equal(draws, draws.round())
        assert_moments(draws.flatten(), mean, (exact @ (values - mean) ** 2).sqrt(), 500)
    with pytest.raises(ValueError, match="fraction where the prior is discrete"):
        inference.append_simulations(theta + 0.5, theta)


def test_what_cannot_be_discrete_is_refused():
    with pytest.raises(ValueError, match="fixed sum"):
        SeMPLE(d.OneHotCategorical(torch.ones(3)))
    with pytest.raises(ValueError, match="not whole numbers"):
        SeMPLE(stats.rv_discrete(values=([0.5, 1.5], [0.5, 0.5]))())
    with pytest.raises(ValueError, match="published method needs continuous"):
        SeMPLE.published(
            stats.poisson(3), num_components=2, covariance="full", prune_threshold=0, inflation=1
        )
    with pytest.raises(ValueError, match="must be continuous"):
        infer_population(
            abs, Population(stats.norm(), stats.halfnorm(), stats.poisson(3)), [1, 2], 99
        )
