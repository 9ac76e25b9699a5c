"""The export's groups against closed forms, and ArviZ's own tools on them."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

from problems import assert_moments
from sbi_semple import Population, infer, infer_population
from seeds import SEED

az = pytest.importorskip("arviz")
plot_ppc = getattr(az, "plot_ppc_dist", None) or az.plot_ppc
QUIET = {"seed": SEED, "show_progress_bars": False, "check": False}
TABLE = pd.DataFrame({"dose": [0.0, 1, 2, 3], "y": [1.4, 2.2, 2.4, 3.6]})


def simulator(theta, known):
    return {"y": theta[:, 0] + theta[:, 1] * known["dose"] + torch.randn(len(theta))}


def test_each_group_holds_what_it_says():
    prior = {"level": stats.norm(0, 0.3), "slope": stats.norm(0, 3)}
    posterior = infer(simulator, prior, TABLE, 4000, conditions=["dose"], **QUIET)
    data = posterior.to_arviz(2000, num_predictions=400)
    assert data["observed_data"]["y"].values.tolist() == list(TABLE.y)

    def levels(group):
        level, slope = (data[group][name].values[..., None] for name in prior)
        return level + slope * TABLE.dose.values

    for name, law in prior.items():
        draws = data["posterior"][name].values
        np.testing.assert_allclose(data["log_prior"][name], law.logpdf(draws), atol=1e-4)
        assert_moments(torch.tensor(data["prior"][name].values).flatten(), 0.0, law.std(), 2000)
    errors = data["log_likelihood"]["x_o"].values - stats.norm(levels("posterior")).logpdf(TABLE.y)
    assert errors.std() < 4 * (10 / 4000) ** 0.5  # That of a regression on some ten terms.
    for group in ("posterior", "prior"):
        y = data[f"{group}_predictive"]["y"].values
        residuals = torch.tensor(y - levels(group)[:, : y.shape[1]]).flatten()
        assert_moments(residuals, 0.0, 1.0, 1600)
    plot_ppc(data)
    plot_ppc(data, group="prior_predictive" if hasattr(az, "plot_ppc_dist") else "prior")
    sensitivity = az.psense(data) if hasattr(az, "psense") else az.psens(data)
    assert float(sensitivity["level"]) > 0.05  # ArviZ's limit, which so tight a prior passes.
    assert "posterior_predictive" not in list(posterior.to_arviz(40))
    with pytest.raises(ValueError, match="Pass that one"):
        posterior.to_arviz(40, num_predictions=4, simulator=lambda t, known: t)


def test_a_list_of_items_is_exported_without_its_padding():
    def items(theta):
        return np.random.normal(float(theta[0]), 1, 1 + np.random.poisson(3))

    data = infer(items, stats.norm(), np.array([0.5, 1, 2]), 300, num_rounds=1, **QUIET).to_arviz(
        40, num_predictions=40
    )
    assert data["observed_data"]["x_o"].values.tolist() == [[0.5, 1, 2]]
    lengths = np.isfinite(data["posterior_predictive"]["x_o"].values).sum(-1).flatten()
    assert_moments(torch.tensor(lengths).double(), 4.0, 3**0.5, 40)


def test_a_population_exports_predictions_in_the_order_of_its_rows(short_chains):
    table = pd.concat([TABLE.assign(who="b"), TABLE[1:].assign(who="a", y=-3.0)])
    prior = Population({"a": stats.norm()}, {"a": stats.uniform(1, 2)}, {"b": stats.norm()})
    options = {"individual": "who", "conditions": ["dose"], "num_rounds": 1, **QUIET}
    data = infer_population(simulator, prior, table, 500, **options).to_arviz(
        256, num_predictions=256
    )
    draws, owners = data["posterior"], data["observed_data"]["owner"].values
    levels = draws["individual"].values[..., owners, 0] + draws["shared"].values * [
        1,
        2,
        3,
        0,
        1,
        2,
        3,
    ]
    y = data["posterior_predictive"]["y"].values
    assert_moments(torch.tensor(y - levels[:, : y.shape[1]]).flatten(), 0.0, 1.0, y.size)
    assert data["log_likelihood"]["x_o"].shape[2:] == (2,)
    plot_ppc(data)
