"""`[noise]` in a study's file."""

import sys
from pathlib import Path

import pandas as pd
import pytest
import torch
from scipy import stats

from sbi_semple import SeMPLEPosterior
from sbi_semple.cli.commands import main
from sbi_semple.cli.noise import StatedNoise
from seeds import SEED

PROGRAM = """
import csv, sys
print("simulation,t,y")
for run in csv.DictReader(sys.stdin):
    print(run["simulation"], file=open("calls", "a"))
    for t in [run["t"]] if "t" in run else (1, 2, 3):
        print(run["simulation"], t, float(run["a"]) * float(t), sep=",")
"""
DATA = "t,y,error\n3,2.5,2\n1,1.2,0.3\n2,1.5,1\n"
KNOWN = 'family = "normal"\nsd = { column = "error" }'


def run(noise=KNOWN, data=DATA, entries="", *flags):
    Path("model.py").write_text(PROGRAM)
    Path("data.csv").write_text(data)
    Path("study.toml").write_text(
        f"command = ['{sys.executable}', '-S', 'model.py']\nobserved = 'data.csv'\n{entries}\n"
        f"num_simulations = 100\nseed = {SEED}\n[prior]\na = 'norm(0, 1)'\n[noise]\n{noise}\n"
    )
    return main(["run", "study.toml", *(flags or ("--output", "results", "--quiet"))])


def assert_exact(y, errors):
    t, y, errors = torch.tensor([[3.0, 1, 2], y, errors])
    precision, draws = 1 + (t / errors).square().sum(), pd.read_csv("results/posterior.csv")["a"]
    sd = float(precision) ** -0.5
    assert abs(draws.mean() - (t * y / errors**2).sum() / precision) < 0.08 * sd
    assert draws.std() == pytest.approx(sd, rel=0.06)


@pytest.mark.usefixtures("unrendered")
@pytest.mark.parametrize("entries", ["", 'conditions = ["t"]'])
def test_known_errors_follow_their_rows_and_a_new_noise_repeats_no_round(entries, capsys):
    assert run(entries=entries) == 0
    assert_exact([2.5, 1.2, 1.5], [2, 0.3, 1])
    assert "'error': the known errors" in capsys.readouterr().out
    assert SeMPLEPosterior.load("results/posterior.semple").check().ok
    Path("calls").unlink()
    assert run('family = "normal"\nsd = 0.5', "t,y\n3,2\n1,1\n2,1\n", entries) == 0
    assert_exact([2.0, 1, 1], [0.5] * 3)
    assert len(set(Path("calls").read_text().split())) == 12
    # Only the first call is replayed, and a tenth of the budget predicts from the new posterior.
    assert len(Path("calls").read_text().split()) == (12 + 10) * (3 if entries else 1)


@pytest.mark.parametrize(
    ("table", "law"),
    [
        ({"family": "normal", "sd": "halfnorm(0, 1)"}, stats.norm(3, 0.7)),
        ({"family": "lognormal", "sd": 0.2}, stats.lognorm(0.2, scale=3)),
        ({"family": "student", "sd": {"y": "expon()"}}, stats.t(4, 3, 0.7)),
        ({"family": "poisson"}, stats.poisson(3)),
        ({"family": "negative_binomial"}, stats.nbinom(0.7, 0.7 / 3.7)),
    ],
)
def test_each_family_is_scipys(table, law):
    noise = StatedNoise.read(table).function(None, None, {"y": torch.zeros(1).numpy()}, ["y"])
    height = noise(torch.full((1, 1, 1), 3.0), torch.tensor([[0.7]])).log_prob(torch.tensor(2.0))
    exact = law.logpdf(2) if hasattr(law.dist, "pdf") else law.logpmf(2)
    assert float(height) == pytest.approx(exact, abs=1e-5)


@pytest.mark.parametrize(
    ("noise", "data", "text"),
    [
        ('family = "gauss"', DATA, "family"),
        ('family = "normal"', DATA, "lacks sd"),
        ('family = "poisson"\nsd = 1', DATA, "unknown key 'sd'"),
        ('family = "normal"\nsd = "norm(0, 1)"', DATA, "must be positive"),
        ('family = "normal"\nsd.z = 1', DATA, "the outcomes are ['y']"),
        (KNOWN, DATA.replace("0.3", "0"), "line 3: the error 'error' must be"),
        (KNOWN, "t,y\n1,1\n2,2\n3,3\n", "'error'"),
    ],
)
def test_a_dry_run_finds_a_mistake(noise, data, text, capsys):
    assert run(noise, data, "", "--dry-run") != 0
    assert text in capsys.readouterr().err
