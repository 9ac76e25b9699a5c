"""A program's first call, which shows its columns and rows, and is replayed to notice a change."""

import math
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from sbi_semple.cli.matching import Match
from sbi_semple.cli.observed import Observed
from sbi_semple.cli.outcomes import SIMULATION, Roles, owners_of
from sbi_semple.cli.program import OUTPUT, Program
from sbi_semple.cli.reading import Reading
from sbi_semple.cli.studyfile import Model, StudyFile
from sbi_semple.files import Cells, Columns
from sbi_semple.inputs import (
    Hierarchy,
    Population,
    Prior,
    fewest_simulations,
    has_no_free_parameter,
    seeded,
)

NUM_FIRST = 12
# Starting a program is slow, so it gets few batches. A crash then loses at most one of them.
NUM_BATCHES, MAX_BATCH_SIZE = 20, 2_500
# Another machine may print other last digits for the same simulation.
REPLAY_ERROR = 1e-5
# A tenth of the budget goes to predictions, which costs a mean 5% of its precision. The most know
# a 90% interval's ends to 0.07 SD. Derived quantities get up to a quarter, to know theirs to 0.2.
MAX_PREDICTIONS, FEW_PREDICTIONS = 1_000, 100


def batch_size(study: StudyFile) -> int:
    """The simulations in one call of a program."""
    share = study.entries["num_simulations"] / len(study.models)
    usual = min(MAX_BATCH_SIZE, math.ceil(share / NUM_BATCHES))
    return study.options.get("simulation_batch_size", usual)


def num_predictions(study: StudyFile, reading: Reading) -> int:
    """The simulations that are made at the posterior's draws."""
    if "num_predictions" in study.entries:
        return study.entries["num_predictions"]
    total, models = study.entries["num_simulations"], study.models.values()
    wanted = max(total // 10, min(FEW_PREDICTIONS, total // 4) * reading.goes_beyond)
    # Inference keeps the least that it needs. A comparison needs four times that of each model.
    least = fewest_simulations(1 + max(len(model.names) for model in models))
    least *= study.entries.get("num_rounds", 1) * (4 if len(models) > 1 else 1)
    return max(0, min(MAX_PREDICTIONS, wanted, total - len(models) * (NUM_FIRST + least)))


def program_of(study: StudyFile, model: Model, data: Observed, evidence: Path | None) -> Program:
    session = study.options.get("structure") == "session"
    return Program(model, study.path.parent, data.conditions, evidence, session)


def _parameters(model: Model, count: int) -> torch.Tensor:
    if has_no_free_parameter(model.prior):
        return torch.tensor(list(model.prior.values()), dtype=torch.float64).repeat(count, 1)
    nested = isinstance(model.prior, Population)
    prior = Hierarchy(model.prior).individual if nested else Prior(model.prior)
    return prior.rounded(prior.sample(count))


@dataclass(frozen=True)
class Trial:
    """A call at parameters from the prior, which are the same each time.

    Attributes:
        cells: Those of its conditions.
        text: Its input.
        limit: The seconds that it may take.
    """

    program: Program
    theta: np.ndarray
    cells: dict[str, list[str]]
    text: str
    limit: float

    @classmethod
    def of(
        cls, study: StudyFile, program: Program, data: Observed, count: int = NUM_FIRST
    ) -> "Trial":
        rows = np.linspace(0, len(data.table) - 1, count).astype(int)
        rows = np.flatnonzero(data.owners == data.owners[0]) if program.session else rows
        written = data.conditions.written
        cells = {name: [own.cells[row] for row in rows] for name, own in written.items()}
        with seeded(0):
            text = program.input(theta := _parameters(program.model, count), cells)
        limit = count * study.options.get("simulation_timeout", math.inf)
        return cls(program, theta.numpy(), cells, text, limit)

    def run(self, text: str | None = None) -> tuple[bytes, float]:
        """The output for its input or for another, and the seconds that it took."""
        start, text = time.perf_counter(), text or self.text
        try:
            return self.program.run(text, self.limit), time.perf_counter() - start
        except TimeoutError:
            what = f"took over simulation_timeout for each of {len(self.theta)} simulations."
            raise self.program.failure(f"{what} Raise that.", text) from None

    def match(self, output: bytes, data: Observed) -> Match:
        """What an output says of the columns."""
        inputs = dict(zip(self.program.model.names, self.theta.T, strict=True))
        try:
            table = Columns(Cells.of(output, OUTPUT), [SIMULATION])
            owners = owners_of(table, len(self.theta))
            return Match(data, table, owners, inputs, self.cells, self.program.session)
        except ValueError as error:
            if str(error).startswith(str(data.table.source)):  # The program is not at fault.
                raise
            what = f"wrote a table that cannot be used. {error}"
            raise self.program.failure(what, self.text) from None


def same_results(first: bytes, second: bytes, roles: Roles) -> bool:
    """Whether two outputs have the same outcomes, in whichever order their simulations ended."""
    tables = [Columns(Cells.of(output, OUTPUT), [SIMULATION]) for output in (first, second)]
    if len(tables[0]) != len(tables[1]):
        return False
    names = [SIMULATION, *(name for name in roles.outcomes if all(t.find(name) for t in tables))]
    read = [table.read(names, roles.numeric) for table in tables]
    orders = [np.argsort(columns[SIMULATION], kind="stable") for columns in read]
    pairs = ([own[name][order] for own, order in zip(read, orders, strict=True)] for name in names)
    return all(
        np.array_equal(a, b)
        if object in (a.dtype, b.dtype)
        else np.allclose(a, b, REPLAY_ERROR, 0, equal_nan=True)
        for a, b in pairs
    )
