"""The published method and the default on the authors' own observations, at the paper's budgets.

Their data (github.com/henhagg/semple) are not distributed here. `results/authors` must hold
`hyperboloid/observation.csv`, `ornstein_uhlenbeck/observation.csv`, `lotka_volterra/
observed_series.csv` and `smc_abc_reference.csv`, and for N = 1 to 5 `mrna/observation_N.csv` and
`semple_posterior_N.csv`. Exact references are built for the first two and the twisted prior.
"""

import itertools
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from torch import Tensor

from sbi_semple.benchmark import run_semple
from sbi_semple.benchmark._methods import PAPER
from sbi_semple.benchmark._metrics import METRICS
from sbi_semple.files import read_table
from sbi_semple_tasks import get_task
from scoreboard import LOCAL
from scoreboard.measurements.harness import SCORES as NAMES
from scoreboard.records import DEFAULT, Record
from scoreboard.scores import moments

DATA, NUM_SEEDS = LOCAL.with_name("authors"), 10
SCORES = {
    "hyperboloid": ["c2st"],
    "ornstein_uhlenbeck": ["w2"],
    "lotka_volterra_mjp": [],
    "twisted_prior": [],
    "mrna": [],
}


def cases(task: Any, data: Path) -> Iterator[tuple[Tensor, Tensor]]:
    """Each observation with the draws that it is compared against."""
    if task.name == "lotka_volterra_mjp":
        series = read_table(data / "lotka_volterra/observed_series.csv", 2)
        yield task.summarize(series), read_table(data / "lotka_volterra/smc_abc_reference.csv", 4)
    elif task.name == "mrna":
        for number in range(1, 6):
            x_o = read_table(data / f"mrna/observation_{number}.csv", task.dim_data, single=True)
            yield x_o, read_table(data / f"mrna/semple_posterior_{number}.csv", 8)
    elif task.name == "twisted_prior":
        yield task.get_observation(1), task.get_reference_posterior_samples(1)
    else:
        x_o = read_table(data / task.name / "observation.csv", task.dim_data, single=True)
        yield x_o, task.sample_reference(x_o[0], 10_000)


def compare(name: str) -> Iterator[Record]:
    if not DATA.is_dir():
        raise ValueError(f"The authors' data are missing. Put them in {DATA}, as {__file__} says.")
    task, (budget, rounds, _) = get_task(name), PAPER[name]
    for number, (x_o, reference) in enumerate(list(cases(task, DATA))):
        for method, seed in itertools.product(("published", DEFAULT), range(NUM_SEEDS)):
            options: dict[str, Any] = {"num_rounds": rounds, "published": method != DEFAULT}
            draws = run_semple(task, 10_000, budget, observation=x_o, seed=seed, **options)[0]
            scores = {NAMES[m]: METRICS[m](reference.float(), draws) for m in SCORES[name]}
            yield Record(name, method, budget, number, seed, scores | moments(reference, draws))


CASES = {name: partial(compare, name) for name in SCORES}
