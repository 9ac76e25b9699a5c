import math
import pickle
from dataclasses import replace
from functools import partial
from importlib.util import find_spec

import pandas as pd
import pytest
import torch
from scipy import stats
from torch import distributions as d
from torch.nn.functional import one_hot

from problems import fitted
from sbi_semple import Population, PopulationPosterior, SeMPLEWarning, infer_population, plots
from sbi_semple.checks.nearby import Nearby
from sbi_semple.checks.shape import shape_verdict
from sbi_semple.inputs import Hierarchy
from sbi_semple.sampling import PopulationChains
from seeds import SEED

PRIOR = Population(stats.norm(0, 1), d.HalfNormal(1.0), d.Normal(0.0, 1.0))
QUIET = {"show_progress_bars": False, "seed": SEED}


def trial(theta, dose):
    """An individual level and a shared slope, seen twice."""
    mean = theta[:, 0] + theta[:, 1] * dose
    return mean[:, None] + 0.7 * torch.randn(len(theta), 2)


@pytest.fixture(scope="module")
def study():
    torch.manual_seed(SEED)
    doses = [2 * torch.rand(1 + index % 5) - 1 for index in range(15)]
    levels = 0.4 + 0.8 * torch.randn(15)
    x_o = [
        trial(torch.tensor([[level, -0.5]]).repeat(len(dose), 1), dose)
        for level, dose in zip(levels, doses, strict=True)
    ]
    x_o[3][0, 1] = math.nan
    options = {"conditions": doses, "allow_missing": True, "num_rounds": 2, "batched": True}
    return x_o, doses, infer_population(trial, PRIOR, x_o, 8000, **options, **QUIET)


def test_unequal_tables_with_a_gap_match_the_exact_posterior(study):
    x_o, doses, posterior = study
    x, owners = (
        torch.cat(x_o).flatten().double(),
        torch.repeat_interleave(torch.tensor([part.numel() for part in x_o])),
    )
    dose, seen = torch.cat(doses).repeat_interleave(2).double(), ~x.isnan()
    design = torch.cat([torch.ones_like(dose)[:, None], dose[:, None], one_hot(owners)], 1)[seen]
    # Given the SD, all else is Gaussian: the mean, the slope, and each level's offset.
    sds = torch.linspace(0.02, 3, 150).double()
    variances = torch.cat([torch.ones(150, 2), sds[:, None].square().expand(-1, 15)], 1)
    marginal = d.MultivariateNormal(
        0 * x[seen], design * variances[:, None] @ design.T + 0.49 * torch.eye(int(seen.sum()))
    )
    chosen = torch.multinomial((marginal.log_prob(x[seen]) - sds**2 / 2).softmax(0), 4000, True)
    covariance = ((1 / variances).diag_embed() + design.T @ design / 0.49).inverse()[chosen]
    linear = d.MultivariateNormal(covariance @ design.T @ x[seen] / 0.49, covariance).sample()
    exact = torch.cat(
        [linear[:, :1], sds[chosen, None], linear[:, 1:2], linear[:, :1] + linear[:, 2:]], 1
    )

    draws = posterior.sample((3000,))
    assert [tuple(part.shape) for part in draws.values()] == [(3000, 1)] * 3 + [(3000, 15, 1)]
    ours = torch.cat([part.flatten(1) for part in draws.values()], 1)
    assert ((ours.mean(0) - exact.mean(0)) / exact.std(0)).abs().max() < 0.35
    assert (ours.std(0) / exact.std(0) - 1).abs().max() < 0.2
    assert posterior.diagnostics.r_hat < 1.1
    assert posterior.diagnostics.ess > 300


