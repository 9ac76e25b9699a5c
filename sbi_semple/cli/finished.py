"""A table of finished runs: which rows are one run, and whether the runs follow the prior."""

import re
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from sbi_semple.cli.labelling import STEPS
from sbi_semple.cli.matching import Match
from sbi_semple.cli.observed import Observed
from sbi_semple.cli.outcomes import SIMULATION
from sbi_semple.cli.reading import Reading
from sbi_semple.cli.studyfile import Model, StudyFile
from sbi_semple.files import Cells, Columns, folded
from sbi_semple.inputs import Labelled, Prior

RUN_NUMBER = re.compile(r"\[?(run|sim|simulation|rep|replicate|seed)_?(number|num|no|nr|id)?_?\]?")
# Runs that spread less than this share of the prior's SD, in some direction, leave part of it out.
MIN_SPREAD = 0.8
NOT_FROM_THE_PRIOR = (
    "The finished runs do not follow the prior: they leave a part of it out. If they were "
    "selected by their results, as the accepted runs of an ABC are, this posterior is wrong; give "
    "all runs. If they were drawn from a narrower range, state that range as the prior."
)


def _groups(columns: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """For rows that agree in all these columns: each group's first row, and each row's group."""
    codes = [
        np.unique(own.astype(str) if own.dtype == object else own, return_inverse=True)[1]
        for own in columns
    ]
    _, first, owners = np.unique(np.stack(codes, 1), return_index=True, return_inverse=True, axis=0)
    return first, owners.ravel()


def _inputs(table: Columns, model: Model, conditions: list[str]) -> dict[str, np.ndarray]:
    names = [name for name in model.names if name not in model.fixed or table.find(name)]
    inputs = table.read([*names, *conditions])
    for name, column in inputs.items():
        if (gaps := table.gaps(column)) or (name in names and column.dtype == object):
            raise ValueError(
                f"{table.source}, line {(gaps or table.lines)[0]}: {name!r} needs a number. Fill "
                "it in, or drop the run."
            )
    for name, value in model.fixed.items():
        if not np.allclose(inputs.get(name, value), value, atol=0):
            raise ValueError(
                f"{name!r} is fixed at {value}, but {table.source} has other values of it. Give it "
                "a prior, or keep only those runs."
            )
        inputs[name] = np.full(len(table), float(value))
    return inputs


def _runs(
    table: Columns, inputs: dict[str, np.ndarray], model: Model
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Each run's first row, each row's run, and a sentence on how that is known."""
    rows, theta = np.arange(len(table)), [inputs[name] for name in model.names]
    if stated := table.find(SIMULATION):
        first, owners = _groups([table.labels(stated)])
        for name in (name for name, own in inputs.items() if (own != own[first][owners]).any()):
            raise ValueError(
                f"In {table.source}, {name!r} varies within one simulation. Number each run once."
            )
        return first, owners, [f"The column {stated!r} numbers {len(first):,} runs."]
    others = [name for name in table.names if folded(name) not in map(folded, inputs)]
    names = [name for name in others if RUN_NUMBER.fullmatch(folded(name))]
    steps = [np.array(table.cells(name)) for name in others if STEPS.fullmatch(name)][:1]
    keys = [*theta, *(np.array(table.cells(name)) for name in names)]
    first, owners = _groups(keys)
    if len(first) == len(table):
        return rows, rows, []
    # Rows of one run are numbered as such, or are different steps at the same inputs.
    known = names or (steps and len(_groups(keys + steps)[0]) == len(table))
    if known and len(_groups(keys + list(inputs.values()))[0]) == len(first):
        by = " and ".join([*map(repr, names), "their parameters"])
        return first, owners, [f"Rows are grouped into {len(first):,} runs by {by}."]
    note = (
        f"{len(table) - len(first):,} rows repeat the parameters of another, and each is taken for "
        "a run of its own. If a run has several rows, number the runs in a column 'simulation'."
    )
    return rows, rows, [note]


def _leaves_out(prior: Prior, theta: Tensor) -> bool:
    """Whether the runs, less any shift, are narrower than the prior in some direction."""
    draws = prior.coordinates.snapped(prior.probes)
    ours, theirs = (prior.coordinates(rows).numpy() for rows in (draws, theta))
    # Beyond the prior's own range a run only counts as far out, however heavy the tails are.
    ends = np.quantile(ours, [0.01, 0.99], axis=0)
    ours, theirs = ours.clip(*ends), theirs.clip(*ends)
    values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(ours.T)))
    whitened = (theirs - ours.mean(0)) @ (vectors / np.sqrt(values.clip(1e-300)))
    values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(whitened.T)))
    spreads = np.sqrt(values.clip(0)) - abs(whitened.mean(0) @ vectors)
    return bool(spreads.min() < MIN_SPREAD)


@dataclass(frozen=True)
class FinishedRuns:
    """The runs, as a trainer takes them.

    Attributes:
        doubts: Reasons not to trust any posterior from them.
    """

    reading: Reading
    theta: Tensor
    x: Labelled
    conditions: dict[str, np.ndarray]
    doubts: list[str]

    @classmethod
    def read(cls, study: StudyFile, data: Observed) -> "FinishedRuns":
        model, names = study.models[""], list(data.conditions.written)
        free = [name for name in model.names if name not in model.fixed]
        table = Columns(Cells.read(study.beside("simulations")), free)
        inputs = _inputs(table, model, names)
        first, owners, notes = _runs(table, inputs, model)
        match = Match(data, table, owners, dict.fromkeys(model.names), {})
        reading = Reading.of(study, {"": match})
        x = reading.roles[""].results(table, owners, len(first), {})
        theta = torch.tensor(np.stack([inputs[name][first] for name in model.names], 1))
        prior, doubts = Prior(model.prior), []
        if prior.could_have_drawn(
            distinct := theta.unique(dim=0) if prior.whole is None else theta
        ):
            notes.append("The runs' parameters pass for draws from the prior.")
        elif len(distinct) < 2 or _leaves_out(prior, distinct):
            doubts.append(NOT_FROM_THE_PRIOR)
        else:
            notes.append("The runs' parameters are not spread as the prior is, but they cover it.")
        # No program gets the conditions' cells, so both tables' are read as values alone.
        x_o = {n: own for n, own in reading.x_o.items() if n not in data.conditions.values}
        x_o = {n: own[match.order()] for n, own in data.table.read(names).items()} | x_o
        reading = replace(reading, x_o=x_o, record=[*reading.record, *notes, *doubts])
        return cls(reading, theta, x, {name: inputs[name][first] for name in names}, doubts)
