"""`sbi-semple validate`: from a study's file to `validate`, and from its result to a folder."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from sbi_semple.cli.preparing import Prepared, opened
from sbi_semple.cli.results import origin_of
from sbi_semple.cli.studyfile import StudyFile
from sbi_semple.inputs import check_count
from sbi_semple.report import write_validation
from sbi_semple.study import MIN_DATASETS, Recovery
from sbi_semple.validation import Validation, validate


def _rows(recovery: Recovery) -> list[list[Any]]:
    columns = [recovery.truths, *map(recovery.figure, ("means", "sds", "lows", "highs", "ranks"))]
    return [
        ["dataset", "parameter", "truth", "mean", "sd", "q05", "q95", "rank"],
        *(
            [index + 1, name, *(own[index, k].numpy()[()] for own in columns)]
            for index in range(len(recovery.runs))
            for k, name in enumerate(recovery.names)
        ),
    ]


def run_validation(path: Path, output: Path, num_datasets: int, quiet: bool) -> Validation:
    """Run or resume it, and fill the folder."""
    study = StudyFile.read(path)
    check_count(num_datasets, "--num-datasets", MIN_DATASETS)
    if study.entries.keys() & {"simulations", "models", "population"}:
        raise ValueError(
            f"validate needs one command and one [prior], without a population. Write such a "
            f"study for each model or subject of {path.name}."
        )
    with opened(study, output, "validate") as (data, folder):
        ready = Prepared.of(study, data, folder, quiet)
        arguments = *ready.models[""], ready.reading.x_o, ready.num_simulations
        result = validate(*arguments, num_datasets=num_datasets, **ready.options)
        recovery = replace(result.engine, record=[*ready.reading.record, *folder.notes])
        folder.write_table("validation.csv", _rows(recovery))
        origin = origin_of(study, folder, f"validate --num-datasets {num_datasets}")
        title = f"SeMPLE validation: {study.path.stem}"
        write_validation(folder.path / "report.html", recovery, title, origin)
        folder.finish()
    return result
