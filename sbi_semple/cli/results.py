"""What a finished study leaves in its folder."""

import shlex
from typing import Any

import numpy as np
import torch

from sbi_semple.cli.folder import Folder, digest
from sbi_semple.cli.studyfile import StudyFile
from sbi_semple.comparison import Comparison
from sbi_semple.population import PopulationPosterior
from sbi_semple.posterior import SeMPLEPosterior
from sbi_semple.report import Derived, write_page
from sbi_semple.study import PosteriorState, Weighed

Result = SeMPLEPosterior | PopulationPosterior | Comparison

# These know a mean to 0.02 SD, and the ends of a 90% interval to 0.04.
NUM_DRAWS = 4_000


def states_of(result: Result) -> list[PosteriorState]:
    """That of each posterior in a result."""
    if isinstance(engine := result.engine, Weighed):
        return [each.state for each in engine.posteriors.values()]
    return [engine.state]


def _columns(result: SeMPLEPosterior | PopulationPosterior, count: int) -> dict[str, Any]:
    if isinstance(result, PopulationPosterior):
        return _population_columns(result, count)
    draws, engine = result.sample((count,), show_progress_bars=False).numpy(), result.engine
    own = zip(engine.names(None), draws.T, engine.prior.discrete, strict=True)
    return {name: column.astype(int) if whole else column for name, column, whole in own}


def _population_columns(result: PopulationPosterior, count: int) -> dict[str, Any]:
    prior, parts = result.engine.prior, result.sample((count,), False)
    pairs = (
        [parts["correlation"][:, *torch.tril_indices(prior.size, prior.size, -1)]]
        if prior.correlation
        else []
    )
    flat = torch.cat(
        [parts["mean"], parts["sd"], parts["shared"], *pairs, parts["individual"].flatten(1)], 1
    )
    each = [
        f"{effect}[{label}]" for label in result.individuals for effect in prior.effect_names or ()
    ]
    return dict(zip([*prior.names(), *each], flat.numpy().T, strict=True))


def _rows(result: Result) -> list[list[Any]]:
    """A header and the draws. In a comparison, each model has its share of them."""
    if isinstance(result, SeMPLEPosterior | PopulationPosterior):
        columns = _columns(result, NUM_DRAWS)
        return [list(columns), *map(list, zip(*columns.values(), strict=True))]
    possible = [n for n, share in result.probabilities.items() if share or n in result.posteriors]
    ends = (np.cumsum([result.probabilities[name] for name in possible]) * NUM_DRAWS).round()
    counts = dict(zip(possible, np.diff(ends, prepend=0).astype(int).tolist(), strict=True))
    drawn = {
        name: _columns(result.posteriors[name], count) if name in result.posteriors else {}
        for name, count in counts.items()
    }
    names = list(dict.fromkeys(key for columns in drawn.values() for key in columns))
    rows = [
        [model, *(columns[name][k] if name in columns else "NA" for name in names)]
        for model, columns in drawn.items()
        for k in range(counts[model])
    ]
    return [["model" + "_" * ("model" in names), *names], *rows]


def write_draws(result: Result, folder: Folder) -> None:
    """The draws and the saved result; for a comparison also its probabilities."""
    folder.write_table("posterior.csv", _rows(result))
    if isinstance(result, Comparison):
        rows = [[name, share, result.errors[name]] for name, share in result.probabilities.items()]
        folder.write_table("probabilities.csv", [["model", "probability", "error"], *rows])
    result.save(folder.path / "posterior.semple")


def origin_of(study: StudyFile, folder: Folder, command: str) -> dict[str, str]:
    """Under headings, whatever repeats this command."""
    files = [study.entries[key] for key in ("observed", "simulations") if key in study.entries]
    digests = {
        name: digest((study.path.parent / name).read_bytes()) for name in files
    } | folder.scripts
    return {
        "Command": f"sbi-semple {command} {shlex.quote(study.path.name)} --output NEW_FOLDER",
        study.path.name: f"seed = {folder.seed}\n" * ("seed" not in study.entries) + study.text,
        "SHA-256 of its files": "\n".join(f"{own}  {name}" for name, own in digests.items()),
    }


def write_report(result: Result, study: StudyFile, folder: Folder, derived: Derived | None) -> None:
    title, origin = f"SeMPLE report: {study.path.stem}", origin_of(study, folder, "run")
    write_page(folder.path / "report.html", result.engine, title, origin, derived)
