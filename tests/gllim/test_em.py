import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.mixture import GaussianMixture

import sbi_semple.gllim.features as features_module
from sbi_semple import GLLiM
from sbi_semple.gllim.covariances import FAMILIES
from sbi_semple.gllim.em import run_em
from sbi_semple.gllim.features import Features
from seeds import SEED


def curved(count=1500, dim_x=3):
    theta = torch.randn(count, 2).double()
    x = torch.sin(theta @ torch.randn(2, dim_x).double()) + 0.2 * torch.randn(count, dim_x)
    return theta, x * torch.linspace(1, 5, dim_x)


@pytest.mark.parametrize("covariance", FAMILIES)
@given(seed=st.integers(0, 1000), size=st.integers(1, 5))
def test_likelihood_never_falls(covariance, seed, size):
    torch.manual_seed(SEED + seed)
    theta, x = curved(600)
    model = GLLiM(size, covariance, regularization=0).fit(theta, x, max_iter=15, tol=0)
    assert len(model.trace) == 15
    assert np.diff([*model.trace, float(model.log_prob(theta, x).mean())]).min() > -1e-9


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_full_fit_equals_scikit_learn_from_the_same_start():
    rows = torch.cat(curved(), 1)
    features = Features(rows, 2)
    start = run_em(features, 4, max_iter=1, tol=0).mixture
    ours = run_em(features, start, max_iter=12, tol=0, regularization=0)
    theirs = GaussianMixture(
        4,
        reg_covar=0,
        max_iter=12,
        tol=0,
        weights_init=start.log_weights.exp().numpy(),
        means_init=start.means.numpy(),
        precisions_init=torch.cholesky_inverse(start.tril).numpy(),
    ).fit(rows.numpy())
    np.testing.assert_allclose(ours.mixture.log_weights.exp(), theirs.weights_, atol=1e-9)
    np.testing.assert_allclose(ours.mixture.means, theirs.means_, atol=1e-9)
    covariances = ours.mixture.tril @ ours.mixture.tril.mT
    np.testing.assert_allclose(covariances, theirs.covariances_, atol=1e-9)
    assert ours.trace[-1] == pytest.approx(theirs.lower_bound_, abs=1e-9)


@pytest.mark.parametrize("covariance", FAMILIES)
def test_one_step_equals_weighted_least_squares(covariance):
    theta, x = curved()
    model = GLLiM(3, covariance, regularization=0).fit(theta, x, max_iter=2)
    shares = model._joint.component_log_prob(torch.cat([theta, x], 1)).softmax(1).numpy()
    model.fit(theta, x, max_iter=1, warm_start=True)
    design, noises, predictions = np.c_[np.ones(len(x)), theta.numpy()], [], []
    for weights in shares.T:
        root = np.sqrt(weights)[:, None]
        predictions.append(design @ np.linalg.lstsq(root * design, root * x.numpy())[0])
        residual = root * (x.numpy() - predictions[-1])
        noises.append(residual.T @ residual / weights.sum())
    noises = np.array(noises)
    if covariance.startswith("shared"):
        noises[:] = np.average(noises, 0, shares.sum(0))
    if covariance.endswith("diagonal"):
        noises *= np.eye(3)
    if covariance.endswith("isotropic"):
        noises = np.trace(noises, axis1=1, axis2=2)[:, None, None] / 3 * np.eye(3)
    experts = model.likelihood(theta[0]).component_distribution
    np.testing.assert_allclose(experts.covariance_matrix, noises, atol=1e-8)
    np.testing.assert_allclose(experts.mean, np.array(predictions)[:, 0], atol=1e-8)


AWKWARD = {
    "repeated rows": lambda theta, x: (theta[:3].repeat(50, 1), x[:3].repeat(50, 1)),
    "one distinct row": lambda theta, x: (theta[:1].repeat(20, 1), x[:1].repeat(20, 1)),
    "constant columns": lambda theta, x: (theta, torch.cat([0 * x[:, :1] + 0.1, x], 1)),
    "constant parameter": lambda theta, x: (theta * torch.tensor([1, 0]), x),
    "dependent columns": lambda theta, x: (theta, torch.cat([x, 2 * x, theta], 1)),
    "binary": lambda theta, x: (theta, x > 0),
    "few rows": lambda theta, x: (theta[:4], x[:4]),
    "wild units": lambda theta, x: (theta * 1e-9, x * torch.tensor([1e-12, 1, 1e12]) + 1e3),
    "outlier": lambda theta, x: (theta, x.index_fill(0, torch.tensor(0), 1e15)),
}


@pytest.mark.parametrize("covariance", FAMILIES)
@pytest.mark.parametrize("case", AWKWARD)
def test_awkward_data_give_finite_results(case, covariance):
    theta, x = AWKWARD[case](*curved(200))
    model = GLLiM(25, covariance).fit(theta, x, max_iter=15)
    assert np.isfinite([*model.trace, model.bic(theta, x)]).all()
    assert model.posterior(x[-1]).log_prob(theta[-1]).isfinite()
    assert model.likelihood(theta[-1]).log_prob(x[-1].double()).isfinite()


def test_streamed_blocks_equal_cached_ones(monkeypatch):
    theta, x = curved()
    cached = GLLiM(3, seed=SEED + 1).fit(theta, x, max_iter=5).trace
    monkeypatch.setattr(features_module, "CACHE_BYTES", 30_000)
    monkeypatch.setattr(features_module, "BLOCK_VALUES", 2_000)
    np.testing.assert_allclose(
        GLLiM(3, seed=SEED + 1).fit(theta, x, max_iter=5).trace, cached, atol=1e-10
    )


@pytest.mark.parametrize("far_and_tight", [False, True])
def test_float32_is_used_only_where_it_is_safe(monkeypatch, far_and_tight):
    rows = torch.cat(curved(3000), 1)
    if far_and_tight:
        rows[:100] = 30 + 0.01 * torch.randn(100, 5)
    double = Features(rows, 2)
    start = run_em(double, 4, max_iter=1, tol=0).mixture
    monkeypatch.setattr(features_module, "SINGLE_PRECISION_VALUES", 0)
    single = Features(rows, 2)
    first, second = (run_em(f, start, max_iter=10, tol=0).mixture for f in (double, single))
    assert single.single_precision != far_and_tight
    assert (first.log_prob(rows) - second.log_prob(rows)).abs().max() < 3e-3


def test_a_component_that_collapses_in_one_float32_step(monkeypatch):
    rows = torch.cat(curved(3000, 30), 1)
    start = run_em(Features(rows, 2), 3, max_iter=1, tol=0).mixture
    start.means[0], start.tril[0] = 500, 100 * torch.eye(32)
    rows[0] = 500 + torch.randn(32)
    expected = run_em(Features(rows, 2), start, max_iter=1, tol=0).mixture
    monkeypatch.setattr(features_module, "SINGLE_PRECISION_VALUES", 0)
    torch.testing.assert_close(
        run_em(Features(rows, 2), start, max_iter=1, tol=0).mixture.tril, expected.tril
    )


def test_row_weights_equal_repeated_rows():
    rows, counts = torch.cat(curved(300), 1), torch.randint(1, 4, (300,))
    start = run_em(Features(rows, 2), 3, max_iter=1, tol=0).mixture
    both = (
        Features(rows, 2, weights=counts.double()),
        Features(rows.repeat_interleave(counts, 0), 2),
    )
    first, second = (run_em(f, start, max_iter=5, tol=0, regularization=0).mixture for f in both)
    torch.testing.assert_close(first.tril, second.tril)
