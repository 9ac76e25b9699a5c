"""Models of single values: signals, series and fields, against exact posteriors on a grid."""

import math
from functools import cache

import pytest
import torch
from torch import distributions as d

from problems import assert_moments
from sbi_semple import SeMPLE, SeMPLEPosterior, infer, plots
from sbi_semple.likelihood import neighbours, offsets
from scoreboard.problems.laws import Steps, box
from scoreboard.problems.signals import Periodic
from seeds import SEED

PRIOR, TRUTH = box([0.2, 0.5], [0.8, 2.0]), torch.tensor([[0.6, 1.2]])
GRID = torch.cartesian_prod(torch.linspace(0.2, 0.8, 80), torch.linspace(0.5, 2.0, 80))
PLACES, BEND = torch.linspace(0, 1, 120), 1 - (2 * math.pi * torch.fft.fftfreq(12)).cos()
# With 2,000, the series' network is half an SD off under one seed in eight.
BUDGETS = {"curve": 2000, "series": 4000, "field": 2000}
# Of a fit to those simulations, which pin some ten weights near the posterior, and of the draws.
EFFECTIVE_SIZE = 100


def peak(theta):
    mean = 2 * theta[:, 1:] * (-0.5 * ((PLACES - theta[:, :1]) / 0.05) ** 2).exp()
    return d.Independent(d.Normal(mean, 1.0), 1)


def memory(theta):
    def laws():
        average = torch.zeros(1)
        while True:
            x = yield d.Normal(theta[:, 0] * average, theta[:, 1])
            average = 0.6 * average + 0.4 * x

    return Steps(laws, 120)


def field(theta):
    reach, scale = theta.T[..., None, None]
    return Periodic(0.0, scale**2 / (1 + 8 * reach * (BEND[:, None] + BEND)))


MODELS = {"curve": peak, "series": memory, "field": field}


@cache
def exact_heights(name):
    return MODELS[name](GRID).log_prob(study(name)[0])


@cache
def study(name):
    torch.manual_seed(SEED)
    model = MODELS[name]
    x_o = model(TRUTH).sample()
    options = {"batched": True, "seed": SEED, "num_rounds": 2, "show_progress_bars": False}
    return x_o, infer(lambda theta: model(theta).sample(), PRIOR, x_o, BUDGETS[name], **options)


@pytest.fixture(scope="module", params=MODELS)
def name(request):
    """The tests of one study follow each other, and so are seldom split between processes."""
    return request.param


def assert_exact(draws, log_likelihood):
    weights = log_likelihood.softmax(0)
    mean = weights @ GRID
    assert_moments(draws, mean, (weights @ (GRID - mean).square()).sqrt(), EFFECTIVE_SIZE)


def test_the_posterior_is_exact_and_survives_a_file(name):
    x_o, posterior = study(name)
    assert_exact(posterior.sample((2000,)), exact_heights(name))
    posterior.save("file")
    loaded = SeMPLEPosterior.load("file")
    assert torch.equal(loaded.log_likelihood(GRID[::99]), posterior.log_likelihood(GRID[::99]))
    mode = posterior.map(num_iter=50).reshape(1, 2)
    assert MODELS[name](mode).log_prob(x_o) > exact_heights(name).max() - 1


@pytest.mark.filterwarnings("error::sbi_semple.SeMPLEWarning")
def test_the_evidence_is_that_of_the_values(name):
    """A wrong Jacobian or scale would cost tens of nats, and the fit itself about one."""
    x_o, posterior = study(name)
    exact = exact_heights(name).logsumexp(0) - math.log(len(GRID))
    exact -= (name == "field") * x_o.numel() / 2 * math.log(2 * math.pi)
    assert posterior.log_evidence()[0] == pytest.approx(float(exact), abs=3)


def test_a_field_is_drawn_as_images():
    figure = plots.plot_predictive(study("field")[1], lambda theta: field(theta).sample(), 40)
    images = [axis.images[0].get_array() for axis in figure.axes if axis.images]
    assert len(images) == 5
    assert images[0].tolist() == study("field")[0][0].tolist()


def test_a_batch_of_curves_and_a_curve_with_gaps():
    theta, seen = PRIOR.sample((3000,)), peak(torch.tensor([[0.3, 1.5], [0.7, 1.0]])).sample()
    inference = SeMPLE(PRIOR, seed=SEED, allow_missing=True, check=False, show_progress_bars=False)
    inference.append_simulations(theta, peak(theta).sample()).train()
    assert "noise around a curve" in inference.summary().partition("second")[0]
    posterior = inference.build_posterior()
    for draws, x in zip(posterior.sample_batched((1000,), seen).unbind(1), seen, strict=True):
        assert_exact(draws, peak(GRID).log_prob(x))
    gone = torch.arange(120) % 3 == 0
    draws = posterior.sample((1000,), seen[0].masked_fill(gone, math.nan))
    assert_exact(draws, peak(GRID).base_dist.log_prob(seen[0])[:, ~gone].sum(1))


def test_a_summary_fn_may_give_the_curve():
    theta, x_o = PRIOR.sample((3000,)), peak(TRUTH).sample()
    inference = SeMPLE(
        PRIOR, seed=SEED, summary_fn=torch.log, check=False, show_progress_bars=False
    )
    inference.append_simulations(theta, peak(theta).sample().exp()).train()
    assert_exact(inference.build_posterior().sample((1000,), x_o.exp()), peak(GRID).log_prob(x_o))


def test_a_field_needs_two_axes():
    with pytest.raises(ValueError, match=r"needs \(height, width\)"):
        SeMPLE(PRIOR, structure="field").append_simulations(GRID[:50], torch.randn(50, 100))


@pytest.mark.parametrize("wraps", [False, True])
def test_a_place_knows_only_earlier_places(wraps):
    index = neighbours((5, 7), torch.cat([offsets(2, 6), -offsets(2, 2)]), wraps)
    assert ((index < torch.arange(35)[:, None]) | (index == 35)).all()
    assert set(index[17, :2].tolist()) == {10, 16}
