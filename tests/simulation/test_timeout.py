"""`simulation_timeout` changes nothing but the time allowed."""

import datetime
import os
import signal
import subprocess
import sys
import time
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import torch

from problems import PRIOR, X_O, simulate
from processes import running, survivors
from sbi_semple import infer
from seeds import SEED

pytestmark = pytest.mark.filterwarnings("ignore::sbi_semple.SeMPLEWarning")


def study(simulator, budget=60, **options):
    options = {
        "seed": SEED,
        "num_rounds": 2,
        "num_components": 1,
        "check": False,
        "show_progress_bars": False,
    } | options
    return infer(simulator, PRIOR, X_O, budget, **options)


def simulated(posterior):
    return posterior.engine.simulations().x


@cache
def untimed(simulator):
    return simulated(study(simulator))


@pytest.mark.parametrize("timeout", [20, 10**30, float("inf"), datetime.timedelta(days=400)])
@pytest.mark.parametrize("simulator", [simulate, lambda t: simulate(t.view(1, 2))[0]])
def test_the_simulations_are_those_without_it(simulator, timeout):
    timed = study(simulator, simulation_timeout=timeout)
    assert torch.equal(simulated(timed), untimed(simulator))


def test_setting_up_is_not_counted():
    ready = []

    def simulator(theta):
        end = time.process_time() + 1.5
        while not ready and time.process_time() < end:
            pass
        ready.append(True)
        return simulate(theta)

    assert simulated(study(simulator, num_rounds=1, simulation_timeout=0.7)).isfinite().all()


@pytest.mark.usefixtures("impatient")
def test_a_library_whose_threads_a_fork_lacks():
    def simulator(theta):
        values = np.tile(np.asarray(theta)[[0, 1, 1]], 100) + np.random.randn(300)
        table = pl.DataFrame({"group": np.arange(300) % 3, "value": values})
        return table.group_by("group").mean().sort("group")["value"].to_numpy()

    expected = simulated(study(simulator, batched=False))
    timed = study(simulator, batched=False, simulation_timeout=10**6)
    torch.testing.assert_close(simulated(timed), expected)


def test_prints_logs_and_warnings_are_kept(capsys):
    with open("log", "w") as log:
        log.write("start\n")

        def simulator(theta):
            print("row\n" * len(theta), end="", file=log)
            print("row\n" * len(theta), end="", file=sys.stderr)
            warnings.warn("stiff", RuntimeWarning, stacklevel=1)
            return simulate(theta)

        with pytest.warns(RuntimeWarning, match="stiff"):
            study(simulator, simulation_timeout=20)
    assert Path("log").read_text().split() == ["start"] + ["row"] * 60
    assert capsys.readouterr().err.count("row") == 60


@pytest.mark.usefixtures("impatient")
def test_one_that_is_always_passed_is_blamed():
    with pytest.raises(ValueError, match="simulation_timeout"):
        study(
            lambda theta: time.sleep(60), 24, num_rounds=1, batched=False, simulation_timeout=0.01
        )


def test_a_finished_run_stops_programs_that_left_its_group():
    def simulator(theta):
        if not Path("pid").exists():
            Path("pid").write_text(
                str(subprocess.Popen(["sleep", "60"], start_new_session=True).pid)
            )
        return simulate(theta)

    study(simulator, simulation_timeout=20)
    assert not running(int(Path("pid").read_text()))


def test_a_killed_run_leaves_no_process():
    code = """
import os, subprocess, torch
from sbi_semple import infer
def simulator(theta):
    print(os.getpid(), subprocess.Popen(["sleep", "60"]).pid, file=open("pids", "w"), flush=True)
    os.kill(os.getppid(), 9)
    while True: pass
infer(simulator, torch.distributions.Normal(torch.zeros(1), 1.0), [0], 50, simulation_timeout=50)
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == -signal.SIGKILL
    pids = list(map(int, Path("pids").read_text().split()))
    left = survivors(pids, seconds=10)
    for pid in left:
        os.kill(pid, signal.SIGKILL)
    assert not left
