"""The waits beside the fit: in the simulator, and at a script's start. Leave the machine idle.

Each figure times both of its sides in turn. The start is that of a wheel which is built from this
checkout, and installed in a temporary folder.
"""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from sbi_semple import infer
from scoreboard import ROOT
from scoreboard.clocks import Clock
from scoreboard.problems.laws import box
from scoreboard.records import Record

BUDGET, NUM_ROUNDS, REPEATS = 10_000, 4, 3
RNG = np.random.default_rng(0)
SCRIPT = """
import hashlib, math, torch
from sbi_semple import infer

def two_moons(theta):
    angle, radius = math.pi * (torch.rand(len(theta)) - 0.5), 0.1 + 0.01 * torch.randn(len(theta))
    along, across = theta.sum(1).abs() / 2**0.5, (theta[:, 1] - theta[:, 0]) / 2**0.5
    return torch.stack([radius * angle.cos() + 0.25 - along, radius * angle.sin() + across], 1)

prior = torch.distributions.Uniform(-torch.ones(2), torch.ones(2))
draws = infer(two_moons, prior, [0.0, 0.0], 10_000, seed=0).sample((10_000,))
print(hashlib.sha256(draws.numpy().tobytes()).hexdigest())
"""
# `sbi-semple init`'s study. Both sides call its program, whose own time is taken off.
BY_HAND = """
import csv, io, subprocess, sys, numpy as np
from scipy import stats
from sbi_semple import infer

def simulator(theta, known):
    seeds, dose = np.random.randint(2**31, size=len(theta)), np.asarray(known["dose"])
    rows = zip(range(len(theta)), seeds, *np.asarray(theta).T, dose)
    text = "\\n".join(["simulation,seed,level,slope,dose", *(",".join(map(str, r)) for r in rows)])
    out = subprocess.check_output([sys.executable, "model.py"], input=text, text=True)
    return {"response": np.array([float(r["response"]) for r in csv.DictReader(io.StringIO(out))])}

dose, response = np.loadtxt("observed.csv", delimiter=",", skiprows=1).T
prior = {"level": stats.norm(0, 2), "slope": stats.norm(0, 2)}
options = {"conditions": ["dose"], "seed": 1, "batched": True, "simulation_batch_size": 500}
infer(simulator, prior, {"dose": dose, "response": response}, 10_000, **options).sample((4_000,))
"""


def counts(theta: Any) -> np.ndarray:
    (growth, inflow), count, path = np.asarray(theta, float).T, 20, []
    for _ in range(100):
        path.append(count := RNG.poisson(growth * count + inflow))
    return np.stack(path[9::10], 1)


def diffusion(theta: Any) -> np.ndarray:
    (pull, noise), value, path = np.asarray(theta, float).T, np.zeros(len(theta)), []
    for _ in range(2_000):
        path.append(
            value := value + 0.01 * pull * (1 - value) + noise * RNG.normal(0, 0.1, len(theta))
        )
    return np.stack(path[199::200], 1)


def in_simulator(simulate: Callable[[Any], Any]) -> Iterator[Record]:
    prior, x_o = box([0.2, 1.0], [1.0, 20.0]), simulate([[0.6, 10.0]])
    for seed in range(REPEATS):
        ours, least = Clock(), Clock()
        infer(ours.timed(simulate), prior, x_o, BUDGET, seed=seed, show_progress_bars=False)
        for _ in range(NUM_ROUNDS):
            least.timed(simulate)(prior.sample((BUDGET // NUM_ROUNDS,)))
        scores = {"over_one_call_a_round": ours.seconds / least.seconds}
        yield Record("simulator", budget=BUDGET, seed=seed, scores=scores, seconds=ours.seconds)


def _python(folder: str, *arguments: str, **variables: str) -> tuple[float, bytes]:
    start, command = time.perf_counter(), [sys.executable, *arguments]
    done = subprocess.run(
        command, cwd=folder, env=os.environ | variables, check=True, capture_output=True
    )
    return time.perf_counter() - start, done.stdout


def start_up() -> Iterator[Record]:
    outputs = set()
    with TemporaryDirectory() as folder:
        _python(folder, "-m", "pip", "install", "--no-deps", "--target", ".", str(ROOT))
        for name, repeats in (("first", 1), ("later", REPEATS), ("first, not prebuilt", 1)):
            if "not" in name:
                Path(folder, "sbi_semple", "kernels", "prebuilt").rename(Path(folder, "aside"))
            runs = [
                (_python(folder, "-c", "import torch")[0], *_python(folder, "-c", SCRIPT))
                for _ in range(repeats)
            ]
            outputs |= {output for *_, output in runs}
            seconds, ratio = median(run[1] for run in runs), median(b / a for a, b, _ in runs)
            scores = {"over_importing_torch": ratio, "same_draws": float(len(outputs) == 1)}
            yield Record("start", name, BUDGET, scores=scores, seconds=seconds)


def from_a_file() -> Iterator[Record]:
    with TemporaryDirectory() as folder:
        _python(folder, "-m", "sbi_semple", "init", ".", "--language", "python")
        run = ("-m", "sbi_semple", "run", "study.toml", "--output")
        pairs = [
            (_python(folder, *run, f"out{k}")[0], _python(folder, "-c", BY_HAND)[0])
            for k in range(REPEATS)
        ]
        program = 22 * _python(folder, "-c", "import csv, random")[0]
    ratio = median((ours - program) / (theirs - program) for ours, theirs in pairs)
    seconds = median(ours for ours, _ in pairs)
    yield Record("file", budget=BUDGET, scores={"over_a_script": ratio}, seconds=seconds)


CASES: dict[str, Callable[[], Iterator[Record]]] = {
    "counts": lambda: in_simulator(counts),
    "diffusion": lambda: in_simulator(diffusion),
    "start": start_up,
    "file": from_a_file,
}
