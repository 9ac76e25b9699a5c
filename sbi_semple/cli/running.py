"""`sbi-semple run`: from a study's file to `infer`, and from its result to a folder."""

import math
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from sbi_semple.checks import Report
from sbi_semple.cli.folder import Folder, digest
from sbi_semple.cli.outcomes import SIMULATION, grouped, numbers_of, shared_columns
from sbi_semple.cli.program import Program
from sbi_semple.cli.results import Result, write_results
from sbi_semple.cli.studyfile import Model, StudyFile
from sbi_semple.comparison import compare
from sbi_semple.files import Cells, Columns
from sbi_semple.inference import SeMPLE, infer
from sbi_semple.inputs import Hierarchy, Named, Population, Prior, check_count, seeded
from sbi_semple.population import infer_population

# The simulations of a first call, which shows a program's columns and rows.
NUM_FIRST = 12
# Starting a program is slow, so it gets few batches. A crash then loses at most one of them.
NUM_BATCHES, MAX_BATCH_SIZE = 20, 2_500


class Data:
    """The observed table, and those of its columns that are not outcomes."""

    def __init__(self, study: StudyFile) -> None:
        self.table, self._gaps = (
            Columns(Cells.read(study.beside("observed"))),
            study.options.get("allow_missing"),
        )
        self.conditions, self.individual = (
            study.entries.get("conditions"),
            study.entries.get("individual"),
        )
        self.known = self._complete(
            self.conditions or [], "Conditions must be known: leave that row out."
        )
        self.key = {self.individual: self.table.labels(self.individual)} if self.individual else {}

    def _complete(self, names: Any, remedy: str | None) -> dict[str, np.ndarray]:
        columns = self.table.read(names)
        for name, column in columns.items() if remedy else ():
            if line := self.table.first_gap(column):
                raise ValueError(
                    f"{self.table.source}, line {line}: {name!r} has no value. {remedy}"
                )
        return columns

    def observed(self, outcomes: Any) -> dict[str, np.ndarray]:
        remedy = "If it is missing at random, add allow_missing = true to the study."
        return self.key | self.known | self._complete(outcomes, None if self._gaps else remedy)


def _digest(columns: dict[str, np.ndarray]) -> str:
    return digest(repr([(name, own.tolist()) for name, own in sorted(columns.items())]).encode())


def _first_call(program: Program, model: Model, data: Data, seconds: float) -> dict[str, Any]:
    """The outcomes that a program gives, and whether in several rows."""
    prior = (
        Hierarchy(model.prior).individual
        if isinstance(model.prior, Population)
        else Prior(model.prior)
    )
    rows = np.linspace(0, len(data.table) - 1, NUM_FIRST).astype(int)
    if program.session:
        owners = data.key[data.individual] if data.individual else np.zeros(len(data.table))
        rows = np.flatnonzero(owners == owners[0])
    with seeded(0):
        text = program.input(
            prior.rounded(prior.sample(NUM_FIRST)), {n: c[rows] for n, c in data.known.items()}
        )
    try:
        output = program.run(text, seconds)
    except TimeoutError:
        raise program.failure(
            f"took over simulation_timeout for each of {NUM_FIRST} simulations. Raise that.", text
        ) from None
    try:
        table = Columns(output)
        outcomes = shared_columns(data.table, table, [*data.known, *data.key, *model.names])
        numbers = numbers_of(table)
    except ValueError as error:
        raise program.failure(f"wrote a table that cannot be used. {error}", text) from None
    return {"outcomes": outcomes, "several": program.session or len(set(numbers)) < len(numbers)}


def _by_programs(study: StudyFile, data: Data, folder: Folder, quiet: bool) -> Result:
    options, programs = study.options, dict[str, Program]()
    total = check_count(
        study.entries["num_simulations"], "num_simulations", 100 * len(study.models)
    )
    seconds = NUM_FIRST * options.get("simulation_timeout", math.inf)
    for name, model in study.models.items():
        session, evidence = options.get("structure") == "session", folder.path / "failed-input.csv"
        program = Program(model.command or [], study.path.parent, model.names, evidence, session)
        found = folder.remember(
            f"outputs {name}", partial(_first_call, program, model, data, seconds)
        )
        programs[name] = replace(
            program, outcomes=tuple(found["outcomes"]), several=found["several"]
        )
    x_o = data.observed(dict.fromkeys(name for each in programs.values() for name in each.outcomes))
    folder.hold("the observed data", _digest(x_o))
    size = folder.remember(
        "batch size", lambda: min(MAX_BATCH_SIZE, math.ceil(total / len(programs) / NUM_BATCHES))
    )
    options = {"simulation_batch_size": size} | options | {"seed": folder.seed, "batched": True}
    options |= {
        "conditions": data.conditions,
        "checkpoint": folder.checkpoint,
        "show_progress_bars": not quiet,
    }
    total, model = total - NUM_FIRST * len(programs), next(iter(study.models.values()))
    if len(programs) > 1:
        chances = {name: each.probability for name, each in study.models.items()}
        models = {name: (programs[name], each.prior) for name, each in study.models.items()}
        return compare(models, x_o, total, prior=chances, check=False, **options)
    if data.individual:
        return infer_population(
            programs[""],
            model.prior,
            x_o,
            total,
            individual=data.individual,
            check=False,
            **options,
        )
    return infer(programs[""], model.prior, x_o, total, check=False, **options)


def _by_table(study: StudyFile, data: Data, folder: Folder, quiet: bool) -> Result:
    model, table = study.models[""], Columns(Cells.read(study.beside("simulations")))
    outcomes = shared_columns(data.table, table, [*data.known, *model.names])
    x_o, inputs = data.observed(outcomes), table.read([*model.names, *data.known])
    for name, column in inputs.items():
        if (line := table.first_gap(column)) or (name in model.names and column.dtype == object):
            raise ValueError(
                f"{table.source}, line {line or 2}: {name!r} needs a number. Fill it in, or drop "
                "the run."
            )
    labels = table.labels(SIMULATION) if table.find(SIMULATION) else np.arange(len(table))
    _, first, owners = np.unique(labels, return_index=True, return_inverse=True)
    for name in (
        name for name, column in inputs.items() if (column != column[first][owners]).any()
    ):
        raise ValueError(
            f"In {table.source}, {name!r} varies within one simulation. Number each run once."
        )
    x = grouped(table, outcomes, len(first) < len(table), owners, len(first))
    folder.hold("the observed data", _digest(x_o))
    folder.hold("the finished runs", digest(x.values.numpy().tobytes()))
    options = {
        k: v for k, v in study.options.items() if k in ("structure", "effort", "allow_missing")
    }
    inference = SeMPLE(
        model.prior, seed=folder.seed, check=False, show_progress_bars=not quiet, **options
    )
    theta = torch.tensor(np.stack([inputs[name][first] for name in model.names], 1))
    known = Named({name: inputs[name][first] for name in data.known}) or None
    inference.append_simulations(theta, x, conditions=known).train()
    return inference.build_posterior().set_default_x(x_o)


def run(path: Path, output: Path, quiet: bool) -> Report:
    """Run or resume the study, fill the folder, and return what its check found."""
    study = StudyFile.read(path)
    data, folder = Data(study), Folder(output, study)
    result = (_by_table if "simulations" in study.entries else _by_programs)(
        study, data, folder, quiet
    )
    write_results(result, study, folder)
    folder.finish()
    return result.check()
