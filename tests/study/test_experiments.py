"""Series, samples and tables of trials, against posteriors that are known exactly."""

import math
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from torch import distributions as d

from problems import (
    MAP,
    NOISE,
    PRIOR,
    X_O,
    assert_posterior,
    exact_posterior,
    fitted,
    simulate,
    simulations,
    trainer,
)
from sbi_semple import SeMPLEPosterior, SeMPLEWarning, infer, plots
from sbi_semple.likelihood.factors import paired_log_prob
from sbi_semple.likelihood.selection import advantage
from sbi_semple.summaries.kinds import STRUCTURES
from scoreboard.problems import REGISTRY
from seeds import SEED

QUIET = {"show_progress_bars": False, "seed": SEED}


@pytest.mark.parametrize(
    ("name", "budget", "tolerance"),
    [
        ("warming", 8_000, 0.5),
        ("height_and_weight", 4_000, 0.6),
        ("weibull_lifetimes", 2_000, 0.3),
        # With 10,000 the means scatter by 0.4 SD between seeds, which is half of this bound.
        ("graded_choices", 30_000, 0.75),
        ("survival", 10_000, 0.75),
    ],
)
def test_means_and_sds_match_the_exact_ones(name, budget, tolerance):
    problem = REGISTRY[name].problem
    x_o, conditions = problem.observe()
    exact = problem.exact(x_o, 2000, conditions)
    options = {"conditions": conditions, "batched": True, "simulation_batch_size": 2500}
    posterior = infer(problem.simulate, problem.prior, x_o, budget, check=False, **options, **QUIET)
    draws = posterior.sample((2000,))
    assert ((draws.mean(0) - exact.mean(0)) / exact.std(0)).abs().max() < tolerance
    assert (draws.std(0) / exact.std(0)).log().abs().max() < tolerance / 2


def dosed(theta, dose):
    return theta[..., 0] + theta[..., 1] * dose + 0.5 * torch.randn_like(theta[..., 0])


def exact_regression(x, dose):
    design = torch.stack([torch.ones_like(dose), dose], 1)
    covariance = (torch.eye(2) + 4 * design.T @ design).inverse()
    return d.MultivariateNormal(4 * covariance @ design.T @ x, covariance)


def test_one_fit_serves_any_design_within_its_range_also_after_loading():
    theta, dose = PRIOR.sample((6000,)), 2 * torch.rand(6000) - 1
    inference = trainer()
    inference.append_simulations(
        theta, dosed(theta, dose), conditions=pd.DataFrame({"dose": dose})
    ).train()
    design = torch.tensor([-0.8, 0.0, 0.1, 0.9, 0.9])
    x_o = 0.5 - design
    inference.build_posterior().set_default_x(x_o, conditions={"dose": design}).save("file")
    posterior = SeMPLEPosterior.load("file")
    assert_posterior(posterior.sample((4000,)), exact_regression(x_o, design), 6000 / 5)
    assert_posterior(
        posterior.sample((4000,), conditions=-design), exact_regression(x_o, -design), 6000 / 5
    )
    torch.testing.assert_close(
        posterior.map(conditions=-design)[0], exact_regression(x_o, -design).mean, atol=0.1, rtol=0
    )
    assert posterior.sample_batched((3,), x_o, conditions=design).shape == (3, 5, 2)
    assert inference.get_simulations()[1].shape == (6000, 1)
    assert len(plots.plot_predictive(posterior, dosed).axes) == 1
    with pytest.warns(SeMPLEWarning, match="outside the simulated range"):
        posterior.sample((200,), conditions=3 * design)
    with pytest.raises(ValueError, match="conditions has 4 row.* and x has 5"):
        posterior.sample((1,), conditions=design[1:])
    with pytest.raises(ValueError, match="Pass conditions="):
        posterior.sample((1,), x_o + 1)


@pytest.mark.parametrize("batched", [True, False])
def test_the_simulator_gets_observed_conditions_in_their_own_type(batched):
    seen, gains = set(), np.array([1.0, 0.0, 0.0, -1.0])

    def simulator(theta, level):
        seen.update(np.atleast_1d(level).tolist())
        return theta[..., 0] * gains[level] + theta[..., 1] + np.random.normal(size=np.shape(level))

    options = {"conditions": [0, 3, 3], "batched": batched, "checkpoint": "run", "num_rounds": 2}
    infer(simulator, PRIOR, [0.5, 0.1, -0.1], 500, **options, **QUIET)
    assert seen == {0, 3}
    with pytest.raises(ValueError, match="differs in conditions"):
        infer(
            simulator, PRIOR, [0.5, 0.1, -0.1], 500, **options | {"conditions": [0, 0, 3]}, **QUIET
        )


