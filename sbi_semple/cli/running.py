"""`sbi-semple run`: from a study's file to `infer`, and from its result to a folder."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sbi_semple.checks import Report
from sbi_semple.cli.finished import FinishedRuns
from sbi_semple.cli.folder import Folder, digest
from sbi_semple.cli.matching import Match
from sbi_semple.cli.observed import Observed
from sbi_semple.cli.outcomes import Roles
from sbi_semple.cli.reading import Reading
from sbi_semple.cli.results import Result, states_of, write_results
from sbi_semple.cli.studyfile import StudyFile
from sbi_semple.cli.trial import NUM_FIRST, Trial, batch_size, program_of, same_results
from sbi_semple.comparison import compare
from sbi_semple.inference import SeMPLE, infer
from sbi_semple.inputs import GAP_KINDS, Named, format_record, warn
from sbi_semple.population import infer_population
from sbi_semple.storage import locked
from sbi_semple.study import RANDOM


def _digest(columns: dict[str, np.ndarray]) -> str:
    return digest(repr([(name, own.tolist()) for name, own in sorted(columns.items())]).encode())


def _announce(reading: Reading) -> None:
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
    return Reading(data.x_o(outcomes, np.arange(len(data.table))), roles, [line], [])


def _by_programs(
    study: StudyFile, data: Observed, folder: Folder, quiet: bool
) -> tuple[Result, Reading]:
    if folder.is_earlier and study.noise is not None:
        raise ValueError(f"{folder.path} is from a release without [noise]. Pass a new folder.")
    if folder.is_earlier:
        data = Observed(study, as_numbers=True)
    evidence = folder.path / "failed-input.csv"
    programs = {name: program_of(study, m, data, evidence) for name, m in study.models.items()}
    cells = {name: np.array(own.cells) for name, own in data.conditions.written.items()}
    folder.hold("the observed conditions", _digest(cells))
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
        folder.hold("the observed data", _digest(x_o))
    labels = [
        own.labels and (own.labels.levels, own.labels.wanted) for own in reading.roles.values()
    ]
    folder.hold("the labels of the observed rows", digest(repr(labels).encode()))
    _announce(reading)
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
    total = study.entries["num_simulations"] - NUM_FIRST * len(models)
    if len(models) > 1:
        chances = {name: each.probability for name, each in study.models.items()}
        return compare(models, x_o, total, prior=chances, **options), reading
    if data.individual:
        options["individual"] = data.individual
        return infer_population(*models[""], x_o, total, **options), reading
    return infer(*models[""], x_o, total, **options), reading


def _by_table(
    study: StudyFile, data: Observed, folder: Folder, quiet: bool
) -> tuple[Result, Reading]:
    runs = FinishedRuns.read(study, data)
    if not folder.is_earlier:
        folder.hold("the observed data", _digest(runs.reading.x_o))
        folder.hold("the finished runs", digest(runs.x.values.numpy().tobytes()))
    _announce(runs.reading)
    options = {
        k: v
        for k, v in study.options.items()
        if k in ("structure", "effort", "allow_missing", "robust")
    }
    inference = SeMPLE(
        study.models[""].prior,
        seed=folder.seed,
        check=False,
        show_progress_bars=not quiet,
        **options,
    )
    inference.append_simulations(runs.theta, runs.x, conditions=Named(runs.conditions) or None)
    inference.train()
    posterior = inference.build_posterior().set_default_x(runs.reading.x_o)
    posterior.engine.state.doubts = runs.doubts
    return posterior, runs.reading


def run(path: Path, output: Path, quiet: bool) -> Report:
    """Run or resume the study, fill the folder, and return what its check found."""
    study = StudyFile.read(path)
    data = Observed(study)  # A mistake in the data should leave no folder behind.
    if output.is_file():
        raise ValueError(f"{output} is a file. Pass a folder as --output.")
    output.mkdir(parents=True, exist_ok=True)
    with locked(output):
        folder = Folder(output, study)
        route = _by_table if "simulations" in study.entries else _by_programs
        result, reading = route(study, data, folder, quiet)
        # Only the simulations can show whether a gap is missing at random or undefined, and
        # whether a program is random.
        gaps = [
            line for line in states_of(result)[0].record if line.startswith((*GAP_KINDS, RANDOM))
        ]
        for state in states_of(result):
            state.record = [*reading.record, *folder.notes, *gaps]
        print(*gaps, sep="\n", end="\n" * bool(gaps))
        write_results(result, study, folder)
        folder.finish()
    return result.check()
