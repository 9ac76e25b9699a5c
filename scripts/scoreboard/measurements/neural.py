"""SeMPLE, default and published, beside sbi's SNL and SNPE-C at the paper's budgets and rounds.

Runs go one at a time on one thread. The default runs directly before and after SNL. SNPE-C is
stopped when it has taken as long as SNL.
"""

from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from sbi_semple.benchmark import bench, score
from sbi_semple.benchmark._methods import PAPER
from scoreboard.measurements.harness import records_in
from scoreboard.records import Record

# Its reference is from ABC, so it is also given to SMC-ABC and scored by W₂.
ABC_TASK = "lotka_volterra_mjp"
# SMC-ABC is run with each of these, and the tables show the best.
ABC_PARTICLES = (100, 300, 1_000)


def race(name: str) -> list[Record]:
    with TemporaryDirectory() as scratch:
        folder, (num_simulations, num_rounds, _) = Path(scratch), PAPER[name]
        run = partial(
            bench,
            name,
            folder,
            num_simulations=num_simulations,
            num_rounds=num_rounds,
            every_round=False,
            bic=False,
            threads=1,
        )
        for method, seed in (("semple", 0), ("snl", 0), ("semple", 1), ("published", 0)):
            run(methods=[method], seeds=[seed])
        run(methods=["snpe"], time_limit=max(record.seconds for record in records_in(folder)))
        for count in ABC_PARTICLES if name == ABC_TASK else ():
            run(methods=["smc_abc"], options={"smc_abc": {"num_particles": count}})
        score(folder, ["quick_c2st", "w2"] if name == ABC_TASK else ["quick_c2st"])
        return records_in(folder)


CASES = {name: partial(race, name) for name in PAPER if name != "twisted_prior"}
