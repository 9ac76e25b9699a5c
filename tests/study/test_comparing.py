"""`compare`, against evidences in closed form."""

import pickle

import numpy as np
import pytest
import torch
from scipy import stats

from sbi_semple import Comparison, SeMPLEWarning, compare
from sbi_semple.checks import classified
from seeds import SEED

QUIET = {"seed": SEED, "show_progress_bars": False}
X_O = [1.2, 0.1]


def pair(theta):
    return theta[:, :1] + torch.randn(len(theta), 2)


def apart(theta):
    return theta + torch.randn_like(theta)


MODELS = {"one": (pair, stats.norm()), "two": (apart, [stats.norm()] * 2)}
EVIDENCES = np.array(
    [stats.multivariate_normal(cov=np.eye(2) + c).pdf(X_O) for c in (1, np.eye(2))]
)


def assert_exact(result, evidences):
    exact = np.array(evidences) / sum(evidences)
    gaps = abs(np.array(list(result.probabilities.values())) - exact)
    assert (gaps <= 4 * np.array(list(result.errors.values()))).all()
    assert max(result.errors.values()) < 0.1


def test_it_is_exact_weighs_saves_plots_and_keeps_to_its_budget():
    rows = []
    counted = {
        name: (lambda theta, model=model: rows.append(len(theta)) or model(theta), prior)
        for name, (model, prior) in MODELS.items()
    }
    options = {"prior": {"two": 3, "one": 1}, "checkpoint": "study", **QUIET}
    result = compare(counted, X_O, 4000, **options)
    assert_exact(result, EVIDENCES * [1, 3])
    assert result.check().ok
    assert sum(rows) == 4000
    assert compare(counted, X_O, 4000, **options).probabilities == result.probabilities
    assert sum(rows) == 4000
    with pytest.raises(ValueError, match="differs in models"):
        compare(dict(reversed(counted.items())), X_O, 4000, **options)
    result.save("file")
    for copy in (Comparison.load("file"), pickle.loads(pickle.dumps(result))):
        assert copy.summary() == result.summary()
        assert copy.posteriors["two"].sample((3,)).shape == (3, 2)
        assert [part.get_suptitle() for part in copy.plot().subfigs[1:]] == ["one", "two"]


def test_samples_with_one_mean_are_told_apart():
    """Each model's parameter needs only the sample's mean, which says nothing of the model."""
    x_o, levels = np.random.default_rng(0).normal(0, 1.12, 30), np.linspace(-3, 3, 601)[:, None]
    models = {
        str(sd): (
            lambda theta, sd=sd: theta + sd * torch.randn(len(theta), 30),
            stats.uniform(-3, 6),
        )
        for sd in (0.8, 1.05)
    }
    exact = [stats.norm(levels, sd).pdf(x_o).prod(1).sum() for sd in (0.8, 1.05)]
    assert_exact(compare(models, x_o, 12_000, **QUIET), exact)


def test_the_classifier_keeps_exact_odds_between_models_of_different_levels():
    """The narrow model's own data have an evidence that is higher by eight nats."""
    sds, labels = torch.tensor([0.8, 1.05]), torch.arange(2).repeat_interleave(4000)
    x = torch.cat([sds[labels, None] * torch.randn(8000, 30), torch.full((1, 30), 0.91)])
    evidences = torch.distributions.Normal(0, sds).log_prob(x[..., None]).sum(1)
    logits, root = classified(evidences, x[:, :0], labels, comparable=True)
    error = float(root.diff().norm())
    assert error < 0.07
    assert float(logits.diff()) == pytest.approx(float(evidences[-1].diff()), abs=4 * error)


def test_trials_with_named_conditions():
    table = {
        "dose": np.array([-1.0, 0.0, 1.0] * 2),
        "y": np.array([-0.9, 0.4, 0.3, 0.2, -0.5, 1.4]),
    }
    models = {
        str(k): (
            lambda t, known, k=k: {"y": t[:, 0] * known["dose"] ** k + torch.randn(len(t))},
            stats.norm(),
        )
        for k in (1, 2)
    }
    spreads = [np.eye(6) + np.outer(*[table["dose"] ** k] * 2) for k in (1, 2)]
    exact = [stats.multivariate_normal(cov=spread).pdf(table["y"]) for spread in spreads]
    assert_exact(compare(models, table, 6000, conditions=["dose"], **QUIET), exact)


def test_a_model_that_cannot_give_the_data_gets_zero():
    failing = (lambda theta: torch.full((len(theta), 2), torch.nan), stats.norm())
    stuck = (lambda theta: pair(theta) * torch.tensor([1, 0]), stats.norm())
    with pytest.warns(SeMPLEWarning, match="'failing' gets probability zero"):
        result = compare({"failing": failing, **MODELS, "stuck": stuck}, X_O, 4000, **QUIET)
    assert_exact(result, [0, *EVIDENCES, 0])
    assert list(result.posteriors) == ["one", "two"]
    with pytest.raises(ValueError, match="No model can give"):
        compare({"a": failing, "b": failing}, X_O, 1000, **QUIET)


@pytest.mark.parametrize(
    "other",
    [
        lambda t: t.expand(-1, 3) + torch.randn(len(t), 3),
        lambda t: dict(zip("ab", pair(t).T, strict=True)),
    ],
)
def test_unlike_outputs_are_refused_at_once(other):
    with pytest.raises(ValueError, match="'one' has the shape.*'other' has the shape") as error:
        compare({"one": MODELS["one"], "other": (other, stats.norm())}, X_O, 4000, **QUIET)
    assert sum(len(theta) for theta, _ in error.value.simulations) < 30


def test_the_check_names_wrong_models_and_vague_priors():
    with pytest.warns(SeMPLEWarning, match="No model gives data like these"):
        compare(MODELS, [9.0, -9.0], 2000, **QUIET)
    vague = {"one": MODELS["one"], "two": (apart, {"a": stats.norm(), "b": stats.norm(0, 2000)})}
    with pytest.warns(SeMPLEWarning, match="that of b in 'two'"):
        assert "prior" in [
            f.kind for f in compare(vague, [2.0, -2.0], 4000, **QUIET).check().findings
        ]


def test_the_check_says_when_the_budget_is_too_small():
    x_o = np.random.default_rng(0).normal(size=(2000, 1))
    models = dict.fromkeys("ab", (lambda theta: theta + torch.randn_like(theta), stats.norm()))
    with pytest.warns(SeMPLEWarning, match="have not settled"):
        compare(models, x_o, 800, num_rounds=2, **QUIET)
