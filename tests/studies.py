"""Small studies for `sbi-semple run`, written into the current folder."""

import csv
import io
import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from problems import assert_moments
from sbi_semple.cli.commands import main
from seeds import SEED

PRIOR = '[prior]\na = "norm(0, 1)"\n'
COMMAND = f"command = {json.dumps([sys.executable, '-S', '-B', 'model.py'])}\n"
# For each simulation, `rows` gives what it writes. `runs` are its rows of input, `run` the first.
PROGRAM = """import csv, io, itertools, sys
from random import gauss, random, seed, shuffle
{setup}
text = sys.stdin.buffer.read().decode()
open("inputs.log", "a", encoding="utf-8").write(text)
sys.stdout.reconfigure(encoding="utf-8")
out = csv.writer(sys.stdout, lineterminator="\\n")
out.writerow({header!r})
for number, runs in itertools.groupby(csv.DictReader(io.StringIO(text)), lambda r: r["simulation"]):
    run = (runs := list(runs))[0]
    seed(run["seed"])
    a = float(run.get("a", 0))
    rows = list({rows})
    {after}
    out.writerows([*row, number] for row in rows)
"""


def as_csv(columns):
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    writer.writerows([list(columns), *zip(*columns.values(), strict=True)])
    return text.getvalue()


def write_program(header=("y",), rows="[[gauss(a, 1)]]", after="", setup=""):
    source = PROGRAM.format(header=[*header, "simulation"], rows=rows, after=after, setup=setup)
    Path("model.py").write_text(source, encoding="utf-8")


def write_study(observed, entries="", prior=PRIOR, budget=1000, source=COMMAND):
    text = observed if isinstance(observed, str) else as_csv(observed)
    Path("data.csv").write_text(text, encoding="utf-8")
    start = f'{source}observed = "data.csv"\nnum_simulations = {budget}\nseed = {SEED + 1}\n'
    start += f"num_rounds = {2 if budget > 400 else 1}\n" * ("num_rounds" not in entries)
    Path("study.toml").write_text(f"{start}{entries}\n{prior}", encoding="utf-8")


def run(output="results"):
    return main(["run", "study.toml", "--output", output, "--quiet"])


def dry_run(capsys, status=0):
    """What it printed."""
    capsys.readouterr()
    code, said = main(["run", "study.toml", "--dry-run"]), "".join(capsys.readouterr())
    assert code == status, said
    return said


def inputs():
    """Every row that the program has been given."""
    with open("inputs.log", encoding="utf-8", newline="") as file:
        return [row for row in csv.DictReader(file) if row["simulation"] != "simulation"]


def assert_regression(slopes, y, noise=1.0, output="results", size=100):
    """The draws of `a` are those for `y = slopes * a + noise`, as far as `size` exact ones are."""
    slopes, y = np.broadcast_arrays(np.array(slopes, float) / noise, np.array(y, float) / noise)
    precision = 1 + slopes @ slopes
    draws = torch.tensor(pd.read_csv(Path(output, "posterior.csv"))["a"])
    assert_moments(draws, slopes @ y / precision, precision**-0.5, size)
