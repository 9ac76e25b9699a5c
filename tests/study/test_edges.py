"""Priors and data at the edges of what is usual, against exact answers."""

import datetime
import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

from problems import assert_moments, grid_moments
from sbi_semple import (
    Comparison,
    Population,
    SeMPLE,
    SeMPLEPosterior,
    SeMPLEWarning,
    compare,
    infer,
    infer_population,
    plots,
)
from seeds import SEED

pytestmark = pytest.mark.filterwarnings("ignore::sbi_semple.SeMPLEWarning")
QUIET = {"seed": SEED, "num_rounds": 2, "show_progress_bars": False}


def noisy(theta):
    return np.random.normal(np.asarray(theta, float), 0.5)


def reloaded(posterior, **options):
    posterior.save("file")
    return SeMPLEPosterior.load("file", **options)


def assert_on_grid(draws, log_density, low, high, size=150):
    exact = grid_moments(lambda grid: torch.tensor(log_density(grid.numpy())), low, high)
    assert_moments(draws.flatten(), *exact, size)


def test_a_fixed_parameter_reaches_the_simulator_and_the_file():
    def simulator(theta):
        assert (theta[:, 0] == 4).all()
        return noisy(theta[:, :1] * theta[:, 1:])

    posterior = infer(simulator, {"gain": 4, "a": stats.norm()}, [2.0], 800, batched=True, **QUIET)
    draws = reloaded(posterior).sample((2000,))
    assert (draws[:, 0] == 4).all()
    assert_moments(draws[:, 1], 32 / 65, 65**-0.5, 150)


def test_a_population_may_fix_its_sd_and_a_shared_parameter():
    def simulator(theta):
        return theta[:, :1] + theta[:, 1:] * torch.randn(len(theta), 1)

    prior = Population({"a": stats.norm()}, {"a": 1.0}, {"noise": 1.0})
    result = infer_population(
        simulator,
        prior,
        [[1.0], [2.0], [0.0], [3.0]],
        1500,
        check=False,
        **QUIET | {"num_rounds": 1},
    )
    assert_moments(result.sample((2000,))["mean"], 1.0, 3**-0.5, 150)


@pytest.mark.parametrize("prior", [{}, [0.0, 1.0], {"a": 1.0}, {"a": math.nan, "b": stats.norm()}])
def test_a_prior_of_nothing_but_numbers_is_refused(prior):
    with pytest.raises((TypeError, ValueError), match="empty|not a prior|fixed"):
        SeMPLE(prior)


@pytest.mark.parametrize(
    ("prior", "seen", "ends"),
    [
        (stats.truncnorm(-1e30, 1), 0.8, (-4, 1)),
        (stats.truncexpon(1e200), 0.3, (0, 5)),
        (stats.vonmises(kappa=1, loc=180, scale=180 / math.pi), 250.0, (240, 260)),
        (stats.gamma(0.01, scale=100), 4.0, (1, 8)),
    ],
    ids=["far below", "far above", "degrees", "vague"],
)
def test_unusual_priors_give_their_posterior_also_from_a_file(prior, seen, ends):
    draws = reloaded(infer(noisy, prior, [seen], 2000, seed=SEED, check=False)).sample((2000,))
    assert_on_grid(draws, lambda a: prior.logpdf(a) + stats.norm.logpdf(seen, a, 0.5), *ends)


@pytest.mark.parametrize("prior", [stats.hypergeom(30, 12, 9), stats.betabinom(8, 2, 3.5)])
def test_a_prior_with_counts_for_arguments_loads(prior):
    inference = SeMPLE(prior)
    inference.save("file")
    assert torch.equal(SeMPLE.load("file").engine.prior.probes, inference.engine.prior.probes)


def test_a_settled_discrete_parameter_beside_a_continuous_one():
    def simulator(theta):
        return noisy(theta * torch.tensor([30, 1]))

    posterior = infer(simulator, [stats.randint(0, 3), stats.norm()], [30.0, 1.0], 1500, **QUIET)
    draws = posterior.sample((2000,))
    assert (draws[:, 0] == 1).all()
    assert_moments(draws[:, 1], 0.8, 0.2**0.5, 150)
    assert math.isfinite(posterior.check().levels["lost information"])


