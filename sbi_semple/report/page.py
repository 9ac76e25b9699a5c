"""A result as one HTML page. All text that reaches it goes through `tag`, which escapes it."""

import html
import platform
from collections.abc import Mapping, Sequence
from functools import partial
from importlib.metadata import version
from importlib.resources import files
from os import PathLike

import numpy as np

from sbi_semple.checks import FAULTS, Report
from sbi_semple.inputs import HEADING, PLACEHOLDER, printable
from sbi_semple.report.models import draw_probabilities
from sbi_semple.report.pictures import draw_course, draw_marginal, draw_pairs, encoded, most_linked
from sbi_semple.report.predictions import draw_predictions
from sbi_semple.report.sheet import Sheet
from sbi_semple.storage import write_atomically
from sbi_semple.study import PopulationDraws, Posterior, Weighed, likeliest

POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
# The digits that a spread is shown with. Its parameter's values get as many places.
SPREAD_DIGITS = 2


class Markup(str):
    """Text that is HTML already."""


def tag(name: str, *parts: str, **attributes: str) -> Markup:
    pairs = "".join(f' {key.rstrip("_")}="{html.escape(v)}"' for key, v in attributes.items())
    inner = "".join(part if isinstance(part, Markup) else html.escape(part) for part in parts)
    return Markup(f"<{name}{pairs}>" + (f"{inner}</{name}>" if name != "img" else ""))


def _table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> Markup:
    head = tag("thead", tag("tr", *(tag("th", cell) for cell in header)))
    body = tag("tbody", *(tag("tr", *(tag("td", cell) for cell in row)) for row in rows))
    return tag("div", tag("table", head, body), class_="scrolls")


def _verdict(report: Report) -> Markup:
    if report.ok:
        text = f"{report.scope} Look at the predictions below: no check can prove a model right."
        return tag(
            "section",
            tag("h2", "No reason for doubt was found"),
            tag("p", text),
            class_="verdict ok",
        )
    findings = tag(
        "ul",
        *(tag("li", tag("b", f"{FAULTS[each.kind]}: "), str(each)) for each in report.findings),
    )
    return tag(
        "section", tag("h2", f"This {report.subject} is in doubt"), findings, class_="verdict doubt"
    )


def _record(lines: Sequence[str]) -> list[Markup]:
    items = tag("ul", *(tag("li", printable(line)) for line in lines))
    return [tag("section", tag("h2", HEADING), items)] * bool(lines)


def _figures(values: np.ndarray, spread: float) -> list[str]:
    places = SPREAD_DIGITS - 1 - int(np.floor(np.log10(spread))) if spread > 0 else 3
    if 0 <= places <= 6:
        return [f"{value:,.{places}f}" for value in values]
    digits = np.log10(abs(values) / (spread or 1) + 1).astype(int) + SPREAD_DIGITS
    return [f"{value:.{min(count, 15)}g}" for value, count in zip(values, digits, strict=True)]


def _parameters(sheet: Sheet) -> Markup:
    rows = []
    for k, name in enumerate(sheet.names):
        own, error = sheet.draws[:, k].numpy(), sheet.report.mean_errors.get(name)
        figures = np.array(
            [own.mean(), own.std(), *np.quantile(own, [0.05, 0.95], method="nearest")]
        )
        mean, sd, low, high = _figures(figures, own.std())
        where = likeliest(sheet.draws[:, k]) if sheet.discrete[k] else f"{low} to {high}"
        rows.append([name, mean, sd, where, "" if error is None else f"{error:.2f} SD"])
    spread = "90% interval" + ", or likeliest values" * any(sheet.discrete)
    return _table(["Parameter", "Mean", "SD", spread, "Error of the mean"], rows)


def _rounds(sheet: Sheet) -> Markup:
    rows = [
        [
            str(number),
            f"{record.num_simulations:,}",
            record.selection.description.partition(" (second")[0],
        ]
        for number, record in enumerate(sheet.state.history, 1)
    ]
    return tag(
        "div", _table(["Round", "Simulations so far", "Model of the data"], rows), class_="rounds"
    )


