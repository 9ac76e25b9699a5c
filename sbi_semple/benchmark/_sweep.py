"""Running every combination of tasks, observations, methods and seeds, resumably."""

import hashlib
import os
import pickle
import shutil
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass
from itertools import product
from os import PathLike
from pathlib import Path
from threading import Event
from typing import Any

import cloudpickle
from torch import Tensor
from tqdm.auto import tqdm

from sbi_semple.benchmark import _results as results
from sbi_semple.benchmark._methods import METHODS
from sbi_semple.benchmark._run import Run
from sbi_semple.files import read_table
from sbi_semple.inputs import check_choice, check_count
from sbi_semple.study import count_rounds
from sbi_semple_tasks import get_task

POLL_SECONDS = 0.5
THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")


@dataclass(frozen=True)
class _Case:
    """A task and one observation."""

    task: Any
    label: str
    x_o: Tensor
    reference: Tensor | None


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:8]


def _cases(task: Any, observations: Sequence[int], observation: Any, reference: Any) -> list[_Case]:
    task = get_task(task) if isinstance(task, str) else task
    given = (
        None
        if reference is None
        else read_table(reference, task.dim_parameters, labels=task.get_labels_parameters()).float()
    )
    if observation is not None:
        x_o = read_table(observation, task.dim_data, single=True, labels=task.get_labels_data())
        return [
            _Case(task, f"{Path(observation).stem}-{_digest(x_o.numpy().tobytes())}", x_o, given)
        ]
    if given is not None and len(observations) > 1:
        raise ValueError("A reference file belongs to one observation. Ask for one.")
    cases = []
    for number in observations:
        if not 1 <= number <= task.num_observations:
            raise ValueError(
                f"{task.name} has observations 1 to {task.num_observations}, not {number}."
            )
        try:
            stored = task.get_reference_posterior_samples(number) if given is None else given
        except (FileNotFoundError, NotImplementedError):
            stored = None
        cases.append(
            _Case(task, str(number), task.flatten_data(task.get_observation(number)), stored)
        )
    return cases


@dataclass(frozen=True)
class _Launcher:
    """Starts runs in their own processes and records how they ended."""

    threads: int | None
    jobs: int
    time_limit: float | None
    cancelled: Event

    def needed(self, folder: Path) -> bool:
        if not (folder / results.RECORD).exists():
            return True
        record = results.read_record(folder)
        if record["status"] == "timeout":
            return self.time_limit is None or self.time_limit > record["time_limit"]
        return record["status"] != "done"

    def launch(self, folder: Path, case: _Case, run: Run, with_bic: bool) -> None:
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir()
        settings = asdict(run) | {"options": {name: repr(v) for name, v in run.options.items()}}
        record: results.Record = {
            "version": results.VERSION,
            "status": "unfinished",
            **settings,
            "rounds": [],
        }
        record |= {"task": case.task.name, "observation": case.label, "runs_at_once": self.jobs}
        record["reference_is_exact"] = getattr(case.task, "reference_is_exact", True)
        record["labels"] = case.task.get_labels_parameters()
        results.write_record(folder, record)
        job = cloudpickle.dumps((folder, case.task, case.x_o, run, with_bic))
        ending = self._run(
            folder, pickle.dumps((list(map(os.path.abspath, sys.path)), self.threads, job))
        )
        if (record := results.read_record(folder))["status"] != "done":
            results.write_record(folder, record | ending)

    def _run(self, folder: Path, job: bytes) -> dict[str, Any]:
        threads = {} if self.threads is None else dict.fromkeys(THREAD_VARIABLES, str(self.threads))
        command = [sys.executable, "-m", "sbi_semple.benchmark._worker"]
        with (folder / "log.txt").open("wb") as log:
            # sbi writes its training logs into the working directory.
            process = subprocess.Popen(
                command,
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                cwd=folder,
                env=os.environ | threads,
            )
        with process:
            try:
                message: bytes | None = job
                while process.returncode is None and not self.cancelled.is_set():
                    try:
                        process.communicate(message, timeout=POLL_SECONDS)
                    except subprocess.TimeoutExpired:
                        message, started = None, results.read_record(folder).get("started")
                        if self.time_limit and started and time.time() - started > self.time_limit:
                            return {"status": "timeout", "time_limit": self.time_limit}
            finally:
                process.kill()
        if self.cancelled.is_set() or process.returncode == -2:  # Ctrl-C
            return {}
        lines = (folder / "log.txt").read_text(errors="replace").strip().splitlines()
        return {"status": "failed", "error": f"exit {process.returncode}: {''.join(lines[-1:])}"}


