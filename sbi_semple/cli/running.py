"""`sbi-semple run`: from a study's file to `infer`, and from its result to a folder."""

from pathlib import Path

from sbi_semple.checks import Report
from sbi_semple.cli.derived import derived_of
from sbi_semple.cli.finished import FinishedRuns
from sbi_semple.cli.folder import Folder, digest
from sbi_semple.cli.observed import Observed
from sbi_semple.cli.predicting import Forecaster, rows_of
from sbi_semple.cli.preparing import Prepared, announce, digest_of, opened
from sbi_semple.cli.reading import Reading
from sbi_semple.cli.results import Result, states_of, write_draws, write_report
from sbi_semple.cli.studyfile import StudyFile
from sbi_semple.comparison import compare
from sbi_semple.inference import SeMPLE, infer
from sbi_semple.inputs import GAP_KINDS, Named, warn
from sbi_semple.population import infer_population
from sbi_semple.report import Derived
from sbi_semple.study import RANDOM


def _by_programs(study: StudyFile, ready: Prepared) -> Result:
    models, options, given = ready.models, ready.options, (ready.reading.x_o, ready.num_simulations)
    if len(models) > 1:
        chances = {name: each.probability for name, each in study.models.items()}
        return compare(models, *given, prior=chances, **options)
    if individual := ready.data.individual:
        return infer_population(*models[""], *given, individual=individual, **options)
    return infer(*models[""], *given, **options)


def _by_table(
    study: StudyFile, data: Observed, folder: Folder, quiet: bool
) -> tuple[Result, Reading]:
    runs = FinishedRuns.read(study, data)
    if not folder.is_earlier:
        folder.hold("the observed data", digest_of(runs.reading.x_o))
        folder.hold("the finished runs", digest(runs.x.values.numpy().tobytes()))
    announce(runs.reading)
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


def _predict(
    study: StudyFile, ready: Prepared, folder: Folder, result: Result, quiet: bool
) -> Derived | None:
    """Write the predictions. If they fail, the rest of the results stand."""
    programs = {name: program for name, (program, _) in ready.models.items()}
    forecaster = Forecaster(study, ready.data, ready.reading, programs, folder)
    try:
        table = forecaster.predictions(result, ready.num_predictions, quiet)
    except ValueError as error:
        warn(f"There are no predictions. {error}")
        return None
    folder.write_table("predictions.csv", rows_of(table))
    return derived_of(table, ready.reading, [*ready.data.conditions.written, *ready.data.key])


def run(path: Path, output: Path, quiet: bool) -> Report:
    """Run or resume the study, fill the folder, and return what its check found."""
    study, ready, derived = StudyFile.read(path), None, None
    with opened(study, output, "run") as (data, folder):
        if "simulations" in study.entries:
            result, reading = _by_table(study, data, folder, quiet)
        else:
            ready = Prepared.of(study, data, folder, quiet)
            result, reading = _by_programs(study, ready), ready.reading
        # Only the simulations can show whether a gap is missing at random or undefined, and
        # whether a program is random.
        gaps = [
            line for line in states_of(result)[0].record if line.startswith((*GAP_KINDS, RANDOM))
        ]
        for state in states_of(result):
            state.record = [*reading.record, *folder.notes, *gaps]
            state.row_names = reading.row_names
        print(*gaps, sep="\n", end="\n" * bool(gaps))
        write_draws(result, folder)
        folder.discard_predictions()
        if ready is not None and ready.num_predictions:
            derived = _predict(study, ready, folder, result, quiet)
        write_report(result, study, folder, derived)
        folder.finish()
    return result.check()
