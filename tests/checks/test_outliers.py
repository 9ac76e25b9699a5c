"""Gross errors: the finding that names them, and the posterior that leaves them out."""

import math
import pickle
import re

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from problems import PRIOR, assert_moments, fitted, trainer
from sbi_semple import Population, SeMPLEPosterior, compare, infer, infer_population
from sbi_semple.checks import screen, without_suspects
from sbi_semple.checks.outliers import _log_tail
from sbi_semple.study import remembered
from seeds import SEED

QUIET = {"batched": True, "show_progress_bars": False, "seed": SEED}
TRUTH = torch.tensor([[0.5, -0.5]])
PLACES = torch.linspace(0, 6, 120)


def noise(theta, *shape):
    return (0.3 * theta[:, 1]).exp().view(-1, *[1] * len(shape)) * torch.randn(len(theta), *shape)


def series(theta):
    return theta[:, :1] + 0.2 * noise(theta, 120).cumsum(1)


SIMULATORS = {
    "vector": lambda t: t[:, :1] * torch.arange(12) + 0.2 * noise(t, 12),
    "trials": lambda t: t[:, 0] + noise(t),
    "sample": lambda t: t[:, :1] + noise(t, 120),
    "series": series,
    "curve": lambda t: 20 * t[:, :1] * PLACES.sin() + noise(t, 120),
    "counts": lambda t: torch.poisson((t[:, :1] + 0 * PLACES).exp()),
    "image": lambda t: 9 * t[:, :1, None] * PLACES[::10].sin() + noise(t, 12, 12),
}
# Ten SDs of a value, given the others.
ERRORS = {"vector": 2.5, "series": 1.7, "counts": 14.0}


def observed(kind):
    return SIMULATORS[kind](TRUTH.repeat(120 if kind == "trials" else 1, 1))


def spoilt(kind, x):
    wrong = [7] if kind == "vector" else [7, 31, 58, 90]
    x.view(-1)[wrong] += ERRORS.get(kind, 10.0)
    return wrong


def screened(kind, x, scale=1.0, shift=0.0):
    with torch.random.fork_rng():
        torch.manual_seed(SEED)
        theta = TRUTH + 0.1 * torch.randn(1500, 2)
        inference = trainer().append_simulations(
            theta, SIMULATORS[kind](theta).double() * scale + shift
        )
        return screen(
            x.double().view(len(x), -1) * scale + shift,
            inference.engine.data(),
            torch.arange(1500),
            False,
        )


@pytest.mark.parametrize("kind", SIMULATORS)
def test_errors_are_found_and_clean_data_seldom_have_any(kind):
    assert sum(screened(kind, observed(kind)).level > 1 for _ in range(4)) <= 1
    wrong = spoilt(kind, x := observed(kind))
    suspects = screened(kind, x)
    found = set(suspects.mask.flatten().nonzero()[:, 0].tolist())
    assert suspects.level > 1
    assert set(wrong) <= found
    assert len(found) <= len(wrong) + 2


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(-9, 9), st.integers(0, 119), st.integers(1, 200))
def test_an_error_of_any_size_is_found_in_any_units(power, place, size):
    (x := observed("series").double())[0, place] -= 10.0**size
    suspects = screened("series", x, 10.0**power)
    assert suspects.chances[0, place] > 0.9
    assert suspects.mask.sum() <= 3
    assert ((suspects.chances >= 0) & (suspects.chances <= 1 + 1e-9)).all()


@pytest.mark.parametrize("law", [stats.expon(), stats.norm(), stats.t(5)])
def test_a_tail_is_followed_beyond_the_simulations_and_errs_on_the_safe_side(law):
    """One sample's far tail scatters by up to 1.9 nats, and the mean of fifty by 0.27."""
    samples = torch.tensor(law.rvs((50, 4000), random_state=SEED))
    sizes = torch.tensor(law.isf([1e-2, 1e-5]))
    near, far = torch.stack([_log_tail(simulated, sizes) for simulated in samples], 1)
    assert (near - math.log(1e-2)).abs().max() < 1
    assert math.log(1e-5) - 3.5 < far.mean()
    assert far.max() < math.log(2e-3)


def test_the_default_names_the_rows_and_has_no_outliers():
    wrong = spoilt("sample", x := observed("sample"))
    with pytest.warns(match="robust=True"):
        posterior = infer(SIMULATORS["sample"], PRIOR, x, 1000, **QUIET)
    (finding,) = (text for text in posterior.check().findings if "has outliers" in text)
    assert finding.kind == "model"
    assert set(wrong) <= set(map(int, re.findall(r"\d+", finding)))
    assert posterior.outliers is None
    assert remembered(posterior.engine).suspects[0, wrong].all()


