"""The record of how an observation was read, as lines for a user."""

from collections.abc import Iterable, Sequence
from typing import Any

from torch import Tensor

from sbi_semple.inputs.layout import Layout
from sbi_semple.inputs.packing import lengths_of
from sbi_semple.inputs.tables import columns_of
from sbi_semple.inputs.warning import printable

HEADING = "What was read"
MAX_LISTED = 30
GAP_KINDS = AT_RANDOM, UNDEFINED = "Missing at random:", "Undefined:"


def listed(items: Iterable[object], most: int = MAX_LISTED) -> str:
    """Names or cells in quotes, so that they stay text and their spaces show."""
    own = list(items)
    more = f" and {len(own) - most:,} more" * (len(own) > most)
    return ", ".join(map(repr, own[:most])) + more


def format_record(record: Sequence[str]) -> str:
    """The lines under their heading; nothing if there are none."""
    return "\n".join([f"{HEADING}:", *(f"  {printable(line)}" for line in record)]) * bool(record)


def with_record(text: str, record: Sequence[str]) -> str:
    """A summary, followed by any record."""
    return "\n\n".join(filter(None, [text, format_record(record)]))


def _structure(layout: Layout, values: Tensor) -> str:
    if layout.packed or layout.listed:
        kind = "session(s)" if layout.num_given else "list(s) of items"
        return f"{len(values):,} {kind}, with {int(lengths_of(values).sum()):,} rows in all"
    if len(values) > 1:
        return f"{len(values):,} independent trials, each one simulation"
    return f"one simulation of shape {layout.shape or (1,)}"


def gap_lines(num_missing: int, num_undefined: int) -> list[str]:
    """What is made of an observation's NaN."""
    lines = [f"{AT_RANDOM} {num_missing:,} value(s)."] * bool(num_missing)
    return lines + [
        f"{UNDEFINED} {num_undefined:,} value(s). Simulations lack them too, so their absence "
        "counts as data. If they were merely not measured, let the simulator always give them."
    ] * bool(num_undefined)


def record_of(layout: Layout, given: Any, values: Tensor, gaps: list[str]) -> list[str]:
    """That of data as the user `given` them. A plain, complete array needs none."""
    if not (layout.columns or gaps):
        return []
    known = (layout.conditions and layout.conditions.columns) or ()
    outcomes = {part for name in layout.columns or () for part in (name, name.partition("[")[0])}
    names = map(str, columns_of(given) or () if layout.columns else ())
    roles = {
        "Outcomes": layout.columns,
        "Conditions": known,
        "Ignored, since they are not simulated": [n for n in names if n not in {*outcomes, *known}],
    }
    lines = [f"{role}: {listed(own)}." for role, own in roles.items() if own]
    lines += [f"{name!r} is counted in {unit}." for name, unit in (layout.units or {}).items()]
    return [*lines, f"Structure: {_structure(layout, values)}.", *gaps]
