import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

from problems import (
    PRIOR,
    X_O,
    assert_moments,
    assert_posterior,
    exact_posterior,
    fitted,
    simulate,
    simulations,
    trainer,
)
from sbi_semple.gllim.em import run_em
from sbi_semple.gllim.features import Features
from sbi_semple.likelihood.coverage import WIDENING
from sbi_semple.likelihood.experts.corrections import Corrections, Noise
from sbi_semple.likelihood.experts.fitting import Probe
from sbi_semple.likelihood.experts.model import Columns, augment
from sbi_semple.likelihood.experts.objective import Objective
from sbi_semple.likelihood.experts.refine import refine
from sbi_semple.likelihood.experts.search import Search
from sbi_semple.likelihood.lbfgs import descend
from sbi_semple.summaries.reduction import Representation, informative_columns
from sbi_semple.summaries.warp import Warp, lattice_steps, theta_basis


def varying_noise(count):
    """Scale and correlation follow θ."""
    theta, (first, second) = torch.rand(count, 2).double() * 2 - 1, torch.randn(2, count)
    y = torch.stack([theta[:, 0].exp() * first, theta[:, 1] * first + 0.5 * second], 1)
    return theta, y


def fit(theta, y, size, steps, noise):
    joint = run_em(Features(torch.cat([theta, y], 1), 2), size, max_iter=10, tol=0).mixture
    data = Columns(augment(theta), y.T.float())
    return joint, refine(joint, data, None, steps, noise)[0], data


def test_unrefined_experts_are_the_gllim_likelihood():
    theta, y = varying_noise(1000)
    joint, experts, data = fit(theta, y, 4, 0, Noise.FIXED)
    expected = joint.conditional(theta).log_prob(y).float()
    torch.testing.assert_close(experts.log_prob(data.a, data.y), expected, atol=1e-4, rtol=0)


def test_refined_experts_are_a_density_close_to_the_truth():
    theta, y = varying_noise(8000)
    _, experts, _ = fit(theta, y, 2, 40, Noise.VARYING)
    assert experts.varying_parts == ["scales", "correlations"]
    axis, at = torch.arange(-300, 300) / 30, torch.tensor([[0.5, -0.6]])
    grid = torch.cartesian_prod(axis, axis)
    ours = experts.log_prob(augment(at.expand(len(grid), 2)), grid.T)
    factor = torch.tensor([[math.exp(0.5), 0], [-0.6, 0.5]])
    exact = torch.tensor(multivariate_normal(cov=factor @ factor.T).logpdf(grid))
    assert float(ours.exp().sum()) / 900 == pytest.approx(1, abs=2e-3)
    assert float((exact.exp() * (exact - ours)).sum()) / 900 < 0.01


def test_constant_noise_is_left_constant_and_heavy_tails_are_found():
    theta = torch.randn(8000, 2).double()
    y = theta + torch.randn(8000, 2) / torch.randn(8000, 5).square().mean(1, keepdim=True).sqrt()
    _, experts, _ = fit(theta, y, 1, 40, Noise.VARYING)
    assert experts.varying_parts == []
    assert float(experts.tails) == pytest.approx(1 / 5, abs=0.03)


def test_heavy_tails_need_more_evidence_than_chance_gives():
    def tails(noise):
        theta = torch.randn(len(noise), 2).double()
        return float(fit(theta, theta[:, :1] + noise, 1, 40, Noise.CONSTANT)[1].tails)

    assert np.quantile([tails(noise) for noise in torch.randn(200, 60, 1)], 0.9) < 1 / 18
    assert tails(torch.empty(600, 1).cauchy_()) > 1 / 3


def plain_log_likelihood(experts, data):
    return experts.scores(data.a, data.y).double().logsumexp(0).sum()


