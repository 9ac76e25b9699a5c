"""Awkward data, failed simulations and limits."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from problems import (
    PRIOR,
    X_O,
    assert_moments,
    assert_posterior,
    exact_posterior,
    fitted,
    run_rounds,
    simulate,
    simulations,
    trainer,
)
from sbi_semple import SeMPLEWarning
from seeds import SEED

GRID = torch.cartesian_prod(torch.linspace(0, 1, 4), torch.linspace(-0.5, 0.5, 4))


def log_prob(theta, x, x_o, **options):
    return (
        fitted(theta, x, seed=SEED, effort="quick", **options).build_posterior().log_prob(GRID, x_o)
    )


CONTAINERS = [
    lambda x: x.numpy(),
    lambda x: x.double(),
    lambda x: x.long(),
    lambda x: x.numpy().astype(">i2"),
    lambda x: x.tolist(),
    lambda x: pd.DataFrame(x.numpy().reshape(len(x), -1)).convert_dtypes(),
    lambda x: x.clone().requires_grad_() * 1,
]


@given(convert=st.sampled_from(CONTAINERS), shape=st.sampled_from([(), (1,), (4,), (2, 2)]))
def test_containers_dtypes_and_shapes_change_nothing(convert, shape):
    theta, x = simulations(300)
    x = (20 * torch.cat([x, torch.randn(300, 1)], 1)).round()[:, : int(np.prod(shape))]
    shaped = x.reshape(300, *shape)
    result = log_prob(theta.numpy(), convert(shaped), convert(shaped[:1]))
    assert torch.equal(result, log_prob(theta, x, x[0]))


def test_boolean_data():
    prior = torch.distributions.Beta(2.0, 2.0)
    theta = prior.sample((6000,))
    posterior = fitted(theta, torch.rand(6000, 30) < theta[:, None], prior).build_posterior()
    exact = torch.distributions.Beta(2.0 + 20, 2.0 + 10)
    assert_moments(
        posterior.sample((3000,), torch.arange(30) % 3 > 0), exact.mean, exact.stddev, 500
    )


@given(
    exponents=st.lists(st.integers(-12, 12), min_size=3, max_size=3),
    offset=st.floats(-1e6, 1e6),
    published=st.booleans(),
)
def test_units_and_offsets_change_nothing(exponents, offset, published):
    theta, x, expected = in_plain_units(published)
    scale = 10.0 ** torch.tensor(exponents).double()
    result = log_prob_of(
        theta, (x.double() + offset) * scale, (X_O.double() + offset) * scale, published
    )
    # Rounding steers the optimiser a little; sampling error in these values is ten times larger.
    torch.testing.assert_close(result, expected, atol=0.02, rtol=0)


@cache
def in_plain_units(published):
    torch.manual_seed(SEED)
    theta, x = simulations(500)
    return theta, x, log_prob_of(theta, x, X_O, published)


def log_prob_of(theta, x, x_o, published):
    return fitted(theta, x, seed=SEED, published=published).build_posterior().log_prob(GRID, x_o)


def padded(x):
    return torch.cat([0 * x[..., :1] + 7, x, 3 * x[..., :1] - x[..., 1:2] + 1, x], -1)


def test_redundant_columns_change_nothing_and_a_contradiction_warns():
    theta, x = simulations(500)
    torch.testing.assert_close(log_prob(theta, padded(x), padded(X_O)), log_prob(theta, x, X_O))
    contradiction = padded(X_O).index_fill(0, torch.tensor(0), 7.1)
    with pytest.warns(SeMPLEWarning, match=r"Column\(s\) \[0\] of x are constant"):
        fitted(theta, padded(x)).build_posterior().sample((10,), contradiction)


def test_constant_data_give_the_prior():
    posterior = fitted(PRIOR.sample((4000,)), torch.ones(4000, 2)).build_posterior()
    assert_posterior(posterior.sample((3000,), [1, 1]), PRIOR)


def test_data_frames_are_matched_by_name():
    theta, x = simulations(300)
    frame, x_o = pd.DataFrame(x.numpy(), columns=list("abc")), pd.Series(X_O.numpy(), list("abc"))
    assert torch.equal(log_prob(theta, frame, x_o[::-1]), log_prob(theta, x, X_O))
    with pytest.raises(ValueError, match="same columns"):
        log_prob(theta, frame, frame[:1].rename(columns={"a": "z"}))


def test_reusing_a_buffer_does_not_change_stored_simulations():
    theta, x = (values.double() for values in simulations(50))
    inference, original = trainer().append_simulations(theta, x), x.clone()
    x.zero_()
    assert torch.equal(inference.get_simulations()[1], original)


@pytest.mark.parametrize("size", [1e3, 1e30])
def test_a_few_enormous_outliers_do_not_spoil_the_fit(size):
    theta, x = simulations()
    x[:8] = size * torch.randn(8, 3)
    assert_posterior(fitted(theta, x).build_posterior().sample((4000,), X_O), exact_posterior())


def test_too_few_simulations():
    with pytest.raises(ValueError, match="At least 14 are needed"):
        fitted(*simulations(5))
    theta, x = simulations(30)
    x, x_o = torch.cat([x, torch.randn(30, 60)], 1), torch.cat([X_O, torch.randn(60)])
    # The warning counts the values that are modelled, which a reduction may make few.
    with pytest.warns(SeMPLEWarning, match="regularised.*at least 650"):
        unreduced = fitted(theta, x, reduce_x=False)
    for inference in (unreduced, fitted(theta, x)):
        samples = inference.build_posterior().sample((500,), x_o)
        assert (samples.std(0) > 0.5 * exact_posterior().stddev).all()


@pytest.mark.parametrize("published", [False, True])
@pytest.mark.parametrize("sharpness", [8, 1e6])
def test_failures_on_one_side_of_the_posterior(published, sharpness):
    exact = exact_posterior()

    def succeeds(theta):
        return torch.rand(len(theta)) < torch.sigmoid(sharpness * (exact.mean[0] - theta[:, 0]))

    def fragile(theta):
        return torch.where(succeeds(theta)[:, None], simulate(theta), torch.nan)

    with pytest.warns(SeMPLEWarning, match=r"[\d,]+ of 3,000 simulations") as caught:
        posterior = run_rounds(trainer(published=published), PRIOR, fragile, X_O, 1, 3000)
    assert len(caught) == 1
    draws = exact.sample((200_000,))
    draws = draws[succeeds(draws)]
    assert_moments(
        posterior.sample((4000,)), draws.mean(0), draws.std(0), 100 if published else 400
    )
    with pytest.warns(SeMPLEWarning, match="simulations hold NaN"):
        posterior = run_rounds(trainer(published=published), PRIOR, fragile, X_O, 3, 2000)
    assert_moments(posterior.sample((10_000,)), draws.mean(0), draws.std(0), 400)


def test_invalid_rows_can_be_refused():
    theta, x = simulations(50)
    x[3, 1] = torch.inf
    with pytest.raises(ValueError, match="1 of 50"):
        trainer().append_simulations(theta, x, exclude_invalid_x=False)


@pytest.mark.parametrize(
    "summary",
    [lambda x: x.mean(1), lambda x: np.mean(x, axis=1), lambda x: torch.full((4,), 0.25) @ x],
)
def test_a_summary_function_serves_simulations_and_observations(summary):
    theta = PRIOR.sample((4000,))
    x = torch.stack([simulate(theta) for _ in range(4)], 1)
    posterior = fitted(theta, x, summary_fn=summary).build_posterior()
    assert_posterior(posterior.sample((4000,), x[0]), exact_posterior(x[0]))


def test_oversized_data_are_refused_before_allocating():
    huge = torch.zeros(1, 1).expand(10**6, 10**6)
    with pytest.raises(ValueError, match="summary_fn"):
        trainer().append_simulations(huge[:, :2], huge)
    with pytest.raises(ValueError, match="supported total"):
        trainer().append_simulations(huge[:, :2], huge[:, :1000])
    with pytest.raises(ValueError, match="at most 500. Use summary"):
        fitted(PRIOR.sample((6000,)), torch.randn(6000, 500), published=True)