def exact_moments(values):
    """Of the mean and the log spread behind independent values, on a grid."""
    grid = torch.cartesian_prod(torch.linspace(-1, 2, 200), torch.linspace(-3, 2, 200))
    terms = torch.distributions.Normal(grid[:, :1], (0.3 * grid[:, 1:]).exp()).log_prob(values)
    weights = (terms.sum(1) + PRIOR.log_prob(grid)).softmax(0)
    return weights @ grid, (weights @ (grid - weights @ grid).square()).sqrt()


@pytest.mark.parametrize("kind", ["trials", "sample"])
def test_a_robust_posterior_is_that_of_the_sound_values_and_survives_a_file(kind):
    wrong = spoilt(kind, x := observed(kind).flatten())
    posterior = infer(SIMULATORS[kind], PRIOR, x, 4000, robust=True, check=False, **QUIET)
    assert posterior.outliers.shape == x.shape
    assert (posterior.outliers[wrong] > 0.9).all()
    # 4,000 trials know the mean of 116 as well as some 30 independent draws do.
    assert_moments(posterior.sample((2000,)), *exact_moments(x[posterior.outliers < 0.5]), 30)
    assert not any("outliers" in text for text in posterior.check().findings)
    posterior.save("file")
    for copy in (SeMPLEPosterior.load("file"), pickle.loads(pickle.dumps(posterior))):
        assert torch.equal(copy.outliers, posterior.outliers)
        assert torch.equal(copy.log_likelihood(TRUTH), posterior.log_likelihood(TRUTH))


def test_a_trainer_screens_each_observation_and_a_trials_values_share_their_chance():
    def trial(theta):
        return theta + torch.randn_like(theta)

    theta = PRIOR.sample((3000,))
    posterior = fitted(theta, trial(theta), robust=True, check=False).build_posterior()
    (x := trial(TRUTH.repeat(40, 1)))[5, 1] = -999
    chances = posterior.set_default_x(x).outliers
    assert torch.equal(chances[:, 0], chances[:, 1])
    assert chances[5, 0] > 0.99
    kept = x[chances[:, 0] < 0.5]
    assert torch.allclose(posterior.log_likelihood(TRUTH), posterior.log_likelihood(TRUTH, kept))
    assert posterior.set_default_x(kept).outliers.max() < 0.5


def test_where_the_number_of_items_is_data_a_neighbour_stands_in_for_an_error():
    sizes = torch.randint(20, 40, (300,)).tolist()
    items = [torch.randn(size) for size in sizes]
    data = trainer().append_simulations(PRIOR.sample((300,)), items).engine.data()
    (x := data.x[:1].clone())[0, 4] = 50.0
    mask = screen(x, data, torch.arange(1, 300), False).mask
    mended = without_suspects(x, mask, data)
    assert mended[0, 4] == pytest.approx(float(x[0, [3, 5]].mean()))
    assert mended[0, -1] == sizes[0]


@pytest.mark.usefixtures("short_chains")
@pytest.mark.parametrize(("robust", "count"), [(False, 5), (False, 15), (True, 5)])
def test_a_population_names_or_leaves_out_an_individuals_error(robust, count):
    x = [0.3 * (k % 5) + torch.randn(12) for k in range(count)]
    x[3][4] = 60.0
    prior = Population({"level": stats.norm(0, 2)}, {"level": stats.halfnorm()})
    posterior = infer_population(
        lambda theta: theta[:, 0] + torch.randn(len(theta)),
        prior,
        x,
        1500,
        robust=robust,
        check=False,
        **QUIET,
    )
    assert any("4 of individual 3" in text for text in posterior.check().findings) != robust
    if robust:
        assert posterior.outliers[3][4] > 0.99
        assert posterior.sample((500,))["individual"][:, 3].mean() < 2.5


def test_compared_models_leave_out_the_same_values():
    models = {
        "narrow": (lambda theta: theta[:, 0] + torch.randn(len(theta)), {"mean": stats.norm()}),
        "wide": (lambda theta: theta[:, 0] + 3 * torch.randn(len(theta)), {"mean": stats.norm()}),
    }
    (x := torch.randn(60))[[3, 9]] = torch.tensor([12.0, -13.0])
    result = compare(models, x, 3000, robust=True, check=False, **QUIET)
    assert torch.equal(*(each.outliers for each in result.posteriors.values()))
    assert result.probabilities["narrow"] > 0.99
