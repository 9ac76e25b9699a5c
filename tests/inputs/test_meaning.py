"""What a table means: its types, digits, labels, codes and gaps."""

import datetime as dt
import warnings
from collections import deque

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.distributions import HalfNormal, Normal

from problems import PRIOR, assert_moments, fitted, trainer
from sbi_semple import Population, SeMPLEPosterior, SeMPLEWarning, infer, infer_population, plots
from seeds import SEED

pytestmark = pytest.mark.filterwarnings("ignore::sbi_semple.SeMPLEWarning")
QUIET = {"seed": SEED, "show_progress_bars": False, "num_rounds": 1}
NOON = np.datetime64("2024-03-01T12:00:00", "ns")
STEPS = np.array([0, 1, 5, 9])


def regression(design, y):
    covariance = np.linalg.inv(np.eye(design.shape[1]) + design.T @ design)
    return torch.tensor(covariance @ design.T @ y), torch.tensor(np.diag(covariance) ** 0.5)


@pytest.mark.parametrize(
    ("conditions", "expected"),
    [
        ([True, False, True, True], np.array([True, False])),
        (pl.Series([True, False, True, True]), np.array([True, False])),
        (pd.Series([True, False, True, True], dtype="boolean"), np.array([True, False])),
        (pd.Series(STEPS, dtype="Int64"), STEPS),
        (pd.Series(STEPS, dtype="category"), STEPS),
        (pl.DataFrame({"level": STEPS}), STEPS),
        (2**60 + STEPS, 2**60 + STEPS),
        (1e12 + STEPS / 10, 1e12 + STEPS / 10),
        (NOON + STEPS, NOON + STEPS),
        (pd.Series(NOON + STEPS).dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"), NOON + STEPS),
        ([dt.date(2024, 3, 1 + k) for k in STEPS], np.datetime64("2024-03-01") + STEPS),
        (pd.to_timedelta(STEPS, "ms").as_unit("ms"), STEPS.astype("timedelta64[ms]")),
    ],
)
def test_conditions_arrive_as_they_were_given_also_after_loading(conditions, expected):
    seen = []

    def simulator(theta, known):
        seen.append(np.asarray(known).ravel())
        return theta[:, :1] + torch.randn(len(theta), 1)

    options = {"conditions": conditions, "num_components": 1, "check": False}
    infer(simulator, PRIOR, [0.0] * 4, 200, **options, **QUIET).save("file")
    posterior = SeMPLEPosterior.load("file")
    plots.plot_predictive(posterior, simulator)
    assert {part.dtype for part in seen} == {expected.dtype}
    np.testing.assert_array_equal(np.unique(np.concatenate(seen)), np.unique(expected))
    theta = torch.zeros(1, 2)
    assert posterior.potential(theta, conditions=conditions) == posterior.potential(theta)


@pytest.mark.parametrize(
    ("conditions", "effect"),
    [
        (np.arange(12) % 2 == 0, lambda theta, cued: theta[:, 0] * cued + theta[:, 1] * (1 - cued)),
        (np.eye(2)[np.arange(12) % 2], lambda theta, w: (theta[:, None] @ w[..., None]).flatten()),
    ],
)
def test_a_simulator_that_needs_integers_or_float32_still_gets_them(conditions, effect):
    y = np.random.default_rng(0).normal(size=12)

    def simulator(theta, known):
        return effect(theta, known) + torch.randn(len(theta))

    draws = infer(simulator, PRIOR, y, 3000, conditions=conditions, **QUIET).sample((2000,))
    assert_moments(draws, *regression(np.eye(2)[np.arange(12) % 2], y), 3000 / 12 / 4)


def test_integers_too_fine_for_float64_are_refused_as_data():
    with pytest.raises(ValueError, match="Subtract the same offset"):
        trainer().append_simulations(PRIOR.sample((50,)), 2**60 + np.arange(50))


DOSE = np.tile([-1.0, 0.0, 0.5, 1.0], 4)
RESPONSE = (0.5 + DOSE + np.random.default_rng(1).normal(size=16)).round(3)
CONTAINERS = {
    "array": lambda y, dose, _: (y[:, None], dose),
    "lists": lambda y, dose, _: (y.tolist(), dose.tolist()),
    "tensors": lambda y, dose, _: (torch.tensor(y), torch.tensor(dose)),
    "dicts": lambda y, dose, _: ({"y": y}, {"dose": dose}),
    "records": lambda y, dose, _: ([{"y": v} for v in y], [{"dose": v} for v in dose]),
    "polars": lambda y, dose, _: (pl.DataFrame({"y": y, "note": "a"}), pl.Series(dose)),
    "pandas": lambda y, dose, order: (
        pd.DataFrame({"note": "a", "y": y}, index=100 + np.arange(16)),
        pd.Series(dose, index=100 + np.arange(16)).iloc[order],
    ),
}
# Each type's way to write a dose, and the way back.
TYPES = {
    "float": (lambda dose, offset: dose + offset, lambda known, offset: known - offset),
    "integer": (
        lambda dose, offset: (2 * dose).astype(int) + offset**2,
        lambda known, offset: (known - offset**2) / 2,
    ),
}


def study(container, kind, order, offset):
    write, read = TYPES[kind]
    x_o, conditions = CONTAINERS[container](
        RESPONSE[order] + offset, write(DOSE[order], offset), order
    )

    def simulator(theta, known):
        theta, dose = np.asarray(theta, float), read(np.asarray(known).ravel(), offset)
        return {"y": offset + (theta[:, 0] + theta[:, 1] * dose + np.random.randn(len(theta)))}

    return infer(
        simulator, PRIOR, x_o, 2000, conditions=conditions, batched=True, check=False, **QUIET
    )


@settings(max_examples=14)
@given(
    st.sampled_from(list(CONTAINERS)),
    st.sampled_from(list(TYPES)),
    st.permutations(range(16)),
    st.sampled_from([0, -(10**6), 17 * 10**8]),
)
def test_containers_types_row_orders_and_offsets_give_one_posterior(container, kind, order, offset):
    draws = study(container, kind, list(order), offset).sample((2000,))
    # A regression on four terms, whose error adds up over 16 trials.
    assert_moments(draws, *regression(np.c_[np.ones(16), DOSE], RESPONSE), 2000 / 16 / 4)


LEVELS = np.array([1.0, 0.0, -1.0])


@pytest.mark.parametrize(
    "labels",
    [[1990, 2000, 2010], pd.date_range("2024", periods=3), pd.Index([0, 1, 2], name="site")],
)
@pytest.mark.parametrize(
    "container",
    [pd.Series, lambda v, i: pd.DataFrame({"level": v}, i), lambda v, i: {"a": pd.Series(v, i)}],
)
def test_labelled_rows_are_aligned_between_simulations_and_with_the_data(labels, container):
    labels = pd.Index(labels)

    def simulator(theta):
        order = np.random.permutation(3)
        return container((np.asarray(theta) + np.random.randn(3))[order], labels[order])

    x_o = container(LEVELS[::-1] * 2, labels[::-1])
    infer(
        simulator, Normal(torch.zeros(3), 1.0), x_o, 500, batched=False, check=False, **QUIET
    ).save("file")
    draws = SeMPLEPosterior.load("file").sample((2000,), x_o)
    assert_moments(draws, torch.tensor(LEVELS), 0.5**0.5, 500 / 5)


def test_rows_whose_order_cannot_be_known_are_refused_or_told():
    theta = pd.DataFrame(PRIOR.sample((50,)).numpy(), columns=["a", "b"])
    with pytest.raises(ValueError, match="same index in different orders.*sort_index"):
        trainer().append_simulations(theta.iloc[::-1], theta)
    sites = [pd.DataFrame({"y": row}, ["north", "south"]) for row in theta.to_numpy()]
    with pytest.raises(ValueError, match=r"row labels \['North'\]"):
        fitted(theta, sites).build_posterior().sample(x=sites[0].rename({"north": "North"}))
    with pytest.warns(SeMPLEWarning, match="matched by position"):
        trainer().append_simulations(theta, [pd.Series(r).sort_values() for r in theta.to_numpy()])


def test_a_batch_that_comes_back_sorted_is_put_in_order():
    def simulator(theta):
        return pd.DataFrame((theta + torch.randn_like(theta)).numpy()).sort_values(0)

    draws = infer(simulator, PRIOR, [2.0, -2.0], 1000, batched=True, **QUIET).sample((2000,))
    assert_moments(draws, torch.tensor([1.0, -1.0]), 0.5**0.5, 1000 / 10)


def masked(row):
    return np.ma.masked_equal(row, -9.0)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda x: deque(map(masked, x)),
        lambda x: [list(masked(row)) for row in x],
        lambda x: {"a": list(masked(x[:, 0])), "b": x[:, 1]},
        lambda x: [[pd.NA if v < 0 else v for v in row] for row in x],
        lambda x: pd.DataFrame([[np.ma.masked if v < 0 else v for v in row] for row in x]),
        lambda x: [torch.tensor(x[1]), masked(x[0]), *x[2:]][1::-1] + list(x[2:]),
        lambda x: torch.masked.masked_tensor(torch.tensor(x), torch.tensor(x) >= 0),
    ],
)
@pytest.mark.filterwarnings("ignore:The PyTorch API of MaskedTensors")
def test_masks_survive_any_container(wrap):
    x = np.array([[-9.0, 1.0], [2.0, 3.0], [4.0, 5.0]])
    stored = trainer().append_simulations(torch.zeros(3, 2), wrap(x)).get_simulations()[1]
    np.testing.assert_array_equal(stored, masked(x).filled(np.nan))


