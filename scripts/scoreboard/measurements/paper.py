"""The paper's seven experiments with `SeMPLE.published`. The report goes to `results/paper`.

sbibm's two tasks run on each of their ten observations, mRNA on its five data sets, and the rest
with ten seeds on the observation at the paper's parameters.
"""

import os
from functools import partial

from sbi_semple.benchmark import bench, report, score
from sbi_semple.benchmark._methods import PAPER
from scoreboard import LOCAL
from scoreboard.measurements.harness import records_in
from scoreboard.records import Record

OUTPUT, NUM_RUNS = LOCAL.with_name("paper"), 10
NUM_OBSERVATIONS = {"two_moons": 10, "bernoulli_glm": 10, "mrna": 5}
# As the paper advises: C2ST for posteriors with several modes, W₂ for the others.
MULTIMODAL = ("two_moons", "hyperboloid")


def reproduce(name: str) -> list[Record]:
    (num_simulations, num_rounds, _), jobs = PAPER[name], os.cpu_count() or 1
    bench(
        name,
        OUTPUT,
        methods=["published"],
        num_simulations=num_simulations,
        num_rounds=num_rounds,
        observations=range(1, 1 + min(NUM_RUNS, NUM_OBSERVATIONS.get(name, 1))),
        seeds=range(1 if name in NUM_OBSERVATIONS else NUM_RUNS),
        jobs=jobs,
        threads=1,
    )
    score(OUTPUT / name, ["c2st" if name in MULTIMODAL else "w2"], last_round_only=True, jobs=jobs)
    report(OUTPUT)
    return records_in(OUTPUT / name)


CASES = {name: partial(reproduce, name) for name in PAPER}
