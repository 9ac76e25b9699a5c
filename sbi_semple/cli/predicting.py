"""A study's programs at the posterior's draws, with all that they write."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from joblib import Parallel, delayed
from torch import Tensor
from tqdm.auto import tqdm

from sbi_semple.cli.folder import Folder
from sbi_semple.cli.observed import Observed
from sbi_semple.cli.outcomes import SIMULATION, owners_of
from sbi_semple.cli.program import OUTPUT, Program
from sbi_semple.cli.reading import Reading
from sbi_semple.cli.results import Result
from sbi_semple.cli.studyfile import StudyFile
from sbi_semple.cli.trial import batch_size
from sbi_semple.emulation import NamedNoise, Noise
from sbi_semple.files import Cells, Columns
from sbi_semple.inputs import PLACEHOLDER, derive_seed, draw_seed, seeded
from sbi_semple.kernels import chance, own_settings
from sbi_semple.study import PopulationDraws, Posterior, Weighed, at_individuals

# The numbers of the draws are under a name that no column can have, until they are written.
DRAW, EXPECTED = "", "{}_expected"
# Noise costs no simulation, so it is drawn for each run until there are this many predictions, or
# as many rows.
NUM_NOISY, MAX_NOISY_ROWS = 1_000, 200_000

Table = dict[str, np.ndarray]


def _joined(tables: list[Table]) -> Table:
    """One after another, with NaN where one lacks a column."""
    names, sizes = dict.fromkeys(n for own in tables for n in own), [len(t[DRAW]) for t in tables]
    parts = {
        n: [t.get(n, np.full(k, math.nan)) for t, k in zip(tables, sizes, strict=True)]
        for n in names
    }
    return {
        name: np.concatenate(own, dtype=object if len({p.dtype.kind for p in own}) > 1 else None)
        for name, own in parts.items()
    }


def rows_of(table: Table) -> list[Any]:
    """A header and the rows."""
    header = [name or "draw" + "_" * ("draw" in table) for name in table]
    return [header, *zip(*table.values(), strict=True)]


def _column(table: Columns, name: str) -> np.ndarray:
    try:
        return table.read([name])[name]
    except ValueError:  # It mixes words and numbers, and no model has to read it.
        return np.array(table.cells(name), object)


@dataclass(frozen=True)
class Runs:
    """Simulations to be made with one model.

    Attributes:
        theta: What the program gets, followed by the parameters of any noise.
        draws: The number of each one's draw from the posterior.
        rows: The observed rows whose conditions and individual each has; all, in a session.
    """

    model: str
    theta: Tensor
    draws: np.ndarray
    rows: list[np.ndarray]

    def __getitem__(self, own: Any) -> "Runs":
        return Runs(self.model, self.theta[own], self.draws[own], self.rows[own])


@dataclass(frozen=True)
class Forecaster:
    """Makes the table of a finished study's predictions."""

    study: StudyFile
    data: Observed
    reading: Reading
    programs: dict[str, Program]
    folder: Folder

    def _units(self) -> list[np.ndarray]:
        """The observed rows that one simulation can stand for, in each of the ways that differ."""
        rows, owners = self.reading.order, self.data.owners[self.reading.order]
        if self.data.conditions.written and self.study.options.get("structure") != "session":
            return list(rows[:, None])
        return [rows[owners == owner] for owner in np.unique(owners)]

    def _runs(self, result: Result, count: int) -> Iterator[Runs]:
        # Two simulations at one draw show which derived quantities depend on more than the draw.
        units = self._units()
        each, engine = min(2, len(units), count), result.engine
        passes = [chance.randperm(len(units)) for _ in range(math.ceil(count / len(units)))]
        rows = [units[k] for k in torch.cat(passes)[: count // each * each]]
        draws = np.arange(len(rows)) // each
        if isinstance(engine, PopulationDraws):
            chains = engine.reseeded(draw_seed()).chains(count // each, False)
            theta = at_individuals(engine, *(own.transpose(0, 1).flatten(0, 1) for own in chains))
            labels = next(iter(self.data.key.values()))[[own[0] for own in rows]].tolist()
            yield Runs(
                "", theta[draws, list(map((engine.labels or []).index, labels))], draws, rows
            )
            return
        posteriors: dict[str, Posterior] = (
            engine.posteriors if isinstance(engine, Weighed) else {"": engine}
        )
        shares = (
            [engine.probabilities[n] for n in posteriors] if isinstance(engine, Weighed) else [1]
        )
        ends = (np.cumsum([0, *shares]) * (count // each)).round().astype(int)
        for (name, posterior), start, stop in zip(posteriors.items(), ends, ends[1:], strict=False):
            if start < stop:
                theta = posterior.reseeded(draw_seed()).sample(stop - start, bars=False)
                theta = theta[:, [own != PLACEHOLDER for own in posterior.names(None)]]
                own = slice(each * start, each * stop)
                yield Runs(name, theta.repeat_interleave(each, 0), draws[own], rows[own])

    def _calls(self, runs: Runs) -> Iterator[tuple[Runs, dict[str, list[str]], str]]:
        """Some runs, the cells of their conditions, and the input. A call takes one session."""
        program, size = self.programs[runs.model], batch_size(self.study)
        keys = np.array([own[0] * program.session for own in runs.rows])
        order = np.argsort(keys, kind="stable")
        runs = Runs(runs.model, runs.theta[order], runs.draws[order], [runs.rows[k] for k in order])
        edges = [0, *np.flatnonzero(np.diff(keys[order])) + 1, len(order)]
        for first, last in zip(edges, edges[1:], strict=False):
            for part in (runs[at : min(at + size, last)] for at in range(first, last, size)):
                rows = part.rows[0] if program.session else [own[0] for own in part.rows]
                written = self.data.conditions.written
                cells = {name: [own.cells[row] for row in rows] for name, own in written.items()}
                with seeded(draw_seed()):
                    text = program.input(part.theta[:, : len(program.model.names)], cells)
                yield part, cells, text

    def _output(self, runs: Runs, text: str) -> bytes:
        limit = len(runs.draws) * self.study.options.get("simulation_timeout", math.inf)
        program = self.programs[runs.model]
        try:
            return self.folder.remembered(program.command, text, lambda: program.run(text, limit))
        except TimeoutError:
            raise program.failure(
                "took over simulation_timeout for each prediction.", text
            ) from None

    def _noise(self, table: Table, places: np.ndarray, phi: Tensor) -> Table:
        """The outcomes with their noise. Known errors are those of the observed rows alone."""
        named, outcomes = self.reading.noise, next(iter(self.reading.roles.values())).outcomes
        assert isinstance(named, NamedNoise)
        levels = torch.tensor(np.stack([table[name].astype(float) for name in outcomes], 1))
        if not any(isinstance(s, Tensor) and s.ndim for own in named.sources for s in own):
            places = np.arange(len(levels))[:, None]
        places = places[(places >= 0).all(1)]
        noise = Noise(
            (places.shape[1], len(outcomes)), torch.arange(0), phi.shape[1], function=named
        )
        own, noisy = levels[places], torch.full_like(levels, math.nan)
        noisy[places] = noise.added(own.flatten(1), phi[places[:, 0]]).view_as(own)
        expected = {EXPECTED.format(name): table[name] for name in outcomes}
        return table | dict(zip(outcomes, noisy.numpy().T, strict=True)) | expected

    def _table(
        self, runs: Runs, cells: dict[str, list[str]], output: bytes
    ) -> tuple[Table, np.ndarray, Tensor]:
        """A row for each that the program wrote, the places of the observed ones, and their `φ`."""
        program, roles = self.programs[runs.model], self.reading.roles[runs.model]
        written, count = Columns(Cells.of(output, OUTPUT), [SIMULATION]), len(runs.draws)
        places = roles.places(written, owners := owners_of(written, count), count, cells)
        # The observed row that each stands for; in a session, a program may write further ones.
        rows = np.array([own[0] for own in runs.rows])[owners]
        table: Table = {DRAW: 1 + runs.draws[owners], SIMULATION: owners}
        table |= {name: labels[rows].astype(str) for name, labels in self.data.key.items()}
        for name, own in cells.items():
            if not program.session:
                table[name] = np.array(own, object)[owners]
            elif written.find(name):
                table[name] = np.array(written.cells(name), object)
            else:
                table[name] = np.full(len(owners) + 1, None)
                table[name][places[:, : len(own)]] = own[: places.shape[1]]
                table[name] = table[name][:-1]
        names = [
            *self.reading.labels[runs.model],
            *roles.outcomes,
            *self.reading.derived[runs.model],
        ]
        values = {name: _column(written, name) for name in names if written.find(name)}
        values |= written.read(roles.outcomes, roles.numeric)
        if any(self.study.models):
            table["model" + "_" * ("model" in table | values)] = np.full(len(owners), runs.model)
        parameters = [*program.model.names, *(self.study.noise.prior if self.study.noise else ())]
        for name, column in zip(parameters, runs.theta.numpy().T, strict=True):
            table[name + "_" * (name in table | values)] = column[owners]
        return table | values, places, runs.theta[owners, len(program.model.names) :]

    @own_settings()
    def predictions(self, result: Result, count: int, quiet: bool) -> Table:
        """From `count` simulations. Calls that the folder holds are not made again."""
        with chance.stream(derive_seed(self.folder.seed, 9)):
            calls = [call for runs in list(self._runs(result, count)) for call in self._calls(runs)]
            # The programs are processes already, so threads only wait for them.
            pool = Parallel(
                self.study.options.get("num_workers"), "threading", return_as="generator"
            )
            outputs = pool(delayed(self._output)(runs, text) for runs, _, text in calls)
            outputs = tqdm(outputs, "Predicting", len(calls), disable=quiet, delay=1)
            parts = [self._table(*call[:2], own) for call, own in zip(calls, outputs, strict=True)]
            repeats = 1
            if self.reading.noise is not None:
                length = sum(len(table[DRAW]) for table, *_ in parts)
                repeats = max(1, min(NUM_NOISY // count, MAX_NOISY_ROWS // max(1, length)))
            tables, done = [], 0
            for (table, places, phi), (runs, *_) in zip(
                parts * repeats, calls * repeats, strict=True
            ):
                table = table | {SIMULATION: 1 + done + table[SIMULATION]}
                tables.append(self._noise(table, places, phi) if self.reading.noise else table)
                done += len(runs.draws)
        table = _joined(tables)
        order = np.lexsort((table[SIMULATION], table[DRAW]))
        return {name: column[order] for name, column in table.items()}
