"""The Gaussian process and the emulated likelihood, against independent computations."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RationalQuadratic
from torch import distributions as d

from sbi_semple.emulation import Emulated, Kernel, Noise, Process, Runs
from sbi_semple.emulation.process import SHAPE, _objective
from sbi_semple.inputs import Prior


def problem(seed, dim):
    random = torch.Generator().manual_seed(seed)
    z, y = torch.randn(15, dim + 3, generator=random).double().tensor_split([dim], 1)
    distances = 20 * y.norm(dim=1)
    vector = Kernel.usual(dim, distances).vector
    vector += 0.5 * torch.randn(len(vector), generator=random)
    return Kernel(vector, dim), z, 20 * y, distances


@given(st.integers(0, 1_000), st.integers(1, 4))
def test_the_gradient_is_that_of_the_objective(seed, dim):
    kernel, *data = problem(seed, dim)
    step = torch.randn(len(kernel.vector), generator=torch.Generator().manual_seed(seed)).double()
    up, down = (_objective(Kernel(kernel.vector + h * step, dim), *data)[0] for h in (1e-4, -1e-4))
    gradient = _objective(kernel, *data)[1]
    assert abs((up - down) / 2e-4 - gradient @ step) < 1e-3 * gradient.norm()


@given(st.integers(0, 1_000), st.integers(1, 4))
def test_predictions_and_left_out_errors_are_scikit_learns(seed, dim):
    kernel, z, y, distances = problem(seed, dim)
    errors, inputs = kernel.errors(distances), z @ (kernel.turn * kernel.rates).T
    peer = GaussianProcessRegressor(
        kernel.variance * RationalQuadratic(1.0, SHAPE), alpha=errors[1:].numpy(), optimizer=None
    ).fit(inputs[1:], y[1:, 0])
    mean, sd = (float(each[0]) for each in peer.predict(inputs[:1], return_std=True))
    others = Process(kernel, z[1:], errors[1:])
    features = others.features(z[:1])
    assert float(features @ others.whitener @ y[1:, 0]) == pytest.approx(mean, abs=1e-4)
    assert float(others.variance(features)) == pytest.approx(sd**2 + kernel.nugget, rel=1e-4)
    missed, variances = Process(kernel, z, errors).left_out(y)
    assert float(missed[0, 0]) == pytest.approx(float(y[0, 0]) - mean, abs=1e-4)
    assert float(variances[0]) == pytest.approx(sd**2 + float(errors[0]), rel=1e-4)


def test_under_normal_noise_the_emulators_variance_is_added_to_the_noises(monkeypatch):
    monkeypatch.setattr("sbi_semple.emulation.likelihood.LINKS", ("identity",))
    monkeypatch.setattr("sbi_semple.emulation.noise.NUM_SCORES", 100_000)
    prior = Prior([d.Normal(0.0, 1.0), d.LogNormal(-1.0, 0.5)])
    theta, x = prior.sample(8), torch.tensor([[0.3, -0.5, 0.1]]).double()
    noise = Noise((3,), torch.arange(3), 1, function=d.Normal)
    levels = (theta[:, :1] * torch.tensor([3.0, 5.0, -7.0])).sin()
    fit, asked = Emulated.fit(Runs(prior, noise, theta, levels), x, None, True), prior.sample(50)
    mean, variances = fit.emulator.predict(fit.scaling(asked))
    patterns = fit.emulator.patterns
    own = patterns.T * variances[:, None] @ patterns
    exact = d.MultivariateNormal(
        mean + fit.emulator.link.best, own + asked[:, 1, None, None] ** 2 * torch.eye(3)
    ).log_prob(x)
    assert (exact - fit.taken_as_exact(asked)).abs().max() > 1
    assert torch.allclose(fit.log_likelihood(asked), exact, 0.03, 0.1)
