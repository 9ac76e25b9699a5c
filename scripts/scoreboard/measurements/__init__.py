"""Measurements of this checkout that are more than a posterior's score.

Each module has `CASES`, which maps a name to a function that yields records. A case times both
sides of its ratios itself, in a fresh process, while nothing else runs.
"""

import warnings
from dataclasses import replace
from importlib import import_module

import torch
from joblib.externals.loky import get_reusable_executor

from scoreboard import ROOT, records
from scoreboard.records import Record
from scoreboard.running import Runner
from scoreboard.worker import Worker

NAMES = (
    *("paper", "authors", "neural", "peers", "em", "costs", "waiting", "threads", "scaling"),
    *("calibration", "validation", "outliers", "vbmc", "task-references"),
)
# The slowest case trains and samples SNL, which takes an hour on a slow machine.
LIMIT = 12 * 3_600


def cases_of(name: str) -> dict:
    return import_module(f"{__name__}.{name.replace('-', '_')}").CASES


def _measure(name: str, case: str) -> list[Record]:
    torch.manual_seed(0)
    with warnings.catch_warnings(action="ignore"):
        found = list(cases_of(name)[case]())
    get_reusable_executor().shutdown()  # This process would wait minutes for idle workers to end.
    return found


def run(name: str, runner: Runner) -> list[Record]:
    """A measurement's records. A case that this machine has measured on this code is reused."""
    mine = (name, runner.checkout.code, runner.machine)
    found = [r for r in records.read(records.LOCAL) if (r.suite, r.code, r.machine) == mine]
    for case in cases_of(name):
        if not any(record.problem == case for record in found):
            worker = Worker(ROOT)
            try:
                fresh = worker.call(LIMIT, _measure, name, case)
            finally:
                worker.close()
            fresh = [replace(record, problem=case, suite=name) for record in fresh]
            found += (fresh := [records.rounded(runner.stamped(r, runner.checkout)) for r in fresh])
            records.keep(*fresh)
        for record in (record for record in found if record.problem == case):
            figures = {"seconds": record.seconds} | record.scores
            text = ", ".join(f"{key} {value:.4g}" for key, value in figures.items())
            print(f"{case}, {record.method}: {text}", flush=True)
    return found
