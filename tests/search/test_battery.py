"""What every registered model must do. A new one needs only a line in `DATA`."""

import pytest
import torch

from problems import PRIOR, assert_moments, trainer
from sbi_semple import SeMPLEPosterior
from sbi_semple.methods import Occasion, automatic
from sbi_semple.models import MODELS
from seeds import SEED

# The simulations for each trial, since a fit's error adds up over those.
BUDGET = 3_000
# Of a fit that pins some ten weights with the few of those simulations that lie near a posterior.
EFFECTIVE_SIZE = 100
LINE = torch.linspace(-1, 1, 24)
CURVE = torch.stack([torch.ones(24), LINE])
MIXED = torch.tensor([[1.0, 0.5, -0.5], [0.0, 1.0, 1.0]])
PAIRS = torch.eye(2).repeat(1, 3)
PARTS = torch.cat([torch.tensor([[1.0], [0.0]]).repeat(1, 20), torch.tensor([[0.0], [4.0]])], 1)
# For each model: the map from θ to the mean, the noise's SD, the trials, and the models it needs.
DATA = {
    "network": (CURVE, 3.0, 1, ()),
    "regressions": (MIXED, 2.0, 8, ()),
    "items": (torch.tensor([[1.0], [0.5]]).repeat(1, 20), 3.0, 1, ()),
    "repeats": (PAIRS, 1.5, 1, ("items", "experts")),
    "signal": (CURVE, 3.0, 1, ()),
    "parts": (PARTS, 3.0, 1, ("network", "experts")),
    "experts": (MIXED, 1.0, 1, ()),
    "summaries": (CURVE, 3.0, 1, ()),
    "trial network": (MIXED, 3.0, 8, ()),
}


@pytest.fixture(scope="module", params=MODELS)
def study(request):
    """A posterior from one model alone, with the exact one and the candidate that gave it."""
    name, candidates = request.param, []
    design, noise, trials, needed = DATA[name]

    def only(simulations):
        entries = list(MODELS[name](simulations))[:1]
        candidates.extend((simulations, entry.candidate) for entry in entries)
        return entries

    def within(model):
        return lambda simulations: () if simulations.whole else MODELS[model](simulations)

    theta, seen = PRIOR.sample((BUDGET * trials,)), torch.tensor([[0.4, -0.3]] * trials)
    x, x_o = (
        own @ design + noise * torch.randn(len(own), design.shape[1]) for own in (theta, seen)
    )
    inference = trainer(seed=SEED, check=False).append_simulations(theta, x)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(automatic, "MODELS", {name: only} | {each: within(each) for each in needed})
        inference.engine.train(Occasion(trials))
    covariance = torch.inverse(torch.eye(2) + trials * design @ design.T / noise**2)
    exact = covariance @ design @ x_o.sum(0) / noise**2, covariance.diagonal().sqrt()
    return inference.build_posterior().set_default_x(x_o), exact, *candidates[0]


def test_its_posterior_is_exact_and_its_error_is_stated(study):
    posterior, exact, *_ = study
    assert_moments(posterior.sample((1000,)), *exact, EFFECTIVE_SIZE)
    assert all(0 < error < 0.5 for error in posterior.check().mean_errors.values())


def test_its_cost_never_falls_with_the_simulations(study):
    costs = [study[-1].cost(rows) for rows in (100, 1_000, 10_000, 100_000)]
    assert 0 < costs[0] < costs[-1]
    assert costs == sorted(costs)


def test_it_is_scored_by_the_likelihood_that_it_gives(study):
    posterior, _, simulations, candidate = study
    fit, rows = posterior.engine.state.surrogate, simulations.judged[:1]
    theta, x = simulations.table.theta[rows[0]], simulations.table.values[rows[0]]
    own = torch.stack([fit.likelihood_at(row[None])(fit.shift + fit.scale * theta) for row in x])
    scores = candidate.crossed(rows)[0].double()
    if fit.summaries:  # A simulation's own come from a fit to the others, and are blurred.
        assert torch.corrcoef(torch.stack([own.flatten(), scores.flatten()]))[0, 1] > 0.95
    else:
        torch.testing.assert_close(own, scores, atol=1e-3, rtol=1e-4)


def test_its_gradient_is_that_of_its_likelihood(study):
    posterior, _, simulations, _ = study
    x, step = simulations.table.values[:1], torch.tensor([0.02, -0.01])
    for factor in posterior.engine.state.surrogate.factors:
        theta, rows = torch.tensor([[0.3, 0.2]], requires_grad=True), factor.encode(x)[None]
        (gradient,) = torch.autograd.grad(factor.log_prob(theta[None], rows).sum(), theta)
        up, down = (factor.log_prob(theta.detach()[None] + k * step, rows).sum() for k in (1, -1))
        assert float(up - down) / 2 == pytest.approx(float(gradient[0] @ step), abs=3e-4)


def test_it_survives_a_file(study):
    posterior, theta = study[0], PRIOR.sample((5,))
    posterior.save("file")
    loaded = SeMPLEPosterior.load("file")
    assert torch.equal(loaded.log_likelihood(theta), posterior.log_likelihood(theta))
