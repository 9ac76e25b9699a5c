import gc
import os
import random
from importlib import import_module
from importlib.metadata import version
from importlib.util import find_spec

import matplotlib
import numpy as np
import pytest
import torch
from hypothesis import Phase, core, settings
from matplotlib import pyplot

from sbi_semple.simulation import reach, timeout
from seeds import SEED

matplotlib.use("Agg")
settings.register_profile(
    "seeded",
    phases=[Phase.generate],
    derandomize=not SEED,
    deadline=None,
    max_examples=12,
    database=None,
)
settings.load_profile("seeded")
if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)
# An `assert` in a simulator is rewritten to call pytest, all of which would then be searched.
reach.LIBRARIES |= {"_pytest"}

collect_ignore = [] if find_spec("sbibm") else ["tasks", "benchmark"]


def _seed():
    torch.manual_seed(SEED)
    np.random.seed(SEED)
    random.seed(SEED)


def pytest_configure(config):
    gc.disable()  # Until the tests are collected, which is nearly all imports.
    config.option.hypothesis_seed = core.global_force_seed = SEED or None


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_setupnodes():
    """In a new environment, each worker would otherwise compile the libraries' bytecode."""
    import_module("sbi_semple.cli.running")


def pytest_report_header():
    return f"sbi {version('sbi')}, seed {SEED}"


def pytest_collectstart():
    """A module's own data do not depend on which other modules are collected."""
    _seed()


def pytest_collection_finish():
    """The libraries' million objects need not be looked through at every collection."""
    gc.freeze()
    gc.enable()


@pytest.hookimpl(wrapper=True)
def pytest_fixture_setup(fixturedef):
    """A shared fixture does not depend on the test that ran before it."""
    if fixturedef.scope != "function":
        _seed()
    return (yield)


@pytest.fixture(autouse=True)
def _isolated(tmp_path, monkeypatch):
    """A fixed seed, and a scratch folder for sbi's logs."""
    _seed()
    monkeypatch.chdir(tmp_path)
    yield
    pyplot.close("all")


@pytest.fixture
def short_chains(monkeypatch):
    """For a test of a population that does not ask whether its chains have converged."""
    for name in ("WARM_STAGES", "ROUGH_WARM_STAGES"):
        monkeypatch.setattr(f"sbi_semple.study.population.{name}", 2)
    for name in ("MIN_POPULATION_STEPS", "ROUGH_SWEEPS"):
        monkeypatch.setattr(f"sbi_semple.study.population.{name}", 8)


@pytest.fixture
def fewer_draws(monkeypatch):
    """For a command whose test needs only a rough posterior."""
    monkeypatch.setattr("sbi_semple.cli.results.NUM_DRAWS", 1_280)


@pytest.fixture
def short_tuning(monkeypatch):
    """sbi's slice sampler would spend most of a test on widening its first brackets."""
    from sbi.samplers.mcmc import SliceSamplerVectorized

    start = SliceSamplerVectorized.__init__

    def tuned(self, *arguments, **options):
        start(self, *arguments, **options | {"init_width": 1.0, "tuning": 1})

    monkeypatch.setattr(SliceSamplerVectorized, "__init__", tuned)


@pytest.fixture
def impatient(monkeypatch):
    """For a test whose simulator hangs on purpose."""
    monkeypatch.setattr(timeout, "MAX_IDLE_SECONDS", 1.0)
    monkeypatch.setattr(timeout, "POLL_SECONDS", 0.1)


@pytest.fixture
def unreported(monkeypatch):
    """For a test of a command that does not ask about its report."""
    monkeypatch.setattr("sbi_semple.cli.results.write_page", lambda *_: None)


@pytest.fixture
def unrendered(monkeypatch):
    """For a test that does not look at its pictures. They are still drawn, but not rasterised."""
    monkeypatch.setattr(pyplot.Figure, "savefig", lambda *_, **__: None)
