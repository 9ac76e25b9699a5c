"""One battery for every kind of learned summary, and the choice between kinds."""

import math

import pytest
import torch
from scipy.special import chdtri
from torch import distributions as d
from torch.nn.functional import pad

from problems import assert_moments, fitted
from sbi_semple import SeMPLE, SeMPLEPosterior, SeMPLEWarning
from sbi_semple.inputs.seeds import seeded
from sbi_semple.models import MODELS
from sbi_semple.summaries.kinds import KINDS, Axes, order_matters
from sbi_semple.summaries.learned import SummaryFit, whitened
from sbi_semple.summaries.pooling import fit_pilot
from sbi_semple.summaries.repeats import find_repeats
from seeds import SEED

PRIOR = d.Uniform(torch.tensor([-0.8, 0.5]), torch.tensor([0.8, 2.0]))


def autoregression(theta, length=80, channels=1):
    x = theta[:, 1, None, None] * torch.randn(len(theta), length, channels)
    for t in range(1, length):
        x[:, t] += theta[:, :1] * x[:, t - 1]
    return x


def independent(theta, length=80, channels=1):
    return theta[:, :1, None] + theta[:, 1:2, None] * torch.randn(len(theta), length, channels)


SIMULATORS = {"series": autoregression, "sample": independent}


def learn(kind, theta, x):
    rows = torch.arange(len(x))
    with seeded(SEED + 1):
        return SummaryFit(
            kind, Axes.of(x.shape[1:], True), theta.double(), x.double().flatten(1), rows, rows
        ).learn()


@pytest.fixture(params=list(KINDS))
def kind(request):
    return request.param


@pytest.mark.parametrize("channels", [1, 2, 5])
def test_summaries_tell_theta_in_any_units_and_batches(kind, channels):
    theta = PRIOR.sample((800,))
    x = SIMULATORS[kind](theta, channels=channels).double()
    learned, held_out = learn(kind, theta, x)
    design = pad(held_out, (1, 0), value=1.0)
    residual = theta - design @ torch.linalg.lstsq(design, theta.double()).solution
    assert (residual.std(0) < 0.4 * theta.std(0)).all()
    together, apart = learned(x[:9].flatten(1)), [learned(row.flatten(1)) for row in x[:9].split(1)]
    torch.testing.assert_close(together, torch.cat(apart), atol=2e-3, rtol=0)
    rescaled = learn(kind, theta, 1e6 + 1e-3 * x)[1]
    torch.testing.assert_close(rescaled[:, :2].abs(), held_out[:, :2].abs(), atol=0.05, rtol=0)


def test_a_rows_own_parameters_do_not_leak_into_its_summary(kind):
    theta = torch.cat([PRIOR.sample((300,)), torch.randn(300, 1)], 1)
    held_out = learn(kind, theta, SIMULATORS[kind](theta))[1]
    design = pad(held_out, (1, 0), value=1.0)
    unrelated = theta[:, 2:].double()
    explained = (
        1
        - (unrelated - design @ torch.linalg.lstsq(design, unrelated).solution).var()
        / unrelated.var()
    )
    assert explained < chdtri(held_out.shape[1], 1e-4) / 300


@pytest.mark.filterwarnings("ignore::sbi_semple.SeMPLEWarning")
def test_summaries_are_saved_and_survive_failed_and_exploding_runs(kind, monkeypatch):
    # Deleting it would put it back last, and the order of the models is one of preference.
    monkeypatch.setitem(MODELS, "network", lambda _: ())
    theta = PRIOR.sample((600,))
    x = SIMULATORS[kind](theta)
    x[0, 3], x[1], x[2, -1] = math.nan, 1e200 * x[1].double(), 1e30
    inference = fitted(theta, x, PRIOR, structure=kind)
    assert f"learned from a {kind}" in inference.summary()
    inference.build_posterior().save("file")
    inference.save("trainer")
    posteriors = [
        inference.build_posterior(),
        SeMPLEPosterior.load("file"),
        SeMPLE.load("trainer").build_posterior(),
    ]
    first, *others = (each.log_likelihood(theta[:5], x[5]) for each in posteriors)
    assert first.isfinite().all()
    assert all(torch.equal(first, other) for other in others)
    assert posteriors[1].sample_batched((7,), x[5:8]).shape == (7, 3, 2)
    with pytest.warns(SeMPLEWarning, match="not comparable"):
        posteriors[1].log_evidence(x[5])


