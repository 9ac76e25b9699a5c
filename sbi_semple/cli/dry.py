"""`sbi-semple run --dry-run`: what a study would read, and how long it would take."""

import math
from pathlib import Path

from joblib import effective_n_jobs

from sbi_semple.cli.finished import FinishedRuns
from sbi_semple.cli.observed import Observed
from sbi_semple.cli.reading import Reading
from sbi_semple.cli.studyfile import StudyFile
from sbi_semple.cli.trial import NUM_FIRST, Trial, batch_size, num_predictions, program_of
from sbi_semple.inputs import format_record

# A second call of another size tells a program's start from its simulations. It is a larger one
# only if the first took less than so many seconds.
QUICK_SECONDS, MORE, FEWER = 1.0, 60, 2
# Two equal calls differ by up to this share of their time.
JITTER = 0.2
FITS = "The fits add some seconds, or minutes for large data."


def _duration(seconds: float) -> str:
    for unit, length in (("days", 86_400), ("hours", 3_600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{max(2, seconds):.0f} seconds"


def _seconds(study: StudyFile, data: Observed, first: Trial, took: float) -> float:
    """Those that one model's share of the budget would take in one process."""
    count = MORE if took < QUICK_SECONDS else FEWER
    other = Trial.of(study, first.program, data, count).run()[1]
    slope = (other - took) / (count - NUM_FIRST) * (abs(other - took) > JITTER * took)
    each = min(max(0.0, slope), took / NUM_FIRST)
    start, share = took - NUM_FIRST * each, study.entries["num_simulations"] / len(study.models)
    return start * math.ceil(share / batch_size(study)) + each * share


def dry_run(path: Path) -> str:
    """The record and the estimate. No file is written."""
    study = StudyFile.read(path)
    data = Observed(study)
    if "simulations" in study.entries:
        record = FinishedRuns.read(study, data).reading.record
        return f"{format_record(record)}\nNothing needs to be simulated. {FITS}"
    matches, seconds = {}, 0.0
    for name, model in study.models.items():
        trial = Trial.of(study, program_of(study, model, data, None), data)
        output, took = trial.run()
        matches[name] = trial.match(output, data)
        seconds += _seconds(study, data, trial, took)
    workers = effective_n_jobs(study.options.get("num_workers"))
    count = num_predictions(study, reading := Reading.of(study, matches))
    return (
        f"{format_record(reading.record)}\n"
        f"{study.entries['num_simulations']:,} simulations will take about "
        f"{_duration(seconds / workers)} on {workers} worker(s); {count:,} are for predictions. "
        f"{FITS}"
    )
