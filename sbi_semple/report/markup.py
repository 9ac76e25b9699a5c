"""The parts of an HTML page. All text that reaches one goes through `tag`, which escapes it."""

import html
import platform
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from importlib.resources import files
from os import PathLike

from sbi_semple.checks import FAULTS, Report
from sbi_semple.inputs import HEADING, printable
from sbi_semple.storage import write_atomically

POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


class Markup(str):
    """Text that is HTML already."""


def tag(name: str, *parts: str, **attributes: str) -> Markup:
    pairs = "".join(f' {key.rstrip("_")}="{html.escape(v)}"' for key, v in attributes.items())
    inner = "".join(part if isinstance(part, Markup) else html.escape(part) for part in parts)
    return Markup(f"<{name}{pairs}>" + (f"{inner}</{name}>" if name != "img" else ""))


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> Markup:
    head = tag("thead", tag("tr", *(tag("th", cell) for cell in header)))
    body = tag("tbody", *(tag("tr", *(tag("td", cell) for cell in row)) for row in rows))
    return tag("div", tag("table", head, body), class_="scrolls")


def note(text: str) -> Markup:
    return tag("p", text, class_="note")


def section(title: str, *parts: Markup, level: int = 3) -> Markup:
    return tag("section", tag(f"h{level}", title), *parts)


def verdict(report: Report, caution: str = "") -> Markup:
    """The first section of a page. The `caution` follows a pass."""
    if report.ok:
        parts = [tag("h3", "No reason for doubt was found"), tag("p", f"{report.scope} {caution}")]
    else:
        items = (tag("li", tag("b", f"{FAULTS[f.kind]}: "), str(f)) for f in report.findings)
        parts = [tag("h3", f"This {report.subject} is in doubt"), tag("ul", *items)]
    box = tag("div", *parts, class_="verdict ok" if report.ok else "verdict doubt")
    return section("Can I trust it?", box, level=2)


def provenance(
    record: Sequence[str], rounds: Sequence[Markup], origin: Mapping[str, str]
) -> Markup:
    """The last section. `origin` holds, under headings, whatever repeats the run."""
    releases = (f"{name} {version(name)}" for name in ("sbi-semple", "torch", "numpy", "numba"))
    facts = {**origin, "Software": ", ".join([*releases, f"Python {platform.python_version()}"])}
    entries = [part for key, text in facts.items() for part in (tag("h4", key), tag("pre", text))]
    read = section(HEADING, tag("ul", *(tag("li", printable(line)) for line in record)))
    parts = [*[read] * bool(record), *rounds, section("To repeat this run", *entries)]
    return section("What was read and run?", *parts, level=2)


def write_html(path: str | PathLike[str], title: str, sections: Sequence[Markup]) -> None:
    """One file, which loads nothing else."""
    style = Markup(files(__package__).joinpath("page.css").read_text(encoding="utf-8"))
    page = (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{POLICY}">'
        f'<link rel="icon" href="data:,">{tag("title", title)}{tag("style", style)}</head>'
        f"{tag('body', tag('main', tag('h1', title), *sections))}</html>\n"
    )
    write_atomically(path, lambda file: file.write(page.encode(errors="xmlcharrefreplace")))
