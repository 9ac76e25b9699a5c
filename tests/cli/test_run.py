"""`sbi-semple run`, on programs and tables in a folder whose name has spaces."""

import shutil
import signal
import subprocess
import sys
import time
from contextlib import chdir
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
import torch
from scipy import stats

from problems import assert_moments
from processes import survivors
from sbi_semple import Comparison, PopulationPosterior, SeMPLEPosterior
from sbi_semple.cli.commands import main
from seeds import SEED

HOME, RESULTS = Path("my study"), Path("its results")
COMMAND = ["run", str(HOME / "study.toml"), "--output", str(RESULTS), "--quiet"]
PROGRAM = """
import csv, os, sys, time
from random import gauss, seed
runs = list(csv.DictReader(sys.stdin))
print("simulation,Y")
for run in runs:
    seed(run["seed"] + run.get("push", ""))
    a = float(run["a"])
    for y in {values}:
        print(run["simulation"], y, sep=",")
"""
TWO_ROUNDS = "num_rounds = 2"
HASTY = 'num_rounds = 3\neffort = "quick"'
PRIOR = '[prior]\na = "norm(0, 1)"\n'


def write(values="[gauss(a, 1)]", observed="y\n1.2\n", entries="", prior=PRIOR, after=""):
    HOME.mkdir(exist_ok=True)
    (HOME / "model.py").write_text(PROGRAM.format(values=values) + after)
    (HOME / "data.csv").write_text(observed)
    command = f"command = ['{sys.executable}', '-S', 'model.py']\n" * (
        "simulations =" not in entries and "models" not in prior
    )
    (HOME / "study.toml").write_text(
        f'{command}observed = "data.csv"\nnum_simulations = 2000\nseed = {SEED + 1}\n'
        f"{entries}\n{prior}"
    )


def draws():
    return torch.tensor(pd.read_csv(RESULTS / "posterior.csv").to_numpy())


@pytest.mark.parametrize("language", ["r", "python"])
def test_the_first_study_runs_as_it_is_and_is_exact(language):
    if language == "r" and not shutil.which("Rscript"):
        pytest.skip("R is not installed.")
    assert main(["init", str(HOME), "--language", language]) == 0
    assert main(["init", str(HOME)]) == 2
    assert main(COMMAND) == 0
    table = pd.read_csv(HOME / "observed.csv")
    design = torch.tensor(np.c_[np.ones(len(table)), table["dose"]])
    covariance = (design.T @ design / 0.25 + torch.eye(2) / 4).inverse()
    mean = covariance @ design.T @ torch.tensor(table["response"]) / 0.25
    assert_moments(
        draws(), mean, covariance.diag().sqrt(), 1 / (1 / 4000 + 5 * len(table) / 10_000)
    )
    assert "slope" in SeMPLEPosterior.load(RESULTS / "posterior.semple").summary()


@pytest.mark.usefixtures("unrendered")
def test_a_series():
    seen = np.linspace(0, 1, 6)
    write("[gauss(a * t / 5, 1) for t in range(6)]", "y\n" + "\n".join(map(str, seen)), TWO_ROUNDS)
    assert main(COMMAND) == 0
    assert_moments(draws(), seen @ seen / (1 + seen @ seen), (1 + seen @ seen) ** -0.5, 300)


@pytest.mark.usefixtures("unrendered")
def test_a_session():
    pushes = np.array([1.0, -0.5, 2.0, 0.3, -1.0])
    table = pd.DataFrame({"push": pushes, "y": 0.5 * pushes}).to_csv()
    entries = f'conditions = ["push"]\nstructure = "session"\n{TWO_ROUNDS}'
    write('[gauss(a * float(run["push"]), 1)]', table, entries)
    assert main(COMMAND) == 0
    precision = 1 + pushes @ pushes
    assert_moments(draws(), 0.5 * pushes @ pushes / precision, precision**-0.5, 200)


@pytest.mark.usefixtures("fewer_draws")
def test_a_population():
    prior = '[population.mean]\na = "norm(0, 0.01)"\n[population.sd]\na = "uniform(0.99, 0.02)"'
    write(
        observed="id,y\nb,1\na,-2\nb,2\n", entries='individual = "id"\nnum_rounds = 2', prior=prior
    )
    assert main(COMMAND) == 0
    assert PopulationPosterior.load(RESULTS / "posterior.semple").individuals == ["a", "b"]
    assert_moments(draws()[:, 2:], torch.tensor([-1, 1]), torch.tensor([2, 3]) ** -0.5, 200)


def test_finished_runs_with_a_name_that_could_be_a_formula():
    write(entries='simulations = "runs.csv"', prior='[prior]\n"=a" = "norm(0, 1)"')
    a, noise = np.random.default_rng(0).normal(size=(2, 2000))
    pd.DataFrame({"Y": a + noise, "=a": a}).to_csv(HOME / "runs.csv", sep=";", decimal=",")
    assert main(COMMAND) == 0
    assert (RESULTS / "posterior.csv").read_text().startswith("'=a\n")
    assert_moments(draws(), 0.6, 0.5**0.5, 350)