@pytest.mark.parametrize("noise", Noise)
@pytest.mark.parametrize("size", [1, 3, 16])
def test_the_compiled_objective_matches_the_plain_model_and_its_slopes(size, noise):
    joint, _, data = fit(*varying_noise(3000), size, 0, Noise.FIXED)
    corrections = Corrections(joint, data, noise)
    vector, *directions = torch.randn(4, len(corrections.penalty)).numpy()
    experts, (terms, pull_back) = corrections.experts(vector), corrections.terms(vector)
    value, gradient = (objective := Objective(*experts.compiled, data))(terms)
    plain = experts.scores(data.a, data.y).logsumexp(0)
    torch.testing.assert_close(experts.log_prob(data.a, data.y), plain, atol=2e-4, rtol=0)
    left_out = plain.sum().item() - value
    assert -0.05 < left_out < 2.0  # A lower bound, but for rounding.
    for direction in directions:
        slope, ends = pull_back(gradient) @ direction, vector + [[0.03], [-0.03]] * direction
        ends = ends.astype(vector.dtype)
        up, down = (objective(corrections.terms(end)[0])[0] for end in ends)
        assert slope == pytest.approx((up - down) / 0.06, abs=1.0, rel=0.02)
        # Along random directions, the pairs left out have slopes with an SD of half their nats.
        up, down = (plain_log_likelihood(corrections.experts(end), data).item() for end in ends)
        assert slope == pytest.approx((up - down) / 0.06, abs=max(1.0, 2 * left_out), rel=0.02)


@pytest.mark.parametrize("stretch", [1.0, 12.0])
def test_the_compiled_gradient_matches_autograd_also_where_scales_are_bounded(stretch):
    _, experts, data = fit(*varying_noise(3000), 3, 10, Noise.VARYING)
    names = ["mean", "outer_scale", "inner_scale", "coupling"]
    experts = replace(experts, outer_scale=stretch * experts.outer_scale, tails=experts.tails + 0.3)
    free = {name: getattr(experts, name).clone().requires_grad_() for name in [*names, "whitener"]}
    *maps, whitener = torch.autograd.grad(
        plain_log_likelihood(replace(experts, **free), data), list(free.values())
    )
    gradient = Objective(*experts.compiled, data)(experts.compiled[0])[1]
    torch.testing.assert_close(torch.tensor(gradient.maps), torch.cat(maps, 1), atol=2, rtol=0.01)
    torch.testing.assert_close(
        torch.tensor(gradient.whitener).tril(-1), whitener.tril(-1), atol=2, rtol=0.01
    )


def test_a_rough_start_is_as_good_as_an_exact_one():
    rows = torch.cat(varying_noise(3000), 1)
    start = run_em(Features(rows, 2), 20, max_iter=1, tol=0).mixture
    exact, rough = Features(rows, 2), Features(rows, 2, rough=True)
    traces = [run_em(features, start, max_iter=10, tol=0).trace for features in (exact, rough)]
    assert (exact.single_precision, rough.single_precision) == (False, True)
    assert traces[1] == pytest.approx(traces[0], abs=1e-4)


@pytest.mark.parametrize(
    ("count", "loss", "usual", "chosen"),
    [(1000, 0.01, 16, 16), (1000, 0.2, 16, 8), (1000, 0.01, 8, 8), (100, 0.1, 16, 8)],
)
def test_only_clear_evidence_shrinks_the_model(count, loss, usual, chosen):
    scores, scatter = torch.randn(2, count)
    held_out = {8: scores, 16: scores + scatter - scatter.mean() - loss}
    tried = {k: Probe(None, k, None, None, None, 0, rows) for k, rows in held_out.items()}
    assert Search.best_size(tried, usual).size == chosen


@pytest.mark.parametrize("effort", ["quick", "default", "thorough"])
def test_every_effort_finds_the_exact_posterior(effort):
    posterior = fitted(*simulations(4000), effort=effort).build_posterior()
    assert_posterior(posterior.sample((4000,), X_O), exact_posterior())


def test_lbfgs_finds_rosenbrocks_minimum():
    def objective(point):
        point = point.detach().requires_grad_()
        value = (1 - point[0]) ** 2 + 10 * (point[1] - point[0] ** 2) ** 2
        return value.item(), torch.autograd.grad(value, point)[0]

    *_, (point, _) = descend(objective, torch.zeros(2).double(), 100)
    torch.testing.assert_close(point, torch.ones(2).double(), atol=1e-3, rtol=0)


@given(st.floats(-1e3, 1e3))
def test_the_warp_knows_its_derivative_and_finds_logarithms(value):
    theta = torch.randn(1000, 1).double()
    x = torch.cat([(2 * theta + 0.1 * torch.randn(1000, 1)).exp(), theta + torch.randn(1000, 1)], 1)
    warp = Warp.logarithmic(x, theta_basis(theta), torch.tensor([True, True]))
    assert warp.sign.tolist() == [1, 0]
    point = torch.full((1, 2), value + 1e-3).double().requires_grad_()
    y, log_derivative = warp(point)
    torch.testing.assert_close(torch.autograd.grad(y.sum(), point)[0].log(), log_derivative)