def test_it_is_checked_saved_exported_and_plotted(study):
    posterior = study[2]
    assert list(posterior.check().mean_errors) == ["mean[0]", "sd[0]", "shared[0]"]
    posterior.save("file")
    copies = [PopulationPosterior.load("file"), pickle.loads(pickle.dumps(posterior))]
    first, second = (each.sample((2, 3))["individual"] for each in copies)
    assert first.shape == (2, 3, 15, 1)
    assert torch.equal(first, second)
    assert plots.plot_population(posterior, ["$level"]).axes[0].get_ylabel() == "$level"
    if find_spec("arviz"):
        assert posterior.to_arviz(100).posterior["individual"].shape == (32, 40, 15, 1)


@pytest.mark.usefixtures("short_chains")
def test_few_simulations_for_many_individuals_warn_and_a_checkpoint_continues():
    simulated = []

    def simulator(theta):
        simulated.append(len(theta))
        return theta + 0.5 * torch.randn_like(theta)

    prior, x_o = (
        Population(d.Normal(torch.zeros(2), 1.0), d.HalfNormal(torch.ones(2))),
        torch.randn(150, 2),
    )
    run = partial(infer_population, simulator, prior, x_o, checkpoint="run", num_rounds=1, **QUIET)
    with pytest.warns(SeMPLEWarning, match="adds up over individuals"):
        run(200)
    assert run(400, check=False).sample((3,))["shared"].shape == (3, 0)
    assert sum(simulated) == 400


@pytest.mark.parametrize(
    ("prior", "x_o", "conditions", "message"),
    [
        (d.Normal(0.0, 1.0), torch.zeros(3, 2), None, "must be a Population"),
        (
            Population(d.Normal(torch.zeros(2), 1.0), d.HalfNormal(1.0)),
            torch.zeros(3, 2),
            None,
            "2 mean.* 1 SD",
        ),
        (
            Population(d.Normal(0.0, 1.0), d.Normal(0.0, 1.0)),
            torch.zeros(3, 2),
            None,
            "allows zero or less",
        ),
        (PRIOR, torch.zeros(1, 2), None, "at least two"),
        (PRIOR, pd.DataFrame({"a": [1, 2]}), None, "one entry per individual"),
        (PRIOR, torch.zeros(3, 2), [[0.0]] * 2, "2 entries and x_o has 3"),
        (PRIOR, [[0.0, 0.0], [0.0, 0.0, 0.0]], [[0.0]] * 2, "Individual 1 of x_o has shape"),
        (PRIOR, torch.zeros(2, 2), [[0.0], [0.0, 1.0]], "Individual 1 has 1 row"),
    ],
)
def test_bad_input_names_its_cause(prior, x_o, conditions, message):
    with pytest.raises((ValueError, TypeError), match=message):
        infer_population(trial, prior, x_o, 500, conditions=conditions, **QUIET)


@pytest.mark.parametrize("wobble", [0.0, 0.5])
def test_only_a_surrogate_that_misses_a_bend_lacks_fit(wobble):
    prior = d.Normal(torch.zeros(1), 1.0)
    theta = prior.sample((20_000,))
    straight = theta + torch.randn_like(theta)
    engine = fitted(theta, straight, prior, num_components=1).build_posterior().engine
    data = replace(engine.simulations(), x=(straight + wobble * (3 * theta).sin()).double())
    nearby = Nearby.at(engine.state.surrogate, data, torch.arange(len(theta)), len(theta))
    assert (shape_verdict(nearby, 100).level > 1) == bool(wobble)


def test_chains_that_start_at_poor_shared_parameters_catch_up():
    def likelihoods(theta):
        """A false mode, far from the true one and five nats an individual below it."""
        heights = -200 * (theta[..., 1:] - torch.tensor([1.0, -1.0])).square() - torch.tensor(
            [0, 5]
        )
        return heights.logsumexp(2) - 0.5 * theta[..., 0].square()

    shared = torch.tensor([1.0, -1.0]).double().repeat(16)[:, None]
    chains = PopulationChains(
        likelihoods, Hierarchy(PRIOR, "cpu"), torch.randn(20, 32, 1).double(), shared
    )
    chains.warm_up(3)
    assert (chains.hyper[:, 2] - 1).abs().max() < 0.1