def bench(
    tasks: Any,
    output: str | PathLike[str],
    *,
    methods: Sequence[str] = ("semple",),
    num_simulations: int = 10_000,
    num_rounds: int | None = None,
    num_samples: int = 10_000,
    observations: Sequence[int] = (1,),
    seeds: Sequence[int] = (0,),
    observation: str | PathLike[str] | None = None,
    reference: str | PathLike[str] | None = None,
    options: Mapping[str, Mapping[str, Any]] | None = None,
    every_round: bool = True,
    bic: bool = True,
    time_limit: float | None = None,
    threads: int | None = None,
    jobs: int = 1,
    show_progress_bars: bool = True,
) -> list[dict[str, Any]]:
    """Run methods on tasks, saving each run as it ends. Finished runs are not repeated.

    Args:
        tasks: Task names or `sbibm.tasks.Task` objects; one, or a list.
        output: The folder of results.
        methods: Any of `semple`, `published`, `snl`, `snpe`, `smc_abc` and `mnle`.
        num_simulations: Every method's budget.
        num_rounds: Every sequential method's rounds; by default as for `infer`.
        num_samples: Posterior draws to keep.
        observations: Numbers of the tasks' observations.
        seeds: One run is made with each.
        observation: A CSV file with an observation, in place of `observations`.
        reference: A CSV file with reference posterior draws, one a row.
        options: By method, arguments of SeMPLE, of a neural method's `train`, or of SMC-ABC.
        every_round: Keep draws of every round, and not only of the last.
        bic: Add a BIC curve to the first published run of each task, on extra simulations.
        time_limit: Seconds after which a run is stopped and recorded as a bound.
        threads: Threads per run; by default torch's choice.
        jobs: Runs at once. Times are comparable only with 1.
        show_progress_bars: Show a bar over the runs.

    Returns:
        The record of each run; its `status` is `"done"`, `"failed"` or `"timeout"`.
    """
    tasks, options = tasks if isinstance(tasks, list | tuple) else [tasks], options or {}
    methods = [methods] if isinstance(methods, str) else methods
    for method in (*methods, *options):
        check_choice(method, "A method", METHODS)
    total = check_count(num_simulations, "num_simulations")
    rounds = count_rounds(num_rounds, total)
    num_samples, jobs = (
        check_count(num_samples, "num_samples"),
        check_count(jobs, "jobs"),
    )
    if len(tasks) > 1 and (observation or reference):
        raise ValueError("An observation or reference file belongs to one task. Ask for one.")

    planned = {}
    for task in tasks:
        for index, case in enumerate(_cases(task, observations, observation, reference)):
            parent = Path(output).resolve() / results.safe_name(case.task.name)
            parent /= f"observation-{results.safe_name(case.label)}"
            parent.mkdir(parents=True, exist_ok=True)
            if case.reference is not None:
                results.write_array(parent / results.REFERENCE, case.reference)
            for method, seed in product(methods, seeds):
                chosen = dict(sorted(options.get(method, {}).items()))
                run = Run(method, total, rounds, num_samples, seed, chosen, every_round)
                folder = parent / f"{method}-{total}-seed-{seed}-{_digest(repr(run).encode())}"
                planned[folder] = (
                    case,
                    run,
                    bic and method == "published" and (index, seed) == (0, seeds[0]),
                )

    launcher = _Launcher(threads, jobs, time_limit, Event())
    pool = ThreadPoolExecutor(jobs)
    try:
        futures = [
            pool.submit(launcher.launch, f, *job)
            for f, job in planned.items()
            if launcher.needed(f)
        ]
        for future in tqdm(futures, desc="Runs", disable=not show_progress_bars):
            future.result()
    finally:
        launcher.cancelled.set()
        pool.shutdown(cancel_futures=True)
    return [results.read_record(folder) for folder in planned]