def lifetimes(theta):
    return (theta[:, :1] / 3 + 0.5 * torch.randn(len(theta), 2)).exp()


@pytest.mark.parametrize(("code", "rows"), [(-999.0, [7]), (9999.0, [7]), (0.0, [7, 11, 12])])
def test_a_code_is_named_with_its_row_and_column(code, rows):
    x_o = pd.DataFrame(lifetimes(torch.zeros(60, 2)).numpy(), columns=["first", "second"])
    x_o.loc[rows, "second"] = code

    def simulator(theta):
        return dict(zip(x_o.columns, lifetimes(theta).T, strict=True))

    with pytest.warns(SeMPLEWarning, match=f"{code:g} in row 7, column 'second'"):
        infer(simulator, PRIOR, x_o, 1000, **QUIET)


@pytest.mark.parametrize("summary_fn", [None, lambda x: x.median(1).values])
def test_a_code_in_a_series_is_named_also_behind_summaries(summary_fn):
    def simulator(theta):
        return theta[:, None] + torch.randn(len(theta), 20, 2)

    x_o = simulator(torch.zeros(1, 2))[0]
    x_o[13, 1] = -999
    with pytest.warns(SeMPLEWarning, match="-999 in row 13, column 1"):
        infer(simulator, PRIOR, x_o, 500, summary_fn=summary_fn, **QUIET)


