"""The tests from outside the fit, the round that feeds them, and the fit near the data."""

import math

import pytest
import torch
from sbi.utils import BoxUniform

import sbi_semple.study.posterior as posteriors
from problems import PRIOR, X_O, assert_moments, exact_posterior, fitted, simulate, simulations
from sbi_semple import SeMPLEPosterior, infer
from sbi_semple.checks import Finding, Report, Verdict
from sbi_semple.checks.opinion import forest_verdict
from sbi_semple.checks.spread import spread_verdicts
from sbi_semple.inputs import Threshold
from seeds import SEED

QUIET = {"batched": True, "show_progress_bars": False, "seed": SEED}


def counted(calls):
    def simulator(theta):
        calls.append(len(theta))
        return simulate(theta)

    return simulator


def test_a_study_keeps_some_of_its_budget_for_a_test_and_says_so():
    posterior = infer(counted(calls := []), PRIOR, X_O, 1000, **QUIET)
    state, report = posterior.engine.state, posterior.check()
    assert sum(calls) == 1000
    assert report.num_fresh == 40
    assert torch.equal(*state.fresh.theta.chunk(2))
    assert not torch.isin(state.fresh.x, posterior.engine.simulations().x).all(1).any()
    assert "40 new simulations" in report.scope
    assert "could still be off" in report.scope
    assert "weaker" in posterior.check(X_O + 0.1).scope
    posterior.save("file")
    assert SeMPLEPosterior.load("file").check().levels == report.levels


def test_stated_rounds_keep_nothing_back():
    assert infer(simulate, PRIOR, X_O, 600, num_rounds=2, **QUIET).check().num_fresh == 0


def test_a_larger_budget_fits_the_tested_simulations_and_is_tested_again():
    calls = []
    for budget in (500, 1000, 1000):
        posterior = infer(counted(calls), PRIOR, X_O, budget, checkpoint="study", **QUIET)
        assert sum(calls) == budget
    assert posterior.check().num_fresh == 40
    assert len(posterior.engine.simulations().x) > 940


@pytest.mark.parametrize(("second", "mended"), [(0.2, True), (0.9, False)])
def test_a_faulted_fit_is_made_anew_and_replaced_only_by_a_clear_pass(monkeypatch, second, mended):
    levels = iter([1.5, second])

    def examine(*_):
        return Report.of([], [Verdict("bias", next(levels), Finding("Biased.", "bias"))], {})

    monkeypatch.setattr(posteriors, "examine", examine)
    posterior = infer(simulate, PRIOR, X_O, 500, **QUIET)
    assert posterior.check().ok == mended
    assert (len(posterior.engine.simulations().x) > 480) == mended
    assert next(levels, None) is None


@pytest.mark.parametrize(("width", "doubted"), [(1, False), (6, True)])
def test_predictions_that_spread_too_far_show_a_posterior_that_is_too_wide(width, doubted):
    exact = exact_posterior()
    theta = exact.mean + width * (exact.sample((50,)) - exact.mean)
    (verdict,) = spread_verdicts(simulate(theta.repeat(2, 1)), torch.ones(100, dtype=torch.bool))
    assert (verdict.level > 1) == doubted


@pytest.mark.parametrize(("shift", "doubted"), [(0, False), (5, True)])
def test_the_forest_disagrees_with_a_posterior_in_the_wrong_place(shift, doubted):
    data, exact = fitted(*simulations(600)).engine.data(), exact_posterior()
    draws = exact.sample((500,)) + shift * exact.stddev * torch.tensor([0, 1])
    verdict = forest_verdict(data, X_O[None].double(), draws.double(), ["a", "b"])
    assert (verdict.level > 1) == doubted
    assert " b near " in verdict.finding or not doubted


def test_an_amount_that_collapses_is_as_far_as_one_that_explodes():
    one = torch.ones(1, dtype=torch.float64)
    threshold = Threshold(torch.arange(1), 1e4 * one, one, amounts=one.bool())
    low, high = threshold.distances(torch.tensor([[1e2], [1e6]]).double()).tolist()
    assert low == pytest.approx(high, abs=0.02)


def test_simulations_that_die_out_count_by_their_probability_alone():
    """The chance of surviving is `θ₁`, and a survivor's values scatter around `θ₀`."""

    def simulator(theta):
        values = 100 * (theta[:, :1] + 0.1 * torch.randn(len(theta), 6)).exp()
        return torch.where(
            torch.rand(len(theta), 1) < theta[:, 1:], values, torch.rand_like(values)
        )

    prior = BoxUniform(torch.tensor([-1.0, 0.0]), torch.ones(2))
    posterior = infer(simulator, prior, [100.0] * 6, 3000, check=False, **QUIET)
    data = posterior.engine.simulations()
    assert not data.valid[data.x[:, 0] < 1].any()
    mean, sd = torch.tensor([0, 2 / 3]), torch.tensor([0.1 / math.sqrt(6), math.sqrt(1 / 18)])
    assert_moments(posterior.sample((2000,)), mean, sd, 150)
