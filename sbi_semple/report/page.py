"""A result as one page: its verdict, what was learned, the predictions, and what was run."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from os import PathLike
from typing import Any

import numpy as np
import torch

from sbi_semple.inputs import PLACEHOLDER
from sbi_semple.report.bands import Variable
from sbi_semple.report.markup import (
    Markup,
    note,
    provenance,
    section,
    table,
    tag,
    verdict,
    write_html,
)
from sbi_semple.report.models import draw_probabilities
from sbi_semple.report.pictures import draw_course, draw_marginal, draw_pairs, encoded, most_linked
from sbi_semple.report.predictions import draw_groups, draw_predictions
from sbi_semple.report.recovery import draw_recovery
from sbi_semple.report.sheet import Sheet
from sbi_semple.report.variables import Group
from sbi_semple.study import PopulationDraws, Posterior, Recovery, Weighed, likeliest

# The digits that a spread is shown with. Its parameter's values get as many places.
SPREAD_DIGITS = 2
PER_ROW = 3
# With fewer draws, the ends of a 90% interval are off by 0.15 SD or more.
ENOUGH_DRAWS = 200
LEARNED = "What did we learn?"


@dataclass(frozen=True)
class Derived:
    """What a program gave at the posterior's draws, beyond the observed data.

    Attributes:
        scalars: The quantities that have one value for each draw.
        curves: Those that vary with a time or a condition.
    """

    num_draws: int
    scalars: list[Variable]
    curves: list[Group]


def _picture(title: str, draw: Callable[..., object], size: tuple[float, float] = (6, 3)) -> Markup:
    return tag("img", src=encoded(draw, size), alt=title)


def _figures(values: np.ndarray, spread: float) -> list[str]:
    places = SPREAD_DIGITS - 1 - int(np.floor(np.log10(spread))) if spread > 0 else 3
    if 0 <= places <= 6:
        return [f"{value:,.{places}f}" for value in values]
    digits = np.log10(abs(values) / (spread or 1) + 1).astype(int) + SPREAD_DIGITS
    return [
        f"{value:,.{min(count, 15)}g}"
        if places > 6 or abs(value) > 1e9
        else f"{round(value, places):,.0f}"
        for value, count in zip(values, digits, strict=True)
    ]


def _described(draws: np.ndarray) -> list[str]:
    """The mean, the SD and the 90% interval."""
    figures = [draws.mean(), draws.std(), *np.quantile(draws, [0.05, 0.95], method="nearest")]
    mean, sd, low, high = _figures(np.array(figures), draws.std())
    return [mean, sd, f"{low} to {high}"]


def _parameters(sheet: Sheet) -> Markup:
    rows = []
    for k, name in enumerate(sheet.names):
        cells, error = _described(sheet.draws[:, k].numpy()), sheet.report.mean_errors.get(name)
        cells[2] = likeliest(sheet.draws[:, k]) if sheet.discrete[k] else cells[2]
        before = np.quantile(sheet.prior_draws[:, k].numpy(), [0.05, 0.95], method="nearest")
        prior = " to ".join(_figures(before, np.ptp(before) / 3))
        rows.append([name, *cells, prior, "" if error is None else f"{error:.2f} SD"])
    spread = "90% interval" + ", or likeliest values" * any(sheet.discrete)
    return table(["Parameter", "Mean", "SD", spread, "The prior's", "Error of the mean"], rows)


def _learned(sheet: Sheet, level: int) -> list[Markup]:
    if PLACEHOLDER in sheet.names:
        return [note("It has no free parameter.")]
    marginals = [
        tag(
            "figure",
            tag("figcaption", name),
            tag(
                "img",
                src=encoded(partial(draw_marginal, sheet=sheet, column=k), (2.6, 1.5), None),
                alt=name,
            ),
        )
        for k, name in enumerate(sheet.names)
    ]
    text = "The error is how far a mean would move with another set of simulations."
    parts = [section("Parameters", note(text), _parameters(sheet), level=level)]
    text = "The posterior is blue, and the prior grey. Where they agree, the data say little."
    grid = tag("div", *marginals, class_="grid")
    parts.append(section("Posterior and prior", note(text), grid, level=level))
    if len(columns := most_linked(sheet)) > 1:
        text = "A slanted cloud means that the data pin down a combination of the two."
        text += f" These are the {len(columns)} most correlated." * (
            len(columns) < len(sheet.names)
        )
        side = 2.2 + 1.3 * (len(columns) - 1)
        drawn = _picture("Pairs", partial(draw_pairs, sheet=sheet, columns=columns), (side, side))
        parts.append(section("Pairs", note(text), drawn, level=level))
    return parts


def _quantity(variable: Variable) -> list[str]:
    values = variable.simulated[np.isfinite(variable.simulated)]
    if not len(values) or not variable.words:
        return [variable.name, *(_described(values) if len(values) else ["", "", "no value"])]
    return [variable.name, "", "", likeliest(torch.from_numpy(values), variable.words)]


def _derived(derived: Derived | None) -> list[Markup]:
    if derived is None or not (derived.scalars or derived.curves):
        return []
    text = f"These are from the program, at {derived.num_draws:,} draws from the posterior."
    text += " Raise num_predictions to know their intervals better." * (
        derived.num_draws < ENOUGH_DRAWS
    )
    parts = [note(text)]
    if derived.scalars:
        rows = list(map(_quantity, derived.scalars))
        parts.append(table(["Quantity", "Mean", "SD", "90% interval"], rows))
    if derived.curves:
        draw = partial(draw_groups, groups=derived.curves, per_row=PER_ROW)
        parts.append(_picture("Derived quantities", draw))
    return [section("Derived quantities and forecasts", *parts)]


def _reproduced(sheet: Sheet) -> list[Markup]:
    if (predictions := sheet.predictions) is None:
        return [note("This posterior is from a file that holds no simulations.")]
    source = "the emulator" if sheet.is_emulated else "the study's simulations near the posterior"
    text = f"The predictions are from {source}."
    text += " Rings mark suspected errors." * bool(predictions.suspects.any())
    draw = partial(draw_predictions, predictions=predictions, per_row=PER_ROW)
    return [note(text), _picture("Predictions", draw)]


def _rounds(sheet: Sheet) -> list[Markup]:
    history = sheet.state.history
    rows = [
        [
            str(k),
            f"{record.num_simulations:,}",
            record.selection.description.partition(" (second")[0],
        ]
        for k, record in enumerate(history, 1)
    ]
    parts = [
        tag(
            "div",
            table(["Round", "Simulations so far", "Model of the data"], rows),
            class_="rounds",
        )
    ]
    if PLACEHOLDER in sheet.names or all(record.draws is None for record in history[:-1]):
        return parts
    text = "Each round simulates where the one before points. Those proposals are wide on purpose."
    return [note(text), _picture("Rounds", partial(draw_course, sheet=sheet)), *parts]


def _models(result: Weighed, ranked: list[str]) -> Markup:
    rows = [
        [name, f"{result.probabilities[name]:.3f}", f"{result.errors[name]:.3f}"] for name in ranked
    ]
    bars = _picture(
        "Probabilities",
        lambda figure: draw_probabilities(figure.subplots(), result),
        (6, 1 + 0.35 * len(rows)),
    )
    return section("Models", table(["Model", "Probability", "Error"], rows), bars)


def _repeating(details: str) -> dict[str, str]:
    return {
        "Call": f"Call it again with the same simulator, prior, data, budget and seed.\n{details}"
    }


def write_page(
    path: str | PathLike[str],
    result: Posterior | PopulationDraws | Weighed,
    title: str = "SeMPLE report",
    origin: Mapping[str, str] | None = None,
    derived: Derived | None = None,
) -> None:
    """Write the page. `origin` holds, under headings, whatever repeats the run."""
    learned: Sequence[Any]
    if isinstance(result, Weighed):
        ranked = sorted(result.probabilities, key=lambda name: -result.probabilities[name])
        sheets = {n: Sheet.of(result.posteriors[n]) for n in ranked if n in result.posteriors}
        report, learned = result.report, [_models(result, ranked), *_derived(derived)]
        learned += [section(name, *_learned(own, 4)) for name, own in sheets.items()]
        reproduced = [section(name, *_reproduced(own)) for name, own in sheets.items()]
        rounds = [section(f"Rounds of {name}", *_rounds(own)) for name, own in sheets.items()]
    else:
        sheets = {"": (sheet := Sheet.of(result))}
        report, learned = sheet.report, [*_learned(sheet, 3), *_derived(derived)]
        reproduced, rounds = _reproduced(sheet), [section("Rounds", *_rounds(sheet))]
    states = [each.state for each in sheets.values()]
    counts = ", ".join(f"{state.history[-1].num_simulations:,}" for state in states)
    origin = origin or _repeating(f"Simulations in the fit: {counts}\nMethod: {states[0].method}")
    sections = [
        verdict(report, "Look at the predictions below: no check can prove a model right."),
        section(LEARNED, *learned, level=2),
        section("Does the model reproduce the data?", *reproduced, level=2),
        provenance(states[0].record, rounds, origin),
    ]
    write_html(path, title, sections)


def write_validation(
    path: str | PathLike[str],
    recovery: Recovery,
    title: str = "SeMPLE validation",
    origin: Mapping[str, str] | None = None,
) -> None:
    """Likewise, for a validation."""
    header, *rows = ([row[-1], *row[:-1]] for row in recovery.table())
    header = [cell[0].upper() + cell[1:] for cell in header]
    text = (
        "Calibrated intervals cover 90% of the truths, and the mean rank is 0.5. The contraction "
        "is the share of the prior's variance that the data remove."
    )
    guide = (
        "Above, estimates should lie along the line. Below, the curve should stay in its band. "
        "A rise and then a fall means too narrow, the reverse too wide, and one hump a bias."
    )
    drawn = _picture("Recovery", partial(draw_recovery, recovery=recovery))
    details = (
        f"Data sets: {len(recovery.runs):,}\nSimulations for each: {recovery.num_simulations:,}"
    )
    sections = [
        verdict(recovery.report),
        section(
            "What can this design learn?",
            tag("p", recovery.identification),
            note(text),
            table(header, rows),
            section("Estimates and ranks", note(guide), drawn),
            level=2,
        ),
        provenance(recovery.record, [], origin or _repeating(details)),
    ]
    write_html(path, title, sections)