def _sections(sheet: Sheet, heading: str) -> list[Markup]:
    def section(title: str, note: str, *parts: Markup) -> Markup:
        return tag("section", tag(heading, title), tag("p", note, class_="note"), *parts)

    def picture(title: str, draw: object, *size: float) -> Markup:
        return tag("img", src=encoded(draw, size), alt=title)  # type: ignore[arg-type]

    predictions = []
    if sheet.predictions is not None:
        note = "The data are red. The rest are from the study's own simulations near the posterior."
        note += " Rings mark suspected errors." * bool(sheet.predictions.suspects.any())
        draw = partial(draw_predictions, predictions=sheet.predictions, per_row=3)
        predictions = [section("Data and predictions", note, picture("Predictions", draw, 6, 3))]
    if PLACEHOLDER in sheet.names:  # Such a model has nothing else to show.
        return predictions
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
    note = "The error is how far a mean would move with another set of simulations."
    parts = [section("Parameters", note, _parameters(sheet))]
    note = "The posterior is blue, and the prior grey. Where they agree, the data say little."
    parts.append(section("Posterior and prior", note, tag("div", *marginals, class_="grid")))
    if len(columns := most_linked(sheet)) > 1:
        note = "A slanted cloud means that the data pin down a combination of the two."
        note += f" These are the {len(columns)} most correlated." * (
            len(columns) < len(sheet.names)
        )
        side = 2.2 + 1.3 * (len(columns) - 1)
        drawn = picture("Pairs", partial(draw_pairs, sheet=sheet, columns=columns), side, side)
        parts.append(section("Pairs", note, drawn))
    note = "Each round simulates where the one before points. Those proposals are wide on purpose."
    followed = any(record.draws is not None for record in sheet.state.history[:-1])
    course = [picture("Rounds", partial(draw_course, sheet=sheet), 6, 3)] if followed else []
    return [*parts, *predictions, section("Rounds", note, *course, _rounds(sheet))]


def _comparison(result: Weighed) -> list[Markup]:
    ranked = sorted(result.probabilities, key=lambda name: -result.probabilities[name])
    rows = [
        [name, f"{result.probabilities[name]:.3f}", f"{result.errors[name]:.3f}"] for name in ranked
    ]
    bars = encoded(
        lambda figure: draw_probabilities(figure.subplots(), result), (6, 1 + 0.35 * len(rows))
    )
    table = _table(["Model", "Probability", "Error"], rows)
    parts = [tag("section", tag("h2", "Models"), table, tag("img", src=bars, alt="Probabilities"))]
    for name in (name for name in ranked if name in result.posteriors):
        sections = _sections(Sheet.of(result.posteriors[name]), "h3")
        parts.append(tag("section", tag("h2", name), *sections, class_="model"))
    return parts


def write_page(
    path: str | PathLike[str],
    result: Posterior | PopulationDraws | Weighed,
    title: str = "SeMPLE report",
    origin: Mapping[str, str] | None = None,
) -> None:
    """Write the page. `origin` holds, under headings, whatever repeats the run."""
    if isinstance(result, Weighed):
        report, parts = result.report, _comparison(result)
        states = [each.state for each in result.posteriors.values()]
    else:
        sheet = Sheet.of(result)
        report, parts, states = sheet.report, _sections(sheet, "h2"), [sheet.state]
    counts = ", ".join(f"{state.history[-1].num_simulations:,}" for state in states)
    advice = "Call it again with the same simulator, prior, data, budget and seed."
    facts = dict(
        origin
        or {"Call": f"{advice}\nSimulations in the fit: {counts}\nMethod: {states[0].method}"}
    )
    releases = (f"{name} {version(name)}" for name in ("sbi-semple", "torch", "numpy", "numba"))
    facts["Software"] = ", ".join([*releases, f"Python {platform.python_version()}"])
    entries = [part for key, text in facts.items() for part in (tag("h3", key), tag("pre", text))]
    body = [
        tag("h1", title),
        _verdict(report),
        *_record(states[0].record),
        *parts,
        tag("section", tag("h2", "To repeat this run"), *entries),
    ]
    style = Markup(files(__package__).joinpath("page.css").read_text(encoding="utf-8"))
    page = (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{POLICY}">'
        f'<link rel="icon" href="data:,">{tag("title", title)}{tag("style", style)}</head>'
        f"{tag('body', tag('main', *body))}</html>\n"
    )
    write_atomically(path, lambda file: file.write(page.encode(errors="xmlcharrefreplace")))
