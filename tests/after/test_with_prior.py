"""Another prior on the same simulations, against closed forms and grids."""

import pickle
import warnings

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import MultivariateNormal, Normal

from problems import (
    MAP,
    NOISE,
    PRIOR,
    X_O,
    assert_moments,
    assert_posterior,
    exact_posterior,
    fitted,
    grid_moments,
    simulate,
)
from sbi_semple import SeMPLEPosterior, SeMPLEWarning, infer
from seeds import SEED

QUIET = {"seed": SEED, "show_progress_bars": False}


def noisy(theta):
    return theta + 0.5 * torch.randn_like(theta)


@pytest.fixture(scope="module")
def posterior():
    return infer(lambda theta: simulate(theta), PRIOR, X_O, 4000, **QUIET)


@pytest.mark.parametrize(("centre", "sd"), [([0.3, -0.2], 0.3), ([0.0, 0.0], 2.0)])
def test_it_gives_the_exact_posterior_and_leaves_the_first_alone(posterior, centre, sd):
    centre = torch.tensor(centre)
    with warnings.catch_warnings(action="error", category=SeMPLEWarning):
        other = posterior.with_prior(Normal(centre, sd))
    covariance = torch.inverse(torch.eye(2) / sd**2 + MAP.T @ MAP / NOISE**2)
    exact = MultivariateNormal(covariance @ (centre / sd**2 + MAP.T @ X_O / NOISE**2), covariance)
    other.save("file")
    for each in (other, SeMPLEPosterior.load("file"), pickle.loads(pickle.dumps(other))):
        assert_posterior(each.sample((4000,)), exact)
    assert_posterior(other.predict(4000)[0], exact)
    assert_posterior(posterior.sample((4000,)), exact_posterior())
    assert all(map(torch.equal, other.get_simulations(), posterior.get_simulations()))


def test_a_prior_that_pulls_it_beyond_the_simulations_warns_also_when_loaded(posterior):
    with pytest.warns(SeMPLEWarning, match="beyond the simulations"):
        far = posterior.with_prior(Normal(torch.tensor([6.0, 0.0]), 0.2))
    far.save("file")
    assert "coverage" in [finding.kind for finding in SeMPLEPosterior.load("file").check().findings]


@pytest.mark.parametrize(
    ("simulator", "x_o", "wider", "words"),
    [
        (noisy, 2.0, stats.uniform(0, 2.5), "reaches beyond"),
        (
            lambda t: t.square() + 0.1 * torch.randn_like(t),
            1.0,
            stats.uniform(-2, 4),
            "further mode",
        ),
    ],
)
def test_a_wider_support_warns_of_a_cut_or_of_a_mode_that_was_never_seen(
    simulator, x_o, wider, words
):
    with pytest.warns(SeMPLEWarning, match=words):
        infer(simulator, stats.uniform(0, 2), [x_o], 1000, **QUIET).with_prior(wider)
    theta = 2 * torch.rand(1000, 1)
    trained = fitted(theta, simulator(theta), stats.uniform(0, 2))
    assert words in str(trained.build_posterior(prior=wider).check([x_o]))


def test_a_dict_changes_some_priors_and_a_gap_is_refitted_beyond_the_new_support():
    prior = {"a": stats.norm(), "b": stats.norm()}
    first = infer(noisy, prior, [0.8, -1.0], 4000, allow_missing=True, num_rounds=1, **QUIET)
    law = stats.beta(0.5, 0.5, scale=1.5)
    draws = first.with_prior({"a": law}).sample((4000,), [0.8, np.nan])
    assert_moments(draws[:, 1], 0.0, 1.0, 500)
    exact = law.rvs(200_000, random_state=0)
    exact = torch.tensor(
        exact[np.random.default_rng(0).random(200_000) < np.exp(-2 * (exact - 0.8) ** 2)]
    )
    assert_moments(draws[:, 0], exact.mean(), exact.std(), 500)


def test_under_a_stated_noise_either_prior_may_change():
    y = torch.tensor([0.9, 1.4, 0.3, 1.1])
    noise = {"noise": lambda level, phi: Normal(level, phi), "noise_prior": stats.uniform(0.2, 1)}
    first = infer(lambda t: t.expand(-1, 4), stats.norm(), y, 40, **noise, **QUIET)
    for low, changed in ((0.2, {}), (0.7, {"noise_prior": stats.uniform(0.7, 0.5)})):
        sds = torch.linspace(low, 1.2, 200)[:, None, None]

        def log_density(a, sds=sds):
            return Normal(a[:, None], sds).log_prob(y).sum(2).logsumexp(0)

        draws = first.with_prior(stats.uniform(0, 0.8), **changed).sample((4000,))
        assert_moments(draws[:, 0], *grid_moments(log_density, 0, 0.8), 2000)
        assert low <= draws[:, 1].min() < low + 0.1


def test_a_prior_over_other_parameters_is_refused(posterior):
    with pytest.raises(ValueError, match="over 2 parameters"):
        posterior.with_prior(stats.norm())
    with pytest.raises(ValueError, match="discrete"):
        posterior.with_prior([stats.norm(), stats.poisson(2)])
    with pytest.raises(ValueError, match="none was stated"):
        posterior.with_prior(PRIOR, noise_prior=stats.halfnorm())


def test_the_simulations_are_those_that_were_made():
    made = {}

    def simulator(theta):
        x = simulate(theta)
        made.update(zip(map(tuple, x.tolist()), theta.tolist(), strict=True))
        return x

    theta, x, first = infer(simulator, PRIOR, X_O, 1000, **QUIET).get_simulations()
    assert 950 < len(theta) <= 1000
    assert [made[tuple(row)] for row in x.tolist()] == theta.tolist()
    assert_moments(theta[first[:, 0]], 0.0, 1.0, int(first.sum()))
