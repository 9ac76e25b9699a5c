"""Simulators that hide their noise, have none, fail, or never return."""

import os
import random
import subprocess
import time
import types
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from sbi.utils import BoxUniform
from scipy import stats

from problems import PRIOR, X_O, assert_moments, run_rounds, simulate, trainer
from sbi_semple import SeMPLEWarning, infer
from sbi_semple.simulation.calling import Convention
from sbi_semple.simulation.streams import own_generators
from seeds import SEED

BOX = BoxUniform(-2 * torch.ones(2), 2 * torch.ones(2))
helper = types.ModuleType("helper")
exec(
    "import numpy\nrng = numpy.random.default_rng(0)\ndef noise(): return rng.normal()",
    vars(helper),
)


class Base:
    rng = random.Random(0)

    def noise(self):
        return self.rng.random()


class Child(Base):
    def __call__(self, theta):
        return self.noise()


class Slotted:
    __slots__ = ("draw",)

    def __init__(self):
        self.draw = np.random.default_rng(0).normal

    def __call__(self, theta):
        return self.draw()


FROZEN = stats.norm()
FROZEN.random_state = np.random.default_rng(0)


@pytest.mark.parametrize(
    "simulator",
    [
        Child(),
        Slotted(),
        lambda t: helper.noise(),
        lambda t: helper.rng.normal(),
        lambda t: FROZEN.rvs(),
    ],
)
def test_the_seed_reaches_hidden_generators(simulator):
    runs = [Convention("vector", True).run(simulator, torch.zeros(2, 1), s) for s in (0, 0, 1)]
    first, again, other = (x.values for x in runs)
    assert torch.equal(first, again)
    assert len(torch.cat([first, other]).unique()) == 4


@pytest.mark.parametrize("options", [{"num_workers": 2}, {"simulation_timeout": 5}])
def test_noise_that_copies_would_repeat_is_refused(options):
    noise = iter(np.random.randn(1000, 2).tolist())
    with pytest.raises(ValueError, match="repeat each other's noise.*num_workers=1"):
        infer(lambda t: t + torch.tensor(next(noise)), PRIOR, [0, 0], 300, batched=False, **options)


def test_fresh_noise_beyond_our_seeds_is_accepted():
    def simulator(theta):
        return np.random.default_rng().normal(theta, 1.0)

    draws = infer(simulator, PRIOR, [1, 1], 1000, num_rounds=1, num_workers=2).sample((2000,))
    assert_moments(draws, 0.5, 0.5**0.5, 200)


def test_a_simulator_that_seeds_itself_is_refused():
    with pytest.raises(ValueError, match="sets its own seed"):
        infer(lambda t: np.random.default_rng(0).normal(t, 1.0), PRIOR, [0, 0], 300)


def test_the_real_cause_comes_first():
    def simulator(theta):
        a, b = theta
        return Path(f"missing-{float(a + b)}.dat").read_text()

    for options in ({}, {"simulation_timeout": 5}):
        with pytest.raises(FileNotFoundError, match="missing-"):
            infer(simulator, PRIOR, X_O, 300, **options)


@pytest.mark.parametrize("how", ["none", "hang", "crash"])
@pytest.mark.usefixtures("impatient")
def test_a_run_without_a_result_is_a_failure(how):
    def simulator(theta):
        if theta[..., 0].max() < 1.7:
            return theta + 0.3 * torch.randn_like(theta)
        if how == "hang":
            subprocess.run("sleep 1; touch survived", shell=True)
        return os._exit(1) if how == "crash" else None

    options = {} if how == "none" else {"simulation_timeout": 0.3}
    with pytest.warns(SeMPLEWarning, match="count as failures"):
        posterior = infer(
            simulator, BOX, [1.6, 0], 300, num_rounds=1, batched=False, seed=SEED, **options
        )
    exact = stats.truncnorm(-12, 1 / 3, 1.6, 0.3)
    assert_moments(posterior.sample((2000,))[:, 0], exact.mean(), exact.std(), 60)
    assert not Path("survived").exists()


@pytest.mark.usefixtures("impatient")
def test_a_timeout_gives_a_batched_simulator_one_row_a_call():
    def simulator(theta):
        time.sleep(30 * bool((theta[:, 0] > 1.9).any()))
        return simulate(theta)

    with pytest.warns(SeMPLEWarning, match=r"^\d of \d\d+ simulations"):
        infer(
            simulator, BOX, X_O, 150, num_rounds=1, batched=True, simulation_timeout=0.5, seed=SEED
        )
    with pytest.raises(ValueError, match="positive number of seconds"):
        infer(simulator, BOX, X_O, 150, simulation_timeout=0)


def test_a_noiseless_curved_ridge_keeps_its_length():
    posterior = infer(lambda t: t[:, 1:] - t[:, :1].sin(), BOX, [0.0], 8000, seed=SEED)
    draws = posterior.sample((4000,))
    assert_moments(draws[:, 0], 0.0, 4 / 12**0.5, 100)
    misses = draws[:, 1] - draws[:, 0].sin()
    assert misses.abs().median() < 0.005
    assert misses.std() < 0.03


def test_an_invertible_map_gives_a_point_without_a_finding():
    with warnings.catch_warnings():
        warnings.simplefilter("error", SeMPLEWarning)
        warnings.filterwarnings("ignore", "The simulator seems deterministic")
        draws = infer(lambda t: t.exp() + t.flip(1) / 9, BOX, [1, 1], 2000, seed=SEED).sample(
            (2000,)
        )
    assert draws.abs().max() < 1e-3


def test_a_stuck_chain_is_never_simulated_from():
    inference = trainer(published=True, inflation=1e6)
    posterior = run_rounds(inference, PRIOR, simulate, X_O, 2, 500).engine
    proposed = posterior.propose(1000)
    assert posterior.state.diagnostics.stuck
    assert len(proposed.unique(dim=0)) == 1000


def test_an_object_that_resists_inspection_does_not_stop_the_search():
    class Proxy:
        __slots__ = ()

        def __getattr__(self, name):
            return print

    proxy, rng = Proxy(), np.random.default_rng(0)
    assert own_generators(lambda theta: (proxy, rng)) == [rng]
