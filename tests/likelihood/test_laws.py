"""Mass functions, point masses and spline densities."""

import math

import pytest
import torch
from scipy import stats
from torch import distributions as d

from problems import fitted
from sbi_semple import SeMPLE
from sbi_semple.gllim.mixture import LOG_2PI
from seeds import SEED

PRIOR = d.Uniform(-torch.ones(2), torch.ones(2))
AT = torch.tensor([[0.3, -0.2]])


def test_a_choice_between_two_continuous_columns_gets_its_probability():
    def law(theta):
        return d.Categorical(logits=torch.cat([theta, 0 * theta[:, :1]], 1))

    theta = PRIOR.sample((6000,))
    choice = law(theta).sample()
    first, last = theta[:, 0] + choice + torch.randn(6000), theta[:, 1] + torch.randn(6000)
    posterior = fitted(theta, torch.stack([first, 10.0 * choice, last], 1), PRIOR).build_posterior()
    for level in range(3):
        ours = posterior.log_likelihood(AT, [0.3 + level, 10.0 * level, -0.2])
        assert float(ours) == pytest.approx(
            float(law(AT).log_prob(torch.tensor(level))) - LOG_2PI, abs=0.15
        )
    with pytest.raises(ValueError, match="holds 15, which was never simulated"):
        posterior.sample((1,), [0.0, 15.0, 0.0])


def test_a_zero_and_a_deadline_are_point_masses():
    theta = PRIOR.sample((6000,))
    x = (theta[:, 0] + torch.randn(6000)).double().clamp(0, 1.3)
    posterior = fitted(theta, x, PRIOR).build_posterior()
    ours = [
        float(posterior.log_likelihood(AT, torch.tensor([value])).exp())
        for value in (0.0, 1.3, 0.7)
    ]
    # A density rests on the few hundred values between two knots, so it errs by some 6%.
    assert ours == pytest.approx(
        [stats.norm.cdf(-0.3), stats.norm.sf(1.0), stats.norm.pdf(0.4)], rel=0.18
    )


def test_censoring_at_each_rows_own_time_is_a_point_mass():
    theta, limit = PRIOR.sample((6000,)), 0.5 + 2 * torch.rand(6000)
    inference = SeMPLE(PRIOR, show_progress_bars=False)
    x = d.Exponential(theta[:, 0].exp()).sample().minimum(limit)
    inference.append_simulations(theta, x, conditions=limit).train()
    posterior = inference.build_posterior()
    ours = posterior.log_likelihood(AT, [0.9], conditions=[0.9])
    assert float(ours.exp()) == pytest.approx(math.exp(-0.9 * math.exp(0.3)), abs=0.04)
    assert "network" not in posterior.summary()  # It could win by a spike, so it must not compete.


def test_a_long_vector_of_counts_is_a_generalised_linear_model():
    design = torch.randn(2, 40) / 2

    def law(theta):
        return d.Binomial(3, logits=theta @ design)

    theta = PRIOR.sample((3000,))
    inference, x_o = fitted(theta, law(theta).sample(), PRIOR), law(AT).sample()
    assert "independent probabilities for 40 columns" in inference.summary()
    # Each column has five weights, whose errors add up to a variance of about 200 ÷ 3,000.
    ours = inference.build_posterior().log_likelihood(AT, x_o)
    assert float(ours) == pytest.approx(float(law(AT).log_prob(x_o).sum()), abs=1.0)


def test_a_steep_curve_above_a_floor_gets_its_probability():
    def chance(theta, level):
        floor = 0.25 + 0.2 * theta[:, 1]
        return floor + (1 - floor) * (12 * (level - theta[:, 0])).sigmoid()

    theta, level = PRIOR.sample((12_000,)), 3 * torch.rand(12_000) - 1.5
    inference = SeMPLE(PRIOR, seed=SEED, show_progress_bars=False)
    inference.append_simulations(theta, chance(theta, level).bernoulli(), conditions=level).train()
    assert inference.engine.state.surrogate.parts[0].others[0].family.mixed
    posterior, at = inference.build_posterior(), PRIOR.sample((300,))
    for level in (-0.5, 0.4):
        posterior.set_default_x([[1.0]], conditions=[level])
        assert (posterior.log_likelihood(at).exp() - chance(at, level)).abs().mean() < 0.02
