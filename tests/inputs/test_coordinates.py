"""Priors over many scales, with odd supports, and in other units."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from sbi.utils import BoxUniform
from scipy import stats
from torch import distributions as d

from problems import X_O, assert_moments, assert_posterior, exact_posterior, fitted, simulate
from sbi_semple import SeMPLEPosterior, infer
from sbi_semple.inputs.priors import Prior
from seeds import SEED


def shifted(base, *transforms):
    return d.TransformedDistribution(base, list(transforms), validate_args=False)


class Undeclared:
    """An exponential from 1 whose density formula goes on below that."""

    def sample(self, shape):
        return 1 + d.Exponential(1.0).sample(shape)

    def log_prob(self, theta):
        return 1 - theta


SPACES = [
    [d.Uniform(0.0, 2.0), d.HalfNormal(1.0), stats.weibull_max(3), d.Normal(5.0, 3.0)],
    [stats.loguniform(1e-6, 1e2), d.HalfCauchy(1.0), d.Cauchy(3.0, 1.0), stats.beta(0.3, 0.3)],
    [d.Dirichlet(torch.tensor([0.5, 1.0, 4.0])), stats.uniform(0.3, 0), stats.dirichlet([9, 9])],
]


@given(st.sampled_from(SPACES), st.lists(st.floats(-2, 2), min_size=4, max_size=4))
def test_free_space_inverts_and_knows_its_jacobian(parts, values):
    space = Prior(parts).space
    u = torch.tensor([values[: space.dim]]).double()
    theta = space.inv(u)
    torch.testing.assert_close(space(theta), u, atol=1e-6, rtol=0)
    jacobian = torch.autograd.functional.jacobian(space.inv, u)[0, space.coordinates.free, 0]
    torch.testing.assert_close(space.log_abs_det_jacobian(theta, u)[0], -jacobian.slogdet()[1])


SUPPORTS = {
    "reflected": (shifted(d.Exponential(1.0), d.AffineTransform(2.0, -1.0)), [(-math.inf, 2)]),
    "log-uniform": (shifted(d.Uniform(0.0, 1.0), d.ExpTransform()), [(1, math.e)]),
    "squashed": (shifted(d.HalfNormal(1.0), d.SigmoidTransform()), [(0.5, 1)]),
    "von Mises": (d.VonMises(3.0, 1.0), [(-math.pi, math.pi)]),
    "SciPy's von Mises": (stats.vonmises(1.0, 3.0), [(-math.pi, math.pi)]),
    "undeclared": (Undeclared(), [(1, math.inf)]),
    "mixture with a gap": (
        d.MixtureSameFamily(
            d.Categorical(torch.ones(2)),
            shifted(d.Beta(torch.ones(2), 1.0), d.AffineTransform(torch.tensor([0.0, 1.5]), 1.0)),
        ),
        [(0, 1), (1.5, 2.5)],
    ),
}


@pytest.mark.parametrize("kind", SUPPORTS)
def test_draws_match_rejection_from_the_prior_and_stay_where_it_has_mass(kind):
    prior, pieces = SUPPORTS[kind]
    x_o = next(end for end in pieces[0][::-1] if math.isfinite(end))
    many = Prior(prior).sample(200_000)
    exact = many[torch.rand_like(many).log() < -0.5 * ((many - x_o) / 0.5).square()]
    theta = many[:3000]
    draws = (
        fitted(theta, theta + 0.5 * torch.randn_like(theta), prior)
        .build_posterior()
        .sample((3000,), [x_o])
    )
    assert sum(((draws >= low) & (draws <= high)).sum() for low, high in pieces) == 3000
    assert_moments(draws, exact.mean(), exact.std(), 400)


@pytest.mark.parametrize("prior", [d.LogNormal(0.0, 6.0), d.HalfCauchy(1.0), stats.gamma(0.2)])
def test_a_scale_parameter_far_from_its_priors_bulk(prior):
    many = Prior(prior).sample(2_000_000)[:, 0]
    exact = many.log()[torch.rand_like(many).log() < -0.5 * ((many.log() + 3) / 0.3).square()]
    posterior = infer(lambda t: t.log() + 0.3 * torch.randn_like(t), prior, [-3.0], 2000, seed=SEED)
    assert_moments(posterior.sample((3000,)).log(), exact.mean(), exact.std(), 400)


CHANGES = {
    "exp": d.ComposeTransform([d.AffineTransform(0.0, 4.0), d.ExpTransform()]),
    "sigmoid": d.ComposeTransform([d.AffineTransform(0.0, 2.5), d.SigmoidTransform()]),
    "reciprocal": d.ComposeTransform([d.ExpTransform(), d.PowerTransform(torch.tensor(-2.0))]),
    "none": d.AffineTransform(0.0, 1.0),
}


@settings(max_examples=8)
@given(
    st.sampled_from(list(CHANGES)), st.integers(-9, 9), st.integers(-9, 9), st.permutations("abc")
)
def test_units_monotone_changes_and_column_order_leave_the_posterior(
    change, theta_unit, x_unit, order
):
    torch.manual_seed(SEED)
    transform = d.ComposeTransform([CHANGES[change], d.AffineTransform(0.0, 10.0**theta_unit)])
    prior = shifted(d.Normal(torch.zeros(2), 1.0), transform)

    def simulator(theta):
        x = simulate(transform.inv(theta.clone())) * 10.0**x_unit
        return {name: x[:, "abc".index(name)] for name in order}

    x_o = dict(zip("abc", X_O * 10.0**x_unit, strict=True))
    draws = infer(
        simulator, prior, x_o, 2000, num_rounds=2, batched=True, seed=SEED, check=False
    ).sample((2000,))
    assert_posterior(transform.inv(draws), exact_posterior(), 1500)


def test_float64_is_kept_only_where_it_is_needed():
    seen, start = set(), 1.7e9
    prior = [stats.uniform(start, 10), stats.norm(0, 1)]

    def simulator(theta):
        seen.add(theta.dtype)
        return (
            theta - torch.tensor([start, 0], dtype=torch.float64) + 0.1 * torch.randn(len(theta), 2)
        )

    infer(simulator, prior, [4.0, 0.0], 1000, batched=True, checkpoint="run").save("file")
    draws = SeMPLEPosterior.load("file").sample((2000,))
    assert seen == {draws.dtype} == {torch.float64}
    assert_moments(draws[:, 0] - start, 4.0, 0.1, 300)
    for ordinary in (stats.norm(100, 1), stats.loguniform(1e-20, 1), stats.uniform(0.1, 0.2)):
        assert Prior([ordinary, stats.uniform(0.3, 0)]).dtype == torch.float32


def test_a_simplex_a_fixed_value_and_scipys_classes_in_one_list():
    prior = [
        stats.dirichlet([2, 2, 2]),
        BoxUniform(
            torch.tensor([7.0]),
            torch.tensor([7.0]),
        ),
        stats.Uniform(a=0, b=2),
    ]
    many, x_o = Prior(prior).sample(400_000), torch.tensor([0.5, 0.3, 0.2, 7.0, 0.1])
    exact = many[torch.rand(len(many)).log() < -0.5 * ((many - x_o) / 0.2).square().sum(1)]
    infer(lambda t: t + 0.2 * torch.randn_like(t), prior, x_o, 3000, num_rounds=2).save("file")
    posterior, free = SeMPLEPosterior.load("file"), [0, 1, 2, 4]
    draws = posterior.sample((3000,))
    assert (draws[:, 3] == 7).all()
    assert posterior.map(num_iter=10)[0, 3] == 7
    assert_moments(draws[:, free], exact[:, free].mean(0), exact[:, free].std(0), 300)
    with pytest.raises(ValueError, match="fixed parameters or a simplex"):
        fitted(many[:100], many[:100], prior, published=True)