@pytest.mark.parametrize("x_o", [[0.0], np.zeros((20, 2)), np.zeros((12, 1))], ids=np.shape)
def test_outcomes_that_never_vary_leave_the_prior(x_o):
    def simulator(theta):
        return np.zeros((len(theta), np.shape(x_o)[-1]))

    posterior = infer(simulator, stats.norm(), x_o, 600, batched=True, **QUIET)
    assert_moments(posterior.sample((2000,)), 0.0, 1.0, 300)
    assert "the same in every simulation" in posterior.check().findings[0]
    posterior.save_report("page.html")


@pytest.mark.parametrize(
    "seen",
    [
        {"wait": np.array([90, 120], "timedelta64[s]")},
        pd.DataFrame({"wait": pd.to_timedelta([1.5, 2], unit="min")}),
        {"wait": [datetime.timedelta(seconds=90), datetime.timedelta(minutes=2)]},
    ],
    ids=["NumPy", "pandas", "Python"],
)
def test_durations_are_compared_in_one_unit(seen):
    def simulator(theta):
        return {"wait": (60_000 * noisy(theta)[:, 0]).astype("timedelta64[ms]")}

    posterior = reloaded(infer(simulator, stats.norm(), seen, 1200, checkpoint="run", **QUIET))
    assert "counted in timedelta64[ms]" in posterior.summary()
    for draws in (posterior.sample((2000,)), posterior.sample((2000,), seen)):
        assert_moments(draws, 14 / 9, 1 / 3, 150)
    with pytest.warns(SeMPLEWarning, match="plain numbers"):
        posterior.sample((1,), {"wait": [90_000.0]})


def answering(theta):
    """A size, and a delay that exists only after a response, whose chance is Φ(a)."""
    a = np.asarray(theta, float)[:, 0]
    delay = np.where(np.random.normal(a) > 0, np.random.normal(a), np.nan)
    return {"size": np.random.normal(a, 2), "delay": delay}


def log_answers(a, sizes, delays):
    a, delays = a[:, None], np.array(delays)
    timed = stats.norm.logcdf(a) + stats.norm.logpdf(delays, a)
    terms = stats.norm.logpdf(sizes, a, 2) + np.where(np.isnan(delays), stats.norm.logsf(a), timed)
    return terms.sum(1) - a[:, 0] ** 2 / 2


@pytest.mark.parametrize("delays", [[math.nan], [math.nan, 0.5, math.nan], [1.0, 0.5, math.nan]])
def test_an_undefined_feature_counts(delays):
    seen = {"size": [1.0, 0.0, 2.0][: len(delays)], "delay": delays}
    posterior = infer(answering, stats.norm(), seen, 8000, allow_missing=True, **QUIET)
    assert "Undefined" in (posterior := reloaded(posterior)).summary()
    assert_on_grid(posterior.sample((2000,)), lambda a: log_answers(a, *seen.values()), -5, 5)
    assert posterior.check().ok
    posterior.save_report("page.html")
    assert plots.plot_predictive(posterior, answering).axes


def test_a_batch_has_undefined_complete_and_useless_observations():
    theta, inference = torch.randn(4000, 1), SeMPLE(stats.norm(), allow_missing=True, seed=SEED)
    np.random.seed(0)
    inference.append_simulations(theta, answering(theta)).train()
    x = [[1.0, math.nan], [math.inf, 0.0], [1.0, 0.5], [math.nan, math.nan]]
    with pytest.warns(SeMPLEWarning, match=r"row\(s\) 1, 3 cannot be used"):
        draws = inference.build_posterior().sample_batched((2000,), x)
    assert draws[:, [1, 3]].isnan().all()
    for row in (0, 2):
        assert_on_grid(draws[:, row], lambda a, own=x[row]: log_answers(a, *zip(own)), -5, 5)


def test_summaries_see_every_item_of_any_length():
    def simulator(theta):
        return np.random.rand(np.random.poisson(theta.item())) if np.random.rand() > 0.05 else None

    def counts(batch):
        return [[len(items)] for items in batch]

    prior, options = stats.uniform(1, 200), {"summary_fn": counts}
    posterior = infer(simulator, prior, np.random.rand(6), 3000, batched=False, **options, **QUIET)
    assert posterior.engine.simulations().x.nan_to_num().max() > 150
    draws = reloaded(posterior, **options).sample((2000,))
    assert_on_grid(draws, lambda rate: stats.poisson.logpmf(6, rate), 1, 40)


@pytest.mark.parametrize(
    "simulator",
    [
        lambda theta: noisy([theta[0] + theta[1], theta[1], 0]),
        lambda theta: torch.cat([theta, theta[:, :1]], 1) + torch.randn(len(theta), 3),
    ],
    ids=["vector", "batch"],
)
def test_a_few_predictions_take_any_simulator(simulator):
    posterior = infer(simulator, [stats.norm()] * 2, [1.0, 0.0, 0.5], 400, **QUIET)
    assert plots.plot_predictive(posterior, simulator, 10).axes