def test_counts_are_told_from_values_with_an_atom():
    counts, normal = torch.poisson(torch.full((500,), 4.0)).double(), torch.randn(500).double()
    steps = lattice_steps(torch.stack([counts, 0.1 * counts + 3, normal, normal.relu()], 1))
    assert steps.tolist() == pytest.approx([1, 0.1, 0, 0])


def test_screening_keeps_spread_and_noise_references():
    theta, noise = torch.rand(3000, 1).double() + 0.5, torch.randn(3000, 20).double()
    y = torch.cat([5 * theta + noise[:, :1], theta * noise[:, 1:2], noise[:, :1], noise[:, 2:]], 1)
    assert informative_columns(y, theta_basis(theta)).nonzero().flatten().tolist() == [0, 1, 2]


@pytest.mark.parametrize("radius", [False, True])
def test_a_reduction_still_gives_a_density_of_x(radius):
    theta = torch.randn(20_000, 1).double()
    x = 3 * (theta + torch.randn(20_000, 6))
    whole = Representation("columns", torch.arange(6), Warp.plain(x))
    y, offset = whole.projected(x, theta_basis(theta, flexible=False), radius)(x)
    exact = multivariate_normal(cov=9 * (torch.eye(6) + 1)).logpdf(x).mean()
    ours = multivariate_normal(y.mean(0), y.T.cov()).logpdf(y).mean() + offset.mean()
    assert y.shape[1] == 1 + radius
    assert exact - 0.06 < ours < exact + 0.01  # The log length is only nearly Gaussian.


def test_long_x_that_is_mostly_noise():
    theta, x = simulations()
    inference = fitted(theta, torch.cat([x, torch.randn(4000, 97)], 1))
    samples = inference.build_posterior().sample((4000,), torch.cat([X_O, torch.randn(97)]))
    assert_posterior(samples, exact_posterior())


@pytest.mark.parametrize(("widening", "reach"), [(1.0, 3), (WIDENING, 12)])
def test_no_mode_is_invented_where_there_are_no_simulations(widening, reach, monkeypatch):
    monkeypatch.setattr("sbi_semple.likelihood.coverage.WIDENING", widening)
    # A linear fit explains x = 0 all along the diagonal, far beyond the simulations.
    prior = torch.distributions.Uniform(-20 * torch.ones(2), 20)
    theta = 1 + 0.5 * PRIOR.sample((4000,))
    x = theta[:, :1] - theta[:, 1:] + 0.1 * torch.randn(4000, 1)
    inference = trainer(prior).append_simulations(theta, x, from_round=1)
    inference.train()
    with pytest.warns(UserWarning, match="beyond the simulated region"):
        assert (inference.build_posterior().sample((2000,), [0.0]) - 1).abs().max() < reach


def test_a_misplaced_narrow_round_does_not_trap_the_posterior():
    exact = exact_posterior()
    theta = exact.mean + exact.stddev * (2.0 + 0.3 * torch.randn(8000, 2))
    inference = trainer().append_simulations(theta, simulate(theta), from_round=1)
    inference.train()
    posterior = inference.build_posterior().set_default_x(X_O)
    potential = posterior.potential(exact.mean)
    with pytest.warns(UserWarning, match="beyond the simulated region"):
        samples = posterior.sample((4000,))
    # The simulations end 1.2 SDs short of the mean, and the slopes are extrapolated from them.
    assert ((samples.mean(0) - exact.mean) / exact.stddev).abs().max() < 0.8
    assert torch.equal(posterior.potential(exact.mean), potential)


def test_both_modes_keep_their_weights():
    prior = torch.distributions.Normal(0.3, 1.0)
    theta = prior.sample((10_000,))
    samples = (
        fitted(theta, theta.abs() + 0.1 * torch.randn(10_000), prior)
        .build_posterior()
        .sample((5000,), 1.0)
    )
    share = 1 / (1 + math.exp(-0.6 / 1.01))
    assert_moments((samples > 0).float(), share, math.sqrt(share * (1 - share)), 1000)


def test_threads_change_no_bit_of_the_objective_or_the_density(monkeypatch):
    _, experts, data = fit(*varying_noise(9000), 4, 3, Noise.VARYING)
    results = []
    for count in (1, 3):
        monkeypatch.setattr(torch, "get_num_threads", lambda count=count: count)
        value, gradient = Objective(*experts.compiled, data)(experts.compiled[0])
        results.append([value, *gradient, experts.log_prob(data.a, data.y).numpy()])
    assert all(map(np.array_equal, *results))
