"""Recovery and calibration: the statistics on exact posteriors, and the whole on small studies."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from joblib import parallel_config
from scipy import stats
from torch.distributions import Normal

from sbi_semple import Population, SeMPLEWarning, infer, validate, validation
from sbi_semple.checks import learning, rank_band, rank_verdicts, ranks_of, unidentified
from seeds import SEED

QUICK = {"seed": SEED, "show_progress_bars": False, "num_rounds": 1, "effort": "quick"}
A = {"a": stats.norm()}


def noisy(theta):
    return theta + 0.5 * torch.randn_like(theta)


def failed_tests(z):
    heights = torch.tensor(stats.chi2(z.shape[1]).sf(z.square().sum(1)))
    verdicts = rank_verdicts(torch.special.ndtr(z), heights, "abc")
    return {each.label for each in verdicts if each.level > 1}


def test_exact_ranks_fail_once_in_a_hundred_and_stay_in_their_band():
    assert sum(bool(failed_tests(torch.randn(100, 3))) for _ in range(500)) <= 5 + 4 * 5**0.5
    points, band = rank_band(100)
    curves = (np.random.rand(2000, 100, 1) <= points).mean(1) - points
    assert (abs(curves) <= band + 1e-9).all(1).mean() == pytest.approx(0.95, abs=0.025)


@pytest.mark.parametrize(
    ("shift", "scale", "label"),
    [(0.7, 1, "bias"), (0, 1.7, "overconfidence"), (0, 0.5, "underconfidence")],
)
def test_each_fault_fails_its_test(shift, scale, label):
    assert label in failed_tests(shift + scale * torch.randn(100, 3))


def test_ties_of_a_discrete_parameter_get_uniform_ranks():
    draws = torch.bernoulli(torch.full((200, 3000), 0.8))
    assert stats.kstest(ranks_of(draws[0], draws[1:]), "uniform").pvalue > 1e-4


def test_a_parameter_without_effect_and_a_pair_of_which_only_the_sum_counts_are_named():
    effects = torch.tensor([[1.0, 0, 0, 0], [0, 1, 1, 0]]) / 0.2
    root = torch.linalg.cholesky(torch.inverse(torch.eye(4) + effects.T @ effects))
    means = torch.randn(30, 4) @ torch.linalg.cholesky(1.001 * torch.eye(4) - root @ root.T).T
    before = torch.randn(4000, 4)
    runs = [learning(mean + torch.randn(1000, 4) @ root.T, before) for mean in means]
    found = unidentified(*map(torch.stack, zip(*runs, strict=True)), "abcd")
    assert list(found) == ["b", "c", "d"]
    assert "trade-off" in found["b"]
    assert "too little effect" in found["d"]


def test_a_sound_study_passes_and_has_the_exact_width():
    """Even exact posteriors fail once in a hundred, and so twice running once in 10,000."""
    prior = A | {"<idle>": stats.norm(), "fixed": 2.0}
    for seed in (SEED, SEED + 1):
        options = QUICK | {"num_datasets": 25, "seed": seed}
        with warnings.catch_warnings(record=True, action="always") as caught:
            result = validate(lambda t: noisy(t[:, :1]), prior, [0.0], 500, **options)
        if result.check().ok:
            break
    assert result.check().ok
    assert not [each for each in caught if issubclass(each.category, SeMPLEWarning)]
    assert {own.shape for own in (result.truths, result.means, result.sds, result.ranks)} == {
        (25, 3)
    }
    assert float(result.sds[:, 0].mean()) == pytest.approx(0.2**0.5, rel=0.06)
    scores = ((result.truths - result.means) / result.sds)[:, :2]
    assert (torch.special.ndtr(scores) - result.ranks[:, :2]).abs().mean() < 0.03
    assert list(result.unidentified) == ["<idle>"]
    assert "cannot identify <idle>" in result.summary()
    assert [axis.get_xlabel() for axis in result.plot().axes] == ["truth"] * 2 + [
        "rank of the truth"
    ] * 2
    result.save_report("page.html")
    assert "cannot identify &lt;idle&gt;" in Path("page.html").read_text(encoding="utf-8")


def test_a_study_that_takes_shared_noise_for_independent_fails_as_too_narrow():
    def shared(theta):
        return theta + 0.5 * torch.randn_like(theta) + 0.1 * torch.randn(len(theta), 9)

    options = {"num_components": 1, "covariance": "diagonal", "reduce_x": False, **QUICK}
    with pytest.warns(SeMPLEWarning, match="too narrow"):
        result = validate(shared, A, torch.zeros(9), 300, num_datasets=25, **options)
    assert result.check().levels["overconfidence"] > 1


@pytest.fixture
def observations(monkeypatch):
    """What each call of `infer` got."""
    seen = []

    def spying(simulator, prior, x_o, **options):
        seen.append(x_o)
        return infer(simulator, prior, x_o, **options)

    monkeypatch.setattr(validation, "infer", spying)
    return seen


def test_data_sets_have_the_observed_conditions_and_gaps_and_none_has_failed(observations):
    def simulator(theta, known):
        y = theta[:, 0] * known["dose"] + 0.01 * torch.randn(len(theta))
        return {"y": y.masked_fill(theta[:, 0] < 0, np.nan)}

    table = pd.DataFrame({"dose": [1.0, 2, 5], "y": [0.3, np.nan, 1.5]})
    options = {"conditions": ["dose"], "allow_missing": True, "check": False, **QUICK}
    result = validate(simulator, A, table, 300, num_datasets=3, **options)
    assert (result.truths > 0).all()
    values = torch.stack([x.values.flatten() for x in observations]).float()
    expected = result.truths * torch.tensor([1, np.nan, 5])
    torch.testing.assert_close(values, expected, atol=0.05, rtol=0, equal_nan=True)


def test_a_stated_noise_is_in_the_data_and_its_parameters_are_recovered_too(observations):
    noise = {
        "noise": lambda level, phi: Normal(level, phi),
        "noise_prior": {"sd": stats.lognorm(1)},
    }
    result = validate(
        lambda t: t.expand(-1, 200), A, torch.zeros(200), 40, num_datasets=2, **noise, **QUICK
    )
    spreads = torch.stack([x.values.std() for x in observations]).float()
    for estimate in (spreads, result.means[:, 1]):
        torch.testing.assert_close(estimate, result.truths[:, 1], atol=0, rtol=4 / 400**0.5)


def test_a_checkpoint_resumes_and_grows_and_workers_change_nothing(monkeypatch, observations):
    def run(count, budget=100, **options):
        return validate(noisy, A, [0.0], budget, num_datasets=count, check=False, **QUICK | options)

    whole, figures = run(3), validation._figures
    with parallel_config("threading"):
        assert torch.equal(run(3, num_workers=2).ranks, whole.ranks)
    observations.clear()
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012

        def interrupted(*arguments):
            if len(observations) > 1:
                raise KeyboardInterrupt
            return figures(*arguments)

        patch.setattr(validation, "_figures", interrupted)
        run(3, checkpoint="folder")
    assert list(Path("folder/dataset-1").glob("round-0-batch-*"))
    assert torch.equal(run(4, checkpoint="folder").ranks[:3], whole.ranks)
    assert len(observations) == 2 + 3
    with pytest.raises(ValueError, match="differs in num_simulations"):
        run(4, 200, checkpoint="folder")
    with pytest.raises(ValueError, match="differs in its kind"):
        infer(noisy, A, [0.0], 100, checkpoint="folder")


def test_a_data_set_on_which_inference_fails_is_a_finding(monkeypatch):
    calls = iter(range(3))

    def failing(*arguments, **options):
        if next(calls) == 1:
            raise ValueError("A rare level.")
        return infer(*arguments, **options)

    monkeypatch.setattr(validation, "infer", failing)
    with pytest.warns(SeMPLEWarning, match="failed on 1 of 3 data sets.*A rare level"):
        result = validate(noisy, A, [0.0], 100, num_datasets=3, **QUICK)
    assert result.means.isnan()[:, 0].tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"num_datasets": 1}, "num_datasets"),
        ({"num_simulations": 5}, "need at least"),
        ({"x_o": np.zeros((2, 3))}, "x_o has shape"),
        ({"efort": "quick"}, "Did you mean 'effort'"),
        ({"prior": Population(stats.norm(), stats.halfnorm())}, "no Population"),
        ({"simulator": lambda t: t * np.nan}, "failed"),
    ],
)
def test_mistakes_are_named_before_any_inference(change, words, observations):
    arguments = {"simulator": noisy, "prior": A, "x_o": [0.0], "num_simulations": 100} | change
    with pytest.raises((ValueError, TypeError), match=words):
        validate(**arguments, show_progress_bars=False)
    assert not observations
