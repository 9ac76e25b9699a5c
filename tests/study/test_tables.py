"""Tables as they were recorded: names, text, sessions, varying lengths and long tables."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from torch import distributions as d

from problems import assert_moments, grid_moments
from sbi_semple import (
    Population,
    PopulationPosterior,
    SeMPLE,
    SeMPLEPosterior,
    infer,
    infer_population,
    plots,
)
from sbi_semple.inputs import Hierarchy
from seeds import SEED

QUIET = {"seed": SEED, "num_rounds": 2, "show_progress_bars": False}
BIAS = {"bias": stats.norm(0, 1)}
CUES = np.array(["up", "down", "flat"] * 4)
PUSH = {"up": 1.0, "down": -1.0, "flat": 0.0}
TABLE = {"note": [f"row {k}" for k in range(12)], "cue": CUES, "answer": ["yes"] * 8 + ["no"] * 4}


def answering(theta, known, push=PUSH, levels=("no", "yes")):
    logits = np.asarray(theta)[:, 0] + np.array([push[cue] for cue in known["cue"]])
    return {"answer": np.array(levels)[(np.random.logistic(size=len(logits)) < logits) * 1]}


def exact_bias():
    push, said = torch.tensor([PUSH[cue] for cue in CUES]), torch.arange(12) < 8

    def log_density(bias):
        return d.Bernoulli(logits=bias[:, None] + push).log_prob(said.double()).sum(1) - bias**2 / 2

    return grid_moments(log_density, -4, 4)


class Counted:
    def __init__(self, simulator, most=np.inf):
        self.simulator, self.most, self.rows = simulator, most, 0

    def __call__(self, theta, *known):
        if self.rows > self.most:
            raise KeyboardInterrupt
        self.rows += len(theta) if theta.ndim > 1 else 1
        return self.simulator(theta, *known)


@settings(max_examples=5)
@given(
    st.permutations(range(12)),
    st.permutations(["a", "b", "é"]),
    st.sampled_from([pd.DataFrame, pl.DataFrame, lambda t: pd.DataFrame(t).astype("category")]),
    st.booleans(),
)
def test_row_order_unused_columns_and_names_of_levels_do_not_matter(order, names, frame, extra):
    renamed, levels = dict(zip(PUSH, names, strict=True)), names[:2]
    table = {
        "cue": [renamed[CUES[k]] for k in order],
        "answer": [levels[TABLE["answer"][k] == "yes"] for k in order],
    }
    table |= {"weight": np.append(np.nan, np.arange(11)), "note": TABLE["note"]} if extra else {}
    push = {renamed[cue]: value for cue, value in PUSH.items()}
    posterior = infer(
        lambda theta, known: answering(theta, known, push, levels),
        BIAS,
        frame(table),
        2000,
        conditions=["cue"],
        check=False,
        **QUIET,
    )
    assert_moments(posterior.sample((2000,)), *exact_bias(), 1 / (1 / 2000 + 3 * 12 / 2000))


def test_names_and_levels_reach_the_summary_plots_arviz_and_files():
    posterior = infer(answering, BIAS, pd.DataFrame(TABLE), 1000, conditions=["cue"], **QUIET)
    posterior.save("file")
    loaded = SeMPLEPosterior.load("file")
    assert loaded.summary().splitlines()[-1].endswith(" bias")
    assert plots.plot_rounds(loaded).axes[0].get_xlabel() == "bias"
    (axis,) = plots.plot_predictive(loaded, answering).axes
    assert {tick.get_text() for tick in axis.get_xticklabels()} == set(PUSH)
    assert axis.get_xlabel() == "cue"
    assert axis.get_ylabel() in ("share with answer = yes", "share with answer = no")
    assert list(loaded.to_arviz(40).posterior.data_vars) == ["bias"]
    theta, table = torch.tensor([[0.3], [1.0]]), pl.DataFrame(TABLE)
    torch.testing.assert_close(
        loaded.log_likelihood(theta, table[:5]) + loaded.log_likelihood(theta, table[5:]),
        posterior.log_likelihood(theta),
    )
    with pytest.raises(ValueError, match="'cue' has the level 'left'"):
        loaded.sample((1,), {"cue": ["left"], "answer": ["no"]})


def test_the_simulator_gets_each_column_in_its_own_type():
    seen = {}

    def simulator(theta, known):
        for name, column in known.items():
            seen.setdefault(name, set()).update((type(v), v) for v in column.tolist())
        return {"y": theta[:, 0] + torch.randn(len(theta)), "cue": known["cue"]}

    columns = {"cue": ["1", "2"], "flag": [True, False], "count": [3, 2**40], "dose": [0.1, 0.2]}
    table = pd.DataFrame(columns | {"y": [0.0, 1.0]})
    infer(simulator, BIAS, table, 200, conditions=list(columns), check=False, **QUIET)
    assert seen == {name: {(type(v), v) for v in values} for name, values in columns.items()}


@pytest.mark.parametrize(
    ("change", "conditions", "message"),
    [
        ({}, ["cues"], "'cues'.*Did you mean 'cue'"),
        ({}, ["cue", "cue"], "repeats a label, 'cue'"),
        ({"answer": ["yes"] * 11 + ["Yes"]}, ["cue"], "'answer'.*level 'Yes'"),
        ({"answer": [0, 1] * 6}, ["cue"], "'answer'.*holds numbers"),
        ({"cue": [None, *CUES[1:]]}, ["cue"], "'cue'.*row 0"),
        ({"answer": None}, ["cue"], r"lacks \['answer'\]"),
    ],
)
def test_a_faulty_table_is_named_before_the_budget_is_spent(change, conditions, message):
    table = pd.DataFrame({k: v for k, v in (TABLE | change).items() if v is not None})
    with pytest.raises(ValueError, match=message):
        infer(simulator := Counted(answering), BIAS, table, 2000, conditions=conditions, seed=SEED)
    assert simulator.rows < 2000 / 3  # The first round, and the trial calls.


def test_two_parameters_cannot_share_a_name():
    with pytest.raises(ValueError, match=r"name 'b\[0\]'"):
        SeMPLE({"b": d.Normal(torch.zeros(2), 1.0), "b[0]": stats.norm()})


def events(theta):
    """A Poisson number of values, whose mean is the log of their rate."""
    return [level + torch.randn(int(torch.poisson(level.exp()))) for level in theta[:, 0]]


@pytest.mark.parametrize("seen", [[], [0.5, 1.5, 0.2, 2.0, 1.1]])
def test_a_length_informs_and_may_be_zero(seen):
    x_o = torch.tensor(seen).double()

    def log_density(level):
        items = -(level[:, None] - x_o).square().sum(1) / 2
        return items + len(x_o) * level - level.exp() - level**2 / 2

    with pytest.raises(KeyboardInterrupt) as stop:
        infer(Counted(events, 1100), BIAS, x_o, 3000, checkpoint="study", **QUIET)
    assert len({len(items) for items in stop.value.simulations[0][1]}) > 1
    posterior = infer(rest := Counted(events), BIAS, x_o, 3000, checkpoint="study", **QUIET)
    assert rest.rows < 1950
    posterior.save("file")
    draws = SeMPLEPosterior.load("file").sample((2000,))
    assert_moments(draws, *grid_moments(log_density, -5, 4), 300)
    assert posterior.check().ok
    assert plots.plot_predictive(posterior, events).axes[0].get_xlabel() == "number of items"
    with pytest.raises(ValueError, match="has 99 rows"):
        posterior.sample((1,), torch.zeros(99))


def test_single_calls_may_return_frames_of_any_length():
    def survey(theta):
        count = np.random.poisson(np.exp(float(theta[0])))
        return pd.DataFrame(
            {"size": np.random.randn(count), "kind": np.random.choice(["a", "b"], count)}
        )

    x_o = pd.DataFrame({"kind": ["a", "b", "b"], "size": [0.1, -0.4, 0.8], "note": ["x", "y", "z"]})
    draws = infer(survey, BIAS, x_o, 2000, **QUIET | {"num_rounds": 1}).sample((2000,))
    assert_moments(draws, *grid_moments(lambda v: 3 * v - v.exp() - v**2 / 2, -5, 4), 200)


def carrying(theta, known):
    """Each value keeps half of the one before, and the parameter scales the push."""
    values = [torch.zeros(len(theta))]
    for push in known["push"].float():
        values.append(0.5 * values[-1] + theta[:, 0] * push + torch.randn(len(theta)))
    return {"y": torch.stack(values[1:], 1)}


def session(gain, length):
    push = torch.randn(length)
    return pd.DataFrame(
        {"push": push.numpy(), "y": carrying(gain.view(1, 1), {"push": push})["y"][0].numpy()}
    )


def evidence(table):
    """The precision that a session gives the gain, and that times its estimate."""
    news = table["y"] - 0.5 * table["y"].shift(fill_value=0)
    return float((table["push"] ** 2).sum()), float((table["push"] * news).sum())


def test_a_session_is_refused_as_trials_and_exact_as_a_session():
    table, options = session(torch.tensor(0.7), 20), {"conditions": ["push"], **QUIET}
    with pytest.raises(ValueError, match="structure='session'"):
        infer(lambda t, k: {"y": carrying(t[:1], k)["y"][0]}, BIAS, table, 1000, **options)
    infer(carrying, BIAS, table, 7000, structure="session", **options).save("file")
    posterior, (precision, pull) = SeMPLEPosterior.load("file"), evidence(table)
    draws = posterior.sample((2000,))
    assert_moments(draws, pull / (1 + precision), (1 + precision) ** -0.5, 200)
    assert len(plots.plot_predictive(posterior, carrying).axes[0].lines[0].get_xdata()) == 20
    with pytest.raises(ValueError, match="one row for each row of the conditions"):
        posterior.sample((1,), table[["y"]][:9], conditions=table[["push"]])


def test_a_long_table_holds_sessions_of_unequal_lengths():
    people = {f"p{k}": session(0.5 * torch.randn(()), 10 + 3 * k) for k in (3, 0, 2, 1, 4)}
    table = (
        pd.concat(people, names=["id", "trial"]).reset_index().sort_values("trial", kind="stable")
    )
    prior = Population({"gain": stats.norm(0, 0.01)}, {"gain": stats.uniform(0.99, 0.02)})
    options = {"individual": "id", "conditions": ["push"], "structure": "session", **QUIET}
    infer_population(carrying, prior, table, 24_000, check=False, **options).save("file")
    posterior = PopulationPosterior.load("file")
    assert posterior.individuals == sorted(people)
    precision, pull = torch.tensor([evidence(people[name]) for name in sorted(people)]).T
    draws = posterior.sample((2000,))["individual"][..., 0]
    assert_moments(draws, pull / (1 + precision), (1 + precision) ** -0.5, 150)
    assert "mean[gain]" in posterior.summary()
    assert posterior.to_arviz(40).posterior["member"].values.tolist() == sorted(people)


def test_an_individual_without_a_usable_row_is_named():
    table = pl.DataFrame({"id": ["b", "a", "c", "b"], "y": [None, 1.0, 0.5, None]})
    simulator = Counted(lambda theta: {"y": theta[:, 0] + torch.randn(len(theta))})
    prior, options = Population(stats.norm(), stats.halfnorm()), {"individual": "id", **QUIET}
    with pytest.raises(ValueError, match="Individual 'b' has no usable row"):
        infer_population(simulator, prior, table, 2000, allow_missing=True, **options)
    assert simulator.rows < 100
    with pytest.raises(ValueError, match="'Id'.*lacks"):
        infer_population(simulator, prior, table, 2000, individual="Id")


@pytest.mark.parametrize(("size", "eta"), [(2, 1.0), (4, 2.5)])
def test_correlations_have_the_lkj_prior(size, eta):
    prior = Hierarchy(Population([stats.norm()] * size, [stats.halfnorm()] * size, correlation=eta))
    root = prior.root(hyper := prior.hyper.sample(4000))
    torch.testing.assert_close(prior.with_root(hyper, root), hyper)
    unit = root / prior.split(hyper)[1][..., None]
    margin = stats.beta(*[eta - 1 + size / 2] * 2, -1, 2)
    for i, j in torch.tril_indices(size, size, -1).T:
        assert stats.kstest((unit @ unit.mT)[:, i, j], margin.cdf).pvalue > 1e-4


def test_a_correlation_is_inferred_and_saved():
    spread = torch.tensor([[1.0, 0.8], [0.8, 1.0]])
    x_o = d.MultivariateNormal(torch.zeros(2), spread + 0.25 * torch.eye(2)).sample((15,))
    prior = Population([stats.norm(0, 0.01)] * 2, [stats.uniform(0.99, 0.02)] * 2, correlation=2.0)
    infer_population(
        lambda t: t + 0.5 * torch.randn_like(t),
        prior,
        x_o,
        4000,
        check=False,
        **QUIET | {"num_rounds": 1},
    ).save("file")
    draws = PopulationPosterior.load("file").sample((3000,))["correlation"]

    def log_density(r):
        total = torch.stack([1.25 + 0 * r, r, r, 1.25 + 0 * r], 1).view(-1, 1, 2, 2)
        law = d.MultivariateNormal(torch.zeros(2).double(), total)
        return law.log_prob(x_o.double()).sum(1) + (1 - r**2).log()

    assert_moments(draws[:, 0, 1], *grid_moments(log_density, -0.999, 0.999), 300)
    with pytest.raises(ValueError, match="positive η"):
        Hierarchy(Population(stats.norm(), stats.halfnorm(), correlation=True))