@pytest.mark.parametrize("hidden", [lambda x: x < 0.6, lambda x: x > 2.0])
def test_gaps_that_the_simulator_gives_too_are_said_to_count(hidden):
    def simulator(theta):
        return (x := lifetimes(theta)).masked_fill(hidden(x), torch.nan)

    theta, x_o = PRIOR.sample((1000,)), simulator(torch.zeros(6, 2))
    x_o[0, 0] = torch.nan
    told, silent = (
        fitted(theta, x, allow_missing=True).build_posterior().set_default_x(x_o)
        for x in (simulator(theta), lifetimes(theta))
    )
    assert ["counts as data" in each.summary() for each in (told, silent)] == [True, False]
    assert "Missing at random" in silent.summary()
    with pytest.warns(SeMPLEWarning, match="their absence counts as data"):
        told.sample((200,))


def test_trials_that_lack_everything_are_said_to_be_ignored():
    def simulator(theta):
        return (x := lifetimes(theta)[:, :1]).masked_fill(x > 2, torch.nan)

    theta, x_o = PRIOR.sample((1000,)), torch.tensor([[0.5], [1.0], [torch.nan]])
    posterior = fitted(theta, simulator(theta), allow_missing=True).build_posterior()
    assert any("missing at random" in text for text in posterior.check(x_o).findings)


@pytest.mark.parametrize("named", [True, False])
@pytest.mark.parametrize("library", [pd, pl])
@pytest.mark.usefixtures("short_chains")
def test_a_long_table_can_be_split_by_its_key(library, named):
    y = np.random.default_rng(0).normal(size=12)
    table = library.DataFrame({"id": np.repeat(list("abcd"), 3).tolist(), "y": y})
    groups = table.groupby("id") if library is pd else table.group_by("id", maintain_order=True)

    def simulator(theta):
        x = theta[:, 0] + torch.randn(len(theta))
        return {"y": x} if named else x[:, None]

    prior = Population(Normal(torch.zeros(1), 1.0), HalfNormal(torch.ones(1)))
    with warnings.catch_warnings():
        split, plain = (
            infer_population(
                simulator, prior, x_o, 100, check=False, num_components=1, **QUIET
            ).sample((5,))
            for x_o in ([rows for _, rows in groups], y.reshape(4, 3, 1))
        )
    assert torch.equal(split["mean"], plain["mean"])
