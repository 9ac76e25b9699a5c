"""Running cases on every core, and resuming from the records that exist."""

import os
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from queue import SimpleQueue
from threading import Lock
from typing import Any, Self

from scoreboard import records, references, sides, solving
from scoreboard.problems import REGISTRY
from scoreboard.records import ACCURACY, Record
from scoreboard.sides import Side
from scoreboard.suites import Case
from scoreboard.worker import Worker

# Ten times the slowest run at 10,000 simulations, or a tenth of a second a simulation.
MIN_LIMIT, LIMIT_PER_SIMULATION = 1_800, 0.1

# One core's workers, by the folder of their package.
Lane = dict[Path, Worker]


def _key(record: Record) -> tuple[Any, ...]:
    case = record.problem, record.reference, record.budget, record.repeat, record.seed
    return record.code, record.method, *case


class Runner:
    """One run of the command. Its lanes work side by side, each on one case at a time."""

    def __init__(self, jobs: int | None = None) -> None:
        self.run, self.machine = datetime.now(UTC).isoformat()[:23], records.machine()
        self.checkout, self._writing = sides.of(None), Lock()
        self._lanes = [Lane() for _ in range(jobs or os.cpu_count() or 1)]
        self._known = defaultdict[tuple[Any, ...], list[Record]](list)
        for record in records.known():
            if record.suite == ACCURACY:
                self._known[_key(record)].append(record)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for worker in (worker for lane in self._lanes for worker in lane.values()):
            worker.close()

    def stamped(self, record: Record, side: Side) -> Record:
        return replace(
            record, commit=side.commit, code=side.code, machine=self.machine, run=self.run
        )

    def _spread(self, jobs: Sequence[Callable[[Lane], str]]) -> None:
        """Do the jobs, and print what each one says."""
        free = SimpleQueue[Lane]()
        for lane in self._lanes:
            free.put(lane)

        def do(job: Callable[[Lane], str]) -> str:
            try:
                return job(lane := free.get())
            finally:
                free.put(lane)

        with ThreadPoolExecutor(len(self._lanes)) as pool:
            for number, line in enumerate(pool.map(do, jobs), 1):
                print(f"[{number}/{len(jobs)}] {line}", flush=True)

    def _call(self, lane: Lane, side: Side, budget: int, *call: Any) -> Any:
        worker = lane.setdefault(side.folder, Worker(side.folder))
        return worker.call(max(MIN_LIMIT, LIMIT_PER_SIMULATION * budget), *call)

    def make_references(self, names: Iterable[str]) -> None:
        def make(name: str, lane: Lane) -> str:
            return self._call(lane, self.checkout, 0, references.make, name)

        self._spread([partial(make, name) for name in names])
        references.digest.cache_clear()

    def _blank(self, side: Side, case: Case) -> Record:
        repeat, name, budget = case
        record = Record(name, side.switch, budget, repeat, side.first_seed + repeat)
        return self.stamped(replace(record, reference=references.digest(name)), side)

    def records_of(self, side: Side, case: Case) -> list[Record]:
        """Every record of this code on this case, the latest last."""
        return sorted(self._known[_key(self._blank(side, case))], key=lambda record: record.run)

    def _play(self, case: Case, players: Sequence[Side], lane: Lane) -> str:
        """Run the sides directly after one another, on one core."""
        said = []
        for side in players:
            record = self._blank(side, case)
            try:
                record, draws = self._call(lane, side, case.budget, solving.solve, record)
            except BrokenProcessPool as error:
                record, draws = solving.failed(record, error), None
            if draws is not None:
                record = self._call(lane, self.checkout, 0, solving.judge, record, draws)
            with self._writing:
                records.keep(record := records.rounded(record))
                self._known[_key(record)].append(record)
            outcome = f"C2ST {record.scores['c2st']:.3f} in {record.seconds:.1f} s"
            said.append(f"{side}: {record.details.get('error', outcome)}")
        if REGISTRY[case.problem].held_back:
            return "a problem that is held back"
        return f"{case.problem} at {case.budget:,}, repeat {case.repeat}. {'; '.join(said)}"

    def complete(self, players: Sequence[Side], cases: Sequence[Case], timed: bool = False) -> None:
        """Run what has no record yet.

        If `timed`, each problem's first repeat also runs on all sides, unless one run has
        already timed them together. The sides take turns to go first.
        """
        self.make_references(sorted({c.problem for c in cases if references.is_missing(c.problem)}))
        jobs = list[Callable[[Lane], str]]()
        for case in cases:
            runs = [{record.run for record in self.records_of(side, case)} for side in players]
            again = timed and case.repeat == 0 and not set.intersection(*runs)
            due = [side for side, own in zip(players, runs, strict=True) if again or not own]
            if due:
                jobs.append(partial(self._play, case, due[:: 1 if len(jobs) % 2 else -1]))
        self._spread(jobs)