def test_two_models():
    models = "".join(
        f"[models.m{k}]\ncommand = ['{sys.executable}', '-S', 'model.py']\nprior.a = 'norm({k}, "
        "1)'\n"
        for k in (0, 3)
    )
    write(prior=models)
    assert main(COMMAND) == 0
    result, exact = (
        Comparison.load(RESULTS / "posterior.semple"),
        stats.norm([0, 3], 2**0.5).pdf(1.2),
    )
    assert abs(result.probabilities["m0"] - exact[0] / exact.sum()) < 4 * result.errors["m0"] < 0.3
    share = (pd.read_csv(RESULTS / "posterior.csv")["model"] == "m0").mean()
    assert share == pytest.approx(result.probabilities["m0"], abs=1e-3)


@pytest.mark.usefixtures("unrendered")
def test_a_failed_check_has_its_own_status_and_another_study_is_refused(capsys):
    write(observed="y\n40\n", entries=HASTY)
    assert main(COMMAND) == 1
    assert "in doubt" in (RESULTS / "report.html").read_text(encoding="utf-8")
    for change, named in [
        ({"observed": "y\n41\n"}, "the observed data"),
        ({"prior": PRIOR.replace("1)", "2)")}, "prior.a (was 'norm(0, 1)', is 'norm(0, 2)')"),
        ({"values": "[gauss(a, 2)]"}, "the program model.py"),
    ]:
        write(**{"observed": "y\n40\n", "entries": HASTY} | change)
        assert main(COMMAND) == 2
        assert f"It differs in {named}." in capsys.readouterr().err


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"entries": "num_worker = 2"}, "Did you mean 'num_workers'?"),
        ({"entries": 'num_rounds = "3"'}, "num_rounds must be a whole number"),
        ({"entries": "structure = series"}, "not valid TOML"),
        ({"prior": '[prior]\na = "normal(0, 1)"'}, "Did you mean 'norm'?"),
        ({"prior": '[prior]\na = "norm(0, -1)"'}, "scale must be positive"),
        ({"prior": '[prior]\na = "norm(sd=1)"'}, "norm takes: loc, scale"),
        ({"prior": """[prior]\na = "norm(open('made', 'w').close())" """}, "cannot be read"),
        ({"prior": '[prior]\nseed = "norm()"'}, "'seed' is taken twice"),
        ({"prior": PRIOR + "num_rounds = 2"}, "Move it above"),
        ({"observed": "y\n1\nNA\n"}, "line 3: 'y' has no value"),
        ({"observed": "height\n1\n"}, "has ['height']"),
        ({"values": "[1 / 0]"}, "ZeroDivisionError: division by zero\nIts input is kept in"),
        ({"after": "print(99, 1, sep=',')", "entries": "num_rounds = 1"}, "has the simulation 99"),
        ({"after": "while True: print('1,2\\n' * 10**6)"}, "more than the limit of 100 MB"),
        ({"after": "time.sleep(99)", "entries": "simulation_timeout = 0.05"}, "took over"),
    ],
)
def test_a_mistake_gets_a_message(change, message, capsys):
    write(**change)
    assert main(COMMAND) == 2
    assert message in capsys.readouterr().err
    assert not Path("made").exists()


LOGGING = """
with open("calls", "a") as file:
    print(len(runs), file=file)
if os.path.exists("stall") and len(open("calls").readlines()) == 14:
    open("stalled", "w").write(str(os.getpid()))
    time.sleep(300)
"""


@pytest.fixture(scope="module")
def uninterrupted(tmp_path_factory):
    """The draws of a study that nothing stops, and the sizes of its calls."""
    with chdir(tmp_path_factory.mktemp("uninterrupted")):
        write(after=LOGGING, entries=HASTY)
        assert main(COMMAND) == 0
        return draws(), (HOME / "calls").read_text().split()


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGINT])
@pytest.mark.usefixtures("unreported")
def test_a_killed_run_leaves_no_process_and_resumes_to_the_same_draws(how, uninterrupted):
    whole, calls = uninterrupted
    write(after=LOGGING, entries=HASTY)
    (HOME / "stall").touch()
    with subprocess.Popen(
        [sys.executable, "-m", "sbi_semple", *COMMAND], stderr=subprocess.PIPE
    ) as run:
        for _ in range(1200):
            if (HOME / "stalled").exists() and (pid := (HOME / "stalled").read_text()):
                break
            time.sleep(0.1)
        started = psutil.Process(run.pid).children(recursive=True)
        assert int(pid) in [process.pid for process in started]
        run.send_signal(how)
        assert b"Traceback" not in run.communicate(timeout=60)[1]
    assert not survivors([process.pid for process in started], seconds=3)
    assert main(COMMAND) == 0
    assert (HOME / "calls").read_text().split() == [
        *calls[:14],
        calls[0],
        *calls[13:],
    ]  # One replay.
    assert torch.equal(draws(), whole)