def test_a_pilot_survives_a_context_that_overflowed():
    context = torch.cat([torch.ones(30, 1, 50), torch.randn(30, 2, 50)], 1)
    target = 2 * context[:, 1] + 0.1 * torch.randn(30, 50)
    context[0, 2] = math.inf
    assert fit_pilot(target, context)[0].tolist() == pytest.approx([0, 2, 0], abs=0.1)


def regression(theta):
    design = torch.randn(2, 200, generator=torch.Generator().manual_seed(SEED))
    return torch.bernoulli(((theta - theta.mean(0)) @ design).sigmoid())[..., None]


def volatile(theta):
    return autoregression(0 * theta + 0.7).exp() * torch.randn(len(theta), 80, 1)


@pytest.mark.parametrize(
    ("simulator", "ordered"),
    [(autoregression, True), (volatile, True), (regression, True), (independent, False)],
)
def test_a_sample_is_told_from_what_has_an_order(simulator, ordered):
    theta = PRIOR.sample((500,))
    assert order_matters(simulator(theta).double(), whitened(theta)) == ordered


def test_own_statistics_stand_beside_a_named_structure_and_else_replace_x():
    theta = PRIOR.sample((60,))
    x = autoregression(theta)[..., 0]
    widths = [
        fitted(theta, x, PRIOR, structure=structure, summary_fn=summary_fn)
        .get_simulations()[1]
        .shape[1]
        for structure in ("series", "auto")
        for summary_fn in (lambda x: x.std(1), lambda x: x.asinh())
    ]
    assert widths == [81, 80, 1, 80]


@pytest.mark.parametrize(
    ("options", "length", "message"),
    [
        ({"structure": "image"}, 20, "structure must be one of"),
        ({"structure": "series", "reduce_x": False}, 20, "Leave reduce_x out"),
        ({"structure": "series"}, 2, "too short"),
        ({"structure": "vector"}, 2_001, "at most 2,000"),
        ({}, 50_001, "50,000"),
    ],
)
def test_what_cannot_work_is_refused(options, length, message):
    with pytest.raises(ValueError, match=message):
        SeMPLE(PRIOR, **options).append_simulations(PRIOR.sample((3,)), torch.zeros(3, length))


def test_repeated_items_are_found_among_shuffled_and_useless_columns():
    theta = PRIOR.sample((1500,)).double()
    first, noise = torch.randn(2, 1500, 3)
    second = theta[:, 1:] + theta[:, :1] * first + 0.5 * noise
    order = torch.randperm(10)
    x = torch.cat([first + theta[:, :1], second, torch.randn(1500, 4)], 1)[:, order]
    items = order[find_repeats(x, whitened(theta).double())[0]].sort(1).values
    assert sorted(items.tolist()) == [[0, 3], [1, 4], [2, 5]]
    assert find_repeats(theta + 0.3 * torch.randn_like(theta), whitened(theta).double()) is None


def test_repeats_that_share_their_noise_are_not_multiplied():
    theta = torch.randn(3000, 1)
    x = theta + 0.7 * torch.randn(3000, 1) + 0.5 * torch.randn(3000, 5)
    posterior = fitted(theta, x, d.Normal(0.0, 1.0)).build_posterior()
    x_o = torch.tensor([0.5, -0.3, 0.1, -0.6, 0.3])
    assert float(posterior.sample((4000,), x_o).std()) == pytest.approx(
        (1 + 1 / 0.54) ** -0.5, rel=0.12
    )


def test_a_discrete_sufficient_statistic_betrays_no_parameter():
    prior = d.Beta(2.0, 2.0)
    theta, exact = prior.sample((3000,)), d.Beta(2.0 + 20, 2.0 + 10)
    x = torch.rand(3000, 30) < theta[:, None]
    inference = fitted(theta, x, prior, structure="sample")
    draws = inference.build_posterior().sample((3000,), torch.arange(30) % 3 > 0)
    # Only the simulations with as many successes are draws from this posterior.
    assert_moments(draws, exact.mean, exact.stddev, int((x.sum(1) == 20).sum()))
