"""How many calls a simulator gets, and of what size."""

import itertools
import time

import numpy as np
import pytest
import torch

from sbi_semple import infer
from sbi_semple.simulation import NUM_TRIAL_SETS, Probe
from sbi_semple.simulation.mixing import FALSE_ALARM, laws_differ
from sbi_semple.study.planning import large_batch_size
from seeds import SEED

PRIOR = torch.distributions.Uniform(torch.tensor([0.2, 1.0]), torch.tensor([1.0, 20.0]))
RNG = np.random.default_rng(0)


def births(theta, mix=lambda rates: rates, rng=RNG):
    (growth, inflow), count, path = np.asarray(theta, float).T, 20, []
    for _ in range(8):
        path.append(count := rng.poisson(mix(np.atleast_1d(growth * count + inflow))))
    return np.stack(path, 1)


def modes(simulator, budget=2_000, repeats=8):
    found = []
    for seed in range(repeats):
        torch.manual_seed(SEED + seed)
        found.append(
            Probe(simulator, PRIOR.sample((NUM_TRIAL_SETS,)), budget).convention(None).mode
        )
    return found


@pytest.mark.parametrize(
    "simulator",
    [
        births,
        lambda theta: births(theta)[:, -1:],
        lambda theta: births(theta, rng=np.random.default_rng()),
        lambda theta: torch.poisson(torch.poisson(theta[:, 1:]) * theta[:, :1].repeat(1, 5)),
        lambda theta: RNG.gamma(RNG.gamma(np.asarray(theta)[:, 1:].repeat(4, 1))),
    ],
    ids=["path", "last count", "unseeded", "torch", "gamma"],
)
def test_varying_use_of_randomness_is_not_taken_for_mixing(simulator):
    assert modes(simulator).count("batch") >= 7  # A false alarm is allowed, and costs only time.


@pytest.mark.parametrize(
    "mix",
    [
        lambda rates: np.full_like(rates, rates.mean()),
        lambda rates: np.full_like(rates, rates[0]),
        lambda rates: rates + 0.05 * rates.sum(),
        lambda rates: np.roll(rates, 1),
        np.maximum.accumulate,
        np.sort,
    ],
    ids=["mean", "first", "sum", "roll", "running", "sort"],
)
def test_counts_whose_rows_do_mix_get_no_batches(mix):
    assert "batch" not in modes(lambda theta: births(theta, mix))


def test_without_the_budget_to_compare_laws_such_counts_get_single_calls():
    assert "batch" not in modes(lambda theta: births(theta, np.flip), budget=100)


def test_equal_laws_raise_no_more_alarms_than_stated():
    torch.manual_seed(SEED)
    alarms = sum(laws_differ(*torch.poisson(torch.ones(2, 20, 6))) for _ in range(2_000))
    assert alarms <= 2_000 * FALSE_ALARM + 3 * (2_000 * FALSE_ALARM) ** 0.5


@pytest.mark.parametrize(("width", "size"), [(10, 417), (20_000, 250), (10**6, 100)])
def test_batches_are_as_large_as_memory_allows(width, size):
    study = {"num_simulations": 10_000, "num_rounds": 4, "simulation_batch_size": 100}
    assert large_batch_size(study, width) == size


def test_the_draws_do_not_depend_on_the_clock(monkeypatch):
    def draws():
        return infer(births, PRIOR, seen, 200, num_rounds=2, seed=SEED, check=False).sample((20,))

    seen = births([[0.6, 10.0]])
    quick, ticks = draws(), itertools.count(0, 60.0)
    monkeypatch.setattr(time, "perf_counter", lambda: next(ticks))
    assert torch.equal(draws(), quick)


def test_a_batched_simulator_gets_six_calls_a_round_and_resumes_with_them(tmp_path):
    calls = []

    def simulator(theta):
        calls.append(len(theta))
        return births(theta)

    study = (simulator, PRIOR, births([[0.6, 10.0]]), 2_000)
    options = {"num_rounds": 2, "seed": SEED, "checkpoint": tmp_path / "study"}
    draws = infer(*study, **options).sample((20,))
    assert sum(calls) == 2_000
    assert sum(calls[-12:]) > 1_850
    calls.clear()
    assert torch.equal(infer(*study, **options).sample((20,)), draws)
    assert not calls
