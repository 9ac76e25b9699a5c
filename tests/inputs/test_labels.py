"""Labelled data are matched by name on every path."""

from collections import namedtuple

import pandas as pd
import polars as pl
import pytest
import torch

from problems import PRIOR, X_O, assert_posterior, exact_posterior, fitted, simulate, simulations
from sbi_semple import SeMPLEPosterior, infer
from seeds import SEED

Result = namedtuple("Result", "c a b")


def named(x, order="cab"):
    return {name: x[..., "abc".index(name)].numpy() for name in order}


def one(theta):
    order = "abc" if theta[0] > 0 else "bca"
    return {name: float(value) for name, value in named(simulate(theta[None])[0], order).items()}


SIMULATORS = {
    "dict": (lambda t: named(simulate(t)), True),
    "polars": (lambda t: pl.DataFrame(named(simulate(t))), True),
    "records": (lambda t: pd.DataFrame(named(simulate(t))).to_records(index=False), True),
    "list of dicts": (lambda t: [one(row) for row in t], True),
    "dict in changing order": (one, False),
    "series": (lambda t: pd.Series(one(t)), False),
    "named tuple": (lambda t: Result(**one(t)), False),
}


@pytest.mark.parametrize("kind", SIMULATORS)
def test_infer_and_its_checkpoint_match_names(kind):
    simulator, batched = SIMULATORS[kind]
    x_o = pl.DataFrame(named(X_O[None], "bac"))
    options = {
        "num_rounds": 1,
        "checkpoint": "run",
        "seed": SEED,
        "check": False,
        "effort": "quick",
    }
    draws = infer(simulator, PRIOR, x_o, 1000, batched=batched, **options).sample((2000,))
    assert_posterior(draws, exact_posterior(), 1000)
    assert torch.equal(
        infer(abs, PRIOR, x_o, 1000, batched=batched, **options).sample((2000,)), draws
    )
    with pytest.raises(ValueError, match="different study.*x_o"):
        infer(abs, PRIOR, x_o.rename({"a": "b", "b": "a"}), 1000, batched=batched, **options)


def test_entries_of_unequal_shapes():
    theta, x = simulations(500)
    posterior = fitted(theta, {"a": x[:, 0], "rest": x[:, 1:]}, seed=SEED).build_posterior()
    for rows in (x[0], x[:2]):
        labelled = {"rest": rows[..., 1:], "a": rows[..., 0]}
        assert torch.equal(posterior.potential(theta, labelled), posterior.potential(theta, rows))


def test_names_survive_saving_and_unknown_ones_are_refused():
    theta, x = simulations(500)
    inference = fitted(pl.DataFrame(theta.numpy(), ["u", "v"]), named(x))
    inference.build_posterior().save("file")
    posterior = SeMPLEPosterior.load("file").set_default_x(named(X_O, "abc"))
    assert torch.equal(posterior.default_x[0], X_O[[2, 0, 1]])
    for at in ({"v": 0.5, "u": -1.0}, pd.Series({"v": 0.5, "u": -1.0})):
        assert posterior.log_prob(at) == posterior.log_prob([-1.0, 0.5])
        assert posterior.log_likelihood(at) == posterior.log_likelihood([-1.0, 0.5])
    with pytest.raises(ValueError, match=r"unknown labels \['w'\]"):
        posterior.log_prob({"u": 0.0, "w": 0.0})
    with pytest.raises(ValueError, match=r"unknown labels \['w'\]"):
        inference.append_simulations(pd.DataFrame(theta.numpy(), columns=["u", "w"]), named(x))
