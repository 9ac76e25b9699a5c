"""Predictions against closed forms. Given the draws, what a simulator adds is known exactly."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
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
    simulate,
    simulations,
)
from sbi_semple import (
    Comparison,
    Population,
    SeMPLEPosterior,
    SeMPLEWarning,
    compare,
    infer,
    infer_population,
)
from sbi_semple.inputs import Design, new_design
from sbi_semple.study import simulated
from seeds import SEED

QUIET = {"seed": SEED, "show_progress_bars": False}
ONCE = QUIET | {"num_rounds": 1, "check": False}
A = {"a": stats.norm()}


def assert_standard(residuals):
    values = torch.as_tensor(residuals).flatten()
    assert_moments(values, 0.0, 1.0, len(values))


@pytest.fixture(scope="module")
def posterior():
    return infer(lambda theta: simulate(theta), PRIOR, X_O, 4000, **QUIET)


def test_predictions_have_the_exact_predictive_law_and_belong_to_their_draws(posterior):
    theta, x = posterior.predict(4000)
    exact = exact_posterior()
    covariance = MAP @ exact.covariance_matrix @ MAP.T + NOISE**2 * torch.eye(3)
    assert_posterior(theta, exact)
    assert_posterior(x, MultivariateNormal(MAP @ exact.mean, covariance))
    assert_standard((x - theta @ MAP.T) / NOISE)


@pytest.mark.parametrize("count", [1, 2, 50])
@pytest.mark.parametrize(
    "derive",
    [
        lambda t: t[:, 0] * t[:, 1],
        lambda t: t[0] * t[1],
        lambda t: float(t.astype(float).prod()),
    ],
)
def test_another_simulator_may_take_batches_or_single_arrays(posterior, derive, count):
    theta, product = posterior.predict(count, simulator=derive)
    torch.testing.assert_close(product.float(), theta.prod(1))


def test_names_words_and_lengths_come_back_as_the_simulator_gave_them(posterior):
    def named(theta):
        return {"sign": "up" if theta[0] > 1 else "down", "path": theta[0] * torch.arange(3)}

    theta, x = posterior.predict(60, simulator=named)
    assert list(x["sign"]) == ["up" if value > 1 else "down" for value in theta[:, 0]]
    torch.testing.assert_close(x["path"], theta[:, :1] * torch.arange(3))
    theta, x = posterior.predict(60, simulator=lambda t: np.ones(1 + int(5 * abs(t[0]))))
    assert list(map(len, x)) == (1 + (5 * theta[:, 0].abs()).long()).tolist()


def test_a_seed_fixes_them_whatever_came_before(posterior):
    first = posterior.predict(20, seed=3)
    posterior.sample((10,))
    assert all(map(torch.equal, first, posterior.predict(20, seed=3)))
    assert not torch.equal(posterior.predict(20)[1], posterior.predict(20)[1])


def test_failures_stay_beside_their_draws_and_warn(posterior):
    with pytest.warns(SeMPLEWarning, match="failed"):
        theta, x = posterior.predict(200, simulator=lambda t: (t[:, 0] - 0.7).sqrt())
    assert torch.equal(x.isnan(), theta[:, 0] < 0.7)
    with pytest.raises(ValueError, match="Every simulation"):
        posterior.predict(20, simulator=lambda t: t * np.nan)


def test_a_posterior_from_a_lambda_pickles_and_saves_without_it(posterior):
    posterior.save("file")
    for copy in (pickle.loads(pickle.dumps(posterior)), SeMPLEPosterior.load("file")):
        with pytest.raises(ValueError, match="Pass simulator="):
            copy.predict(5)
        theta, x = copy.predict(500, simulator=simulate)
        assert_standard((x - theta @ MAP.T) / NOISE)


def test_mistakes_are_named(posterior):
    with pytest.raises(ValueError, match="num_draws"):
        posterior.predict(0)
    with pytest.raises(TypeError, match="callable"):
        posterior.predict(5, simulator="model.R")
    with pytest.raises(ValueError, match="had no conditions"):
        posterior.predict(5, conditions=[1.0])
    with pytest.raises(ValueError, match="no observation"):
        fitted(*simulations(300)).build_posterior().predict(5, simulator=simulate)


def test_trials_are_predicted_at_observed_and_at_new_conditions():
    gains = {"low": 1.0, "high": 2.0, "new": -3.0}

    def level(theta, known):
        return np.asarray(theta) * np.asarray(known["dose"]) * [gains[k] for k in known["kind"]]

    def simulator(theta, known):
        return {"y": level(theta[:, 0], known) + np.random.normal(size=len(theta))}

    table = pd.DataFrame({"dose": [1, 2, 3], "kind": ["low", "high", "low"], "y": [1, 3.5, 2]})
    result = infer(simulator, A, table, 2000, conditions=["dose", "kind"], batched=True, **ONCE)
    other = pd.DataFrame({"note": ["", ""], "kind": ["new", "high"], "dose": [0.5, 9.0]})
    for conditions, known in ((None, table), (other, other)):
        theta, x = result.predict(1000, conditions=conditions)
        assert_standard(x["y"].numpy() - level(theta, known))
    assert_moments(theta, 21 / 27, 27**-0.5, 200)  # Three trials on 2,000 simulations.
    assert result.predict(7, simulator=lambda t, power=2: t[:, 0] ** power)[1].shape == (7,)


@given(st.lists(st.integers(-5, 5), min_size=1), st.lists(st.floats(-1e6, 1e6), min_size=1))
def test_new_conditions_are_never_rounded_to_the_type_of_the_old(old, new):
    design = new_design(new, Design.read(old).layout)
    assert design.coding.decode(design.labelled.values.numpy(), None).tolist() == new


def test_a_session_is_predicted_whole_and_at_any_length():
    def walk(theta, pushes):
        return theta * pushes.cumsum(0) + torch.randn(len(pushes))

    result = infer(
        walk,
        A,
        torch.arange(6.0),
        300,
        conditions=torch.ones(6),
        structure="session",
        batched=False,
        **ONCE,
    )
    for pushes in (None, torch.tensor([2.0, -1, 4] * 3)):
        theta, x = result.predict(300, conditions=pushes)
        assert_standard(x - theta * (torch.ones(6) if pushes is None else pushes).cumsum(0))


def test_a_stated_noise_lies_on_the_data_and_their_forecast_but_on_no_derived_quantity():
    days, ahead = torch.arange(1.0, 7), torch.arange(7.0, 10)
    noise = {
        "noise": lambda level, phi: Normal(level, phi),
        "noise_prior": {"sd": stats.halfnorm()},
    }

    def line(theta, days):
        return theta * days

    result = infer(line, A, days + torch.randn(6) / 2, 60, conditions=days, **noise, **QUIET)
    result.save("file")
    loaded = SeMPLEPosterior.load("file", noise=noise["noise"])
    for own, simulator in ((result, None), (loaded, line)):
        for conditions, at in ((None, days), (ahead, ahead)):
            theta, x = own.predict(500, simulator=simulator, conditions=conditions)
            assert_standard((x - theta[:, :1] * at) / theta[:, 1:])
    theta, x = result.predict(20, simulator=lambda t: 10 * t)
    torch.testing.assert_close(x, 10 * theta[:, :1])
    assert result.get_simulations()[0].shape[1] == 1
    errors = torch.full((6,), 0.5)
    known = infer(line, A, days, 40, conditions=days, noise=lambda m: Normal(m, errors), **QUIET)
    with pytest.raises(ValueError, match="does not fit these conditions"):
        known.predict(5, conditions=ahead)


def test_a_value_that_the_solver_leaves_out_takes_no_other_with_it():
    gappy = torch.tensor([1.0, np.nan, 2.0])
    result = infer(
        lambda t: t * gappy,
        A,
        gappy,
        40,
        noise=lambda m: Normal(m, 1.0),
        allow_missing=True,
        **QUIET,
    )
    theta, x = result.predict(200)
    assert x[:, 1].isnan().all()
    assert_standard((x - theta * gappy)[:, ::2])
    shown = simulated(result.engine, lambda t: t * gappy, 200, True).simulated
    assert shown.isnan().tolist() == [[False, True, False]] * 198  # Two were trial calls.


def test_a_population_predicts_its_own_individuals_or_new_ones(short_chains):
    def simulator(theta, known):
        return {"y": theta[:, 0] + theta[:, 1] * known["dose"] + torch.randn(len(theta))}

    table = pd.DataFrame({"who": list("aabbb"), "dose": [1.0, 2, 0, 3, 4], "y": [1, 2, -1, 0, 1.0]})
    prior = Population({"level": stats.norm()}, {"level": stats.uniform(0.5, 1)}, A)
    options = {"individual": "who", "conditions": ["dose"], **ONCE}
    result = infer_population(simulator, prior, table, 500, **options)
    doses = torch.tensor([[1, 2, np.nan], [0, 3, 4]])
    theta, x = result.predict(400)
    residuals = x["y"] - theta["individual"] - theta["shared"][..., None] * doses
    assert torch.equal(x["y"].isnan(), doses.isnan().expand(400, 2, 3))
    assert_standard(residuals[:, ~doses.isnan()])
    theta, x = result.predict(400, new_individuals=3, conditions={"dose": [10.0]})
    assert_standard((theta["individual"][..., 0] - theta["mean"]) / theta["sd"])
    assert_standard(x["y"] - theta["individual"] - 10 * theta["shared"][..., None])
    assert result.get_simulations()[0].shape[1] == 2


def test_a_comparison_predicts_from_each_model_by_its_probability():
    def free(theta):
        return theta + torch.randn_like(theta)

    def null(theta):
        return torch.randn(len(theta), 1)

    result = compare({"free": (free, A), "null": (null, {})}, [1.2], 2000, batched=True, **ONCE)
    result.save("file")
    for own, simulator in ((result, None), (Comparison.load("file"), {"free": free, "null": null})):
        theta, x = own.predict(1000, simulator=simulator)
        assert list(theta) == ["model", "a"]
        assert np.array_equal(theta["model"] == "null", theta["a"].isnan())
        assert abs((theta["model"] == "free").sum() - 1000 * result.probabilities["free"]) <= 1
        assert_standard(x[:, 0] - theta["a"].nan_to_num())
    with pytest.raises(ValueError, match="a simulator for each"):
        result.predict(5, simulator={"free": free})
