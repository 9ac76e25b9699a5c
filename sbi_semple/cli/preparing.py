"""From a study's file and its programs' first calls to the arguments of `infer`."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from sbi_semple.cli.folder import Folder, digest
from sbi_semple.cli.matching import Match
from sbi_semple.cli.observed import Observed
from sbi_semple.cli.outcomes import Roles
from sbi_semple.cli.program import Program
from sbi_semple.cli.reading import Reading
from sbi_semple.cli.studyfile import StudyFile
from sbi_semple.cli.trial import (
    NUM_FIRST,
    Trial,
    batch_size,
    num_predictions,
    program_of,
    same_results,
)
from sbi_semple.inputs import format_record, warn
from sbi_semple.storage import locked


@contextmanager
def opened(study: StudyFile, output: Path, command: str) -> Iterator[tuple[Observed, Folder]]:
    """The data, and the folder under its lock."""
    data = Observed(study)  # A mistake in the data should leave no folder behind.
    if output.is_file():
        raise ValueError(f"{output} is a file. Pass a folder as --output.")
    output.mkdir(parents=True, exist_ok=True)
    with locked(output):
        yield data, Folder(output, study, command)


def digest_of(columns: dict[str, np.ndarray]) -> str:
    return digest(repr([(name, own.tolist()) for name, own in sorted(columns.items())]).encode())


def announce(reading: Reading) -> None:
    print(format_record(reading.record), flush=True)
    for concern in reading.concerns:
        warn(concern)


def _first_call(trial: Trial, data: Observed, folder: Folder, number: int) -> Match:
    """What a program's first call shows. In a resumed study, that is a replay of the stored one."""
    if (stored := folder.first_call(number)) is None:
        match = trial.match(output := trial.run()[0], data)
        folder.keep_first_call(number, trial.text, output)
        return match
    text, before = stored
    match = trial.match(output := trial.run(text)[0], data)
    if same_results(before, output, match.roles):
        folder.judge_program(number, True)
    elif same_results(output, trial.run(text)[0], match.roles):
        folder.judge_program(number, False)
    else:  # It ignores its seeds, so only its files can tell.
        folder.judge_program(number, None)
        return trial.match(before, data)
    return match


def _as_begun(study: StudyFile, data: Observed, folder: Folder) -> Reading:
    """The reading of a folder that knows only its outcomes, and matched rows by position."""
    roles, found = dict[str, Roles](), folder.outputs()
    for number, name in enumerate(study.models):
        folder.judge_program(number, None)
        roles[name] = Roles(tuple(found[name]["outcomes"]), (), found[name]["several"])
    outcomes = list(dict.fromkeys(name for own in roles.values() for name in own.outcomes))
    line = (
        f"This folder is from an earlier release, and goes on as it began: the outcomes are "
        f"{outcomes}, rows are matched by position, and conditions are passed as numbers. To have "
        "the files read anew, pass a new folder."
    )
    order, none = np.arange(len(data.table)), dict.fromkeys(roles, tuple[str, ...]())
    return Reading(data.x_o(outcomes, order), roles, [line], [], order, none, none)


@dataclass(frozen=True)
class Prepared:
    """A study of programs, ready to run.

    Attributes:
        models: By name, each one's simulator and prior.
        num_simulations: What is left of the budget for inference.
    """

    data: Observed
    reading: Reading
    models: dict[str, tuple[Program, Any]]
    num_simulations: int
    num_predictions: int
    options: dict[str, Any]

    @classmethod
    def of(cls, study: StudyFile, data: Observed, folder: Folder, quiet: bool) -> "Prepared":
        if folder.is_earlier and study.noise is not None:
            raise ValueError(f"{folder.path} is from a release without [noise]. Pass a new folder.")
        if folder.is_earlier:
            data = Observed(study, as_numbers=True)
        evidence = folder.path / "failed-input.csv"
        programs = {name: program_of(study, m, data, evidence) for name, m in study.models.items()}
        cells = {name: np.array(own.cells) for name, own in data.conditions.written.items()}
        folder.hold("the observed conditions", digest_of(cells))
        if folder.is_earlier:
            reading = _as_begun(study, data, folder)
        else:
            matches = {
                name: _first_call(Trial.of(study, program, data), data, folder, number)
                for number, (name, program) in enumerate(programs.items())
            }
            reading = Reading.of(study, matches)
        x_o = reading.x_o
        if study.noise is None:  # Outputs without noise serve any data.
            folder.hold("the observed data", digest_of(x_o))
        labels = [
            own.labels and (own.labels.levels, own.labels.wanted) for own in reading.roles.values()
        ]
        folder.hold("the labels of the observed rows", digest(repr(labels).encode()))
        announce(reading)
        models = {
            name: (replace(programs[name], roles=reading.roles[name]), model.prior)
            for name, model in study.models.items()
        }
        options: dict[str, Any] = study.options | {
            "simulation_batch_size": batch_size(study),
            "seed": folder.seed,
            "batched": True,
            "check": False,
            "conditions": list(data.conditions.values) or None,
            "checkpoint": folder.checkpoint,
            "show_progress_bars": not quiet,
        }
        if study.noise is not None:
            options |= {"noise": reading.noise, "noise_prior": study.noise.prior}
            options["simulation_batch_size"] = study.options.get("simulation_batch_size")
        count = num_predictions(study, reading) * (
            folder.predicts or "num_predictions" in study.entries
        )
        total = study.entries["num_simulations"] - NUM_FIRST * len(models) - folder.kept_back(count)
        return cls(data, reading, models, total, count, options)
