"""One run in a process of its own, so that its peak memory is its own.

The job comes pickled on standard input, from the sweep that started this process.
"""

import pickle
import sys
import time
from pathlib import Path
from typing import Any

import torch

from sbi_semple.benchmark import _results as results
from sbi_semple.benchmark._methods import published_settings
from sbi_semple.benchmark._resources import EnergyMeter, environment, peak_memory_mb
from sbi_semple.benchmark._run import Run, measure
from sbi_semple.gllim import GLLiM
from sbi_semple.inference import SeMPLE
from sbi_semple.inputs import check_finite

BIC_SIZES = (1, 2, 5, 10, 20, 30, 40, 60)
BIC_MAX_ROWS = 5_000
WARM_UP_ROWS = 300


def bic_curve(task: Any, run: Run) -> list[tuple[int, float]]:
    """BIC against K on fresh prior simulations, as the paper chooses K."""
    theta = task.get_prior_dist().sample(
        (min(BIC_MAX_ROWS, run.num_simulations // run.num_rounds),)
    )
    x = task.get_simulator()(theta)
    valid = x.isfinite().all(1)
    covariance = (published_settings(task.name) | run.options)["covariance"]
    return list(GLLiM.select(theta[valid], x[valid], BIC_SIZES, covariance)[1].items())


def _load_loops() -> None:
    prior = torch.distributions.Normal(torch.zeros(2), 1.0)
    theta = prior.sample((WARM_UP_ROWS,))
    x = theta.abs() + 0.1 * torch.randn_like(theta)
    inference = SeMPLE(prior, check=False, show_progress_bars=False).append_simulations(theta, x)
    inference.train()
    inference.build_posterior().sample((1,), x[0])


def work(folder: Path, task: Any, x_o: torch.Tensor, run: Run, with_bic: bool) -> None:
    record = results.read_record(folder) | environment()
    # Like imports, compiling or loading compiled code is paid once a process, and is not timed.
    task.get_simulator()(task.get_prior_dist().sample((2,)))
    if run.method in ("semple", "published"):
        _load_loops()
    record |= {"import_memory_mb": peak_memory_mb(), "started": time.time()}
    results.write_record(folder, record)
    meter = EnergyMeter()
    for index, (entry, samples) in enumerate(measure(task, x_o, run)):
        if samples is not None:
            check_finite(samples, "The method's result", "It cannot be scored.")
            results.write_array(results.samples_file(folder, index), samples)
        record["rounds"].append(entry)
        record |= {"peak_memory_mb": peak_memory_mb(), "energy_joules": meter.read()}
        results.write_record(folder, record)
    record |= {"status": "done", "started": None}
    if with_bic:
        results.write_record(folder, record)
        record["bic"] = bic_curve(task, run)
    results.write_record(folder, record)


if __name__ == "__main__":
    sys.path[:], threads, job = pickle.load(sys.stdin.buffer)
    if threads is not None:
        torch.set_num_threads(threads)
    work(*pickle.loads(job))