def test_models_without_a_free_parameter_are_compared():
    models = {
        "zero": (lambda theta: np.random.normal(0, 0.5, 1), {}),
        "one": (noisy, {"a": 1}),
        "any": (noisy, {"a": stats.norm()}),
    }
    compare(models, [0.7], 4500, **QUIET).save("file")
    result, exact = Comparison.load("file"), stats.norm([0, 1, 0], [0.5, 0.5, 1.25**0.5]).pdf(0.7)
    assert list(result.probabilities.values()) == pytest.approx(exact / exact.sum(), abs=0.06)
    assert list(result.posteriors) == ["any"]
    assert result.plot().axes


def rarely(shift, chance):
    def simulator(theta):
        return np.c_[noisy(theta)[:, 0] * 0.2 + shift, np.random.rand(len(theta)) < chance]

    return simulator, stats.norm()


def test_a_level_that_a_model_seldom_gives_costs_it_only_so_much():
    seen = np.c_[np.random.default_rng(0).normal(2, 0.1, 20), np.arange(20) == 3]
    # The second model must put a 10 SD from its prior to reach these data: 50 nats against 8.
    models = {"seldom": rarely(2, 1e-5), "often": rarely(0, 0.05)}
    result = compare(models, seen, 3000, batched=True, **QUIET)
    assert result.probabilities["seldom"] > 0.99
    assert any("merely rare" in text for text in result.check().findings)
    with pytest.raises(ValueError, match="No model can give"):
        compare({"a": rarely(2, 0), "b": rarely(2, 0)}, seen, 1000, batched=True, **QUIET)


def test_the_summary_names_a_column_that_was_ignored():
    seen = pd.DataFrame({"y": [0.1, 0.4], "wind": [3, 4], "dose": [1, 2]})
    posterior = infer(
        lambda theta, _: {"y": noisy(theta)[:, 0]}, stats.norm(), seen, 300, conditions=["dose"]
    )
    for words in ("Outcomes: 'y'", "Conditions: 'dose'", "simulated: 'wind'", "2 independent"):
        assert words in posterior.summary()


def test_a_session_that_comes_back_sorted_is_put_in_the_order_of_its_conditions():
    def simulator(theta, known):
        table = pd.DataFrame({name: np.asarray(column) for name, column in known.items()})
        slopes = table["time"] * np.where(table["side"] == "left", -1, 1)
        return table.assign(y=noisy(float(theta[0]) * slopes)).sort_values(["side", "time"])

    time, side = np.array([0.7, 0.1, 0.7, 0.3]), ["right", "right", "left", "left"]
    seen = pd.DataFrame({"time": time, "side": side, "y": time * [1, 1, -1, -1]})
    options = {"conditions": ["time", "side"], "structure": "session", "batched": False}
    draws = infer(simulator, stats.norm(), seen, 800, check=False, **options, **QUIET).sample(
        (2000,)
    )
    precision = 1 + 4 * time @ time
    assert_moments(draws, 1 - 1 / precision, precision**-0.5, 100)


def test_trials_that_come_back_sorted_are_refused():
    def simulator(theta, known):
        table = pd.DataFrame({"dose": np.asarray(known["dose"]), "y": noisy(theta)[:, 0]})
        return table.sort_values("dose", ignore_index=True)

    seen = {"dose": [3.0, 1.0, 2.0], "y": [0.0, 0.0, 0.0]}
    with pytest.raises(ValueError, match="another order"):
        infer(simulator, stats.norm(), seen, 400, conditions=["dose"], batched=True, **QUIET)


def test_a_session_whose_simulations_all_lack_the_same_rows():
    doses = torch.tensor([1.0, 0, 0, 0, 1, 0, 0, 0])

    def measured(theta, dosed):
        return (theta + 0.3 * torch.randn(len(theta), 8)).masked_fill(dosed > 0, math.nan)

    x_o, options = measured(torch.ones(1, 1), doses)[0], {"structure": "session", "batched": True}
    posterior = infer(
        measured, stats.norm(), x_o, 2_000, conditions=doses, allow_missing=True, **options | QUIET
    )
    variance = 1 / (1 + 6 / 0.3**2)
    assert_moments(posterior.sample((1_000,)), variance * x_o.nansum() / 0.3**2, variance**0.5, 100)