def exact_with_gaps(matrix, x):
    rows, values = matrix.repeat(len(x), 1)[~x.isnan().flatten()], x[~x.isnan()]
    covariance = (torch.eye(2) + rows.T @ rows / NOISE**2).inverse()
    return d.MultivariateNormal(covariance @ rows.T @ values / NOISE**2, covariance)


def test_a_third_of_a_long_observation_is_integrated_out_also_after_loading():
    matrix, theta = torch.randn(30, 2) / 4, PRIOR.sample((6000,))
    x = theta @ matrix.T + NOISE * torch.randn(6000, 30)
    x_o = torch.where(torch.arange(30) % 3 == 0, math.nan, x[:1])
    fitted(theta, x, allow_missing=True).build_posterior().save("file")
    assert_posterior(
        SeMPLEPosterior.load("file").sample((4000,), x_o), exact_with_gaps(matrix, x_o), 1500
    )


def test_trials_may_each_lack_other_values():
    x_o = X_O.repeat(4, 1)
    x_o[0, 0] = x_o[1, 1:] = x_o[2] = math.nan
    posterior = infer(simulate, PRIOR, x_o, 3000, num_rounds=2, allow_missing=True, **QUIET)
    assert_posterior(posterior.sample((4000,)), exact_with_gaps(MAP, x_o), 1000)


def test_a_summary_that_skips_gaps_counts_as_missing_too():
    def summary_fn(x):
        return torch.stack([x[:, 0], x[:, 1:].nanmean(1)], 1)

    x_o = torch.tensor([[0.8, 0.5, math.nan]])
    posterior = fitted(*simulations(), allow_missing=True, summary_fn=summary_fn).build_posterior()
    assert_posterior(
        posterior.sample((4000,), x_o),
        exact_with_gaps(MAP, torch.tensor([[0.8, math.nan, math.nan]])),
    )
    with pytest.raises(ValueError, match="Nothing of the observation is left"):
        posterior.sample((1,), [math.nan, 0.5, math.nan])


def test_nan_is_refused_unless_allowed():
    with pytest.raises(ValueError, match="allow_missing=True"):
        infer(simulate, PRIOR, [0.1, math.nan, 0.2], 500)
    with pytest.raises(ValueError, match="allow_missing=True"):
        fitted(*simulations(300)).build_posterior().sample((1,), [0.1, math.nan, 0.2])


def test_a_larger_budget_continues_a_checkpoint_and_repeats_nothing():
    simulated = []

    def simulator(theta):
        simulated.append(theta)
        return simulate(theta)

    run = partial(infer, simulator, PRIOR, X_O, checkpoint="run", batched=True, **QUIET)
    first = run(600).sample((5,))
    longer = run(2000)
    assert sum(map(len, simulated)) == 2000
    assert_posterior(longer.sample((4000,)), exact_posterior(), 2000)
    run(2000)
    assert torch.equal(run(600).sample((5,)), first)
    assert sum(map(len, simulated)) == 2000
    with pytest.raises(ValueError, match="differs in num_simulations"):
        run(500)


def test_more_effort_gives_a_higher_likelihood_on_fresh_simulations():
    def fresh_scores():
        theta = PRIOR.sample((8000,))
        x = (2 * theta).sin() + 0.1 * theta.abs().add(0.5) * torch.randn_like(theta)
        for effort in ("quick", "default", "thorough"):
            fit = fitted(theta[:3000], x[:3000], effort=effort).engine.state.surrogate
            yield paired_log_prob(fit.factors, fit.standardised(theta[3000:]), x[3000:].double())

    # One fit's luck is half of what a level of effort gains, so three studies are pooled.
    scores = list(map(torch.cat, zip(*(fresh_scores() for _ in range(3)), strict=True)))
    assert advantage(scores[1], scores[0]) > 2
    assert advantage(scores[2], scores[1]) > 2


@pytest.mark.filterwarnings("ignore::sbi_semple.SeMPLEWarning")
@pytest.mark.parametrize("structure", STRUCTURES)
def test_every_structure_lasts_through_all_rounds(structure):
    def simulator(theta):
        x = theta[:, :1] + theta[:, 1:].exp() * torch.randn(len(theta), 20)
        return x.view(-1, 4, 5) if structure == "field" else x

    posterior = infer(
        simulator,
        PRIOR,
        simulator(torch.zeros(1, 2)),
        300,
        num_rounds=3,
        check=False,
        structure=structure,
        **QUIET,
    )
    assert posterior.sample((500,)).mean(0).abs().max() < 1
