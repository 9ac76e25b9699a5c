import numpy as np
import pytest
import torch
from sbi.utils import BoxUniform, MultipleIndependent
from scipy import stats
from torch import distributions as d

from problems import assert_moments, fitted, grid_moments, run_rounds, trainer
from sbi_semple import SeMPLE, infer
from sbi_semple.inputs.priors import Prior


class Strict:
    """Uniform on [0, 2]; raises outside."""

    def sample(self, shape=()):
        return 2 * torch.rand(*shape, 1)

    def log_prob(self, theta):
        if ((theta < 0) | (theta > 2)).any():
            raise ValueError("outside")
        return torch.full((len(theta),), 0.5).log()


class NumPyExponential:
    def sample(self, shape=()):
        return np.random.exponential(0.5, (*shape, 1))

    def log_prob(self, theta):
        return np.where(theta[:, 0] > 0, np.log(2) - 2 * theta[:, 0], -np.inf)


def flat(grid):
    return torch.where((grid > 0) & (grid < 2), 0.0, -torch.inf)


def exponential(grid):
    return torch.where(grid > 0, -2 * grid, -torch.inf)


SINGLE = {
    "batched exponential": (d.Exponential(torch.tensor([2.0])), exponential),
    "scalar exponential": (d.Exponential(2.0), exponential),
    "scipy": (stats.expon(scale=0.5), exponential),
    "numpy object": (NumPyExponential(), exponential),
    "box": (BoxUniform(torch.zeros(1), 2 * torch.ones(1)), flat),
    "raising object": (Strict(), flat),
    "transformed": (d.TransformedDistribution(d.Uniform(0.0, 1.0), d.AffineTransform(0, 2)), flat),
    "float64": (d.Normal(torch.zeros(1).double(), 1), lambda grid: -0.5 * grid**2),
}


@pytest.mark.parametrize("kind", SINGLE)
def test_one_parameter_against_a_grid(kind):
    prior, log_prior = SINGLE[kind]
    posterior = infer(
        lambda theta: theta + 0.3 * torch.randn_like(theta),
        prior,
        0.3,
        4000,
        num_rounds=2,
        effort="quick",
        check=False,
    )
    samples = posterior.sample((2000,))
    mean, sd = grid_moments(lambda grid: log_prior(grid) - 0.5 * ((grid - 0.3) / 0.3) ** 2, -3, 3)
    assert samples.shape == (2000, 1)
    assert log_prior(samples).isfinite().all()
    assert_moments(samples, mean, sd, 700)
    assert posterior.log_prob(torch.tensor([[-1.0], [0.2]])).isfinite().tolist() == [
        kind == "float64",
        True,
    ]


def test_lists_mix_kinds_and_give_gradients():
    parts = [d.Uniform(torch.zeros(1), torch.ones(1)), d.Gamma(torch.tensor([2.0]), torch.ones(1))]
    theta = torch.tensor([[0.5, 2.0, 1.0], [1.5, 2.0, 1.0]]).double().requires_grad_()
    for prior in ([*parts, stats.norm(0, 2)], [MultipleIndependent(parts), d.Normal(0.0, 2.0)]):
        log_prob = Prior(prior).log_prob(theta)
        assert log_prob.tolist() == pytest.approx(
            [stats.gamma(2).logpdf(2) + stats.norm(0, 2).logpdf(1), -np.inf]
        )
        slope = torch.autograd.grad(log_prob[0], theta)[0][0]
        assert slope.tolist() == pytest.approx([0, -0.5, -0.25], abs=1e-4)


@pytest.mark.parametrize(
    "prior",
    [
        stats.multivariate_normal([0, 1], [[1, 0.5], [0.5, 1]]),
        stats.norm([0, 1], 1),
        d.Normal(torch.tensor([0.0, 1.0]), 1),
        d.MixtureSameFamily(
            d.Categorical(torch.ones(2)),
            d.Independent(
                d.Uniform(
                    torch.tensor([[-2.0, -1], [0, 1]]),
                    torch.tensor([[0.0, 1], [2, 3]]),
                    validate_args=False,
                ),
                1,
            ),
            validate_args=False,
        ),
    ],
)
def test_multivariate_priors_integrate_to_one(prior):
    prior, axis = Prior(prior), (torch.arange(-300, 300).double() + 0.5) / 50
    assert float(prior.log_prob(torch.cartesian_prod(axis, axis)).exp().sum()) == pytest.approx(
        2500, rel=1e-3
    )
    assert (prior.sample(4000).mean(0) - torch.tensor([0, 1])).abs().max() < 0.08
    assert prior.sample(1).shape == (1, 2)


def test_a_dirichlet_prior():
    prior, x_o = d.Dirichlet(2 * torch.ones(3)), torch.tensor([0.6, 0.2, 0.2])
    posterior = run_rounds(trainer(prior), prior, lambda t: t + 0.2 * torch.randn_like(t), x_o)
    draws = prior.sample((400_000,))
    exact = draws[torch.rand(len(draws)).log() < -0.5 * ((draws - x_o) / 0.2).square().sum(1)]
    assert_moments(posterior.sample((3000,)), exact.mean(0), exact.std(0), 600)


def test_another_prior_at_build_time():
    theta = 2 * torch.randn(4000, 1)
    inference = fitted(theta, theta + torch.randn_like(theta), d.Normal(0.0, 2.0))
    samples = inference.build_posterior(prior=d.Normal(1.0, 1.0)).sample((3000,), [0.0])
    assert_moments(samples, 0.5, 0.5**0.5, 1000)


def test_other_objects_are_refused():
    with pytest.raises(TypeError, match="is not a prior"):
        SeMPLE((0, 1))
    with pytest.raises(ValueError, match="at most 100"):
        SeMPLE(d.Normal(torch.zeros(101), 1))
