"""Markdown tables of medians and ranges."""

import html
import math
import re
import statistics
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence

from sbi_semple.benchmark._metrics import LABELS
from sbi_semple.benchmark._resources import PHASES
from sbi_semple.benchmark._results import Record

METHOD_NAMES = {
    "semple": "SeMPLE",
    "published": "SeMPLE (published)",
    "snl": "SNL",
    "snpe": "SNPE-C",
    "smc_abc": "SMC-ABC",
    "mnle": "MNLE",
}


def escape(text: str) -> str:
    """Users' text as plain text inside Markdown."""
    return re.sub(
        r"([\\`*\[\]|#$~]|\b_|_\b)", r"\\\1", html.escape(" ".join(text.split()), quote=False)
    )


def variant(record: Record) -> str:
    """The method's name, with whatever sets the run apart from others of that method."""
    options = "".join(f", {name}={value}" for name, value in record["options"].items())
    rounds = "" if record["method"] == "smc_abc" else f" in {record['num_rounds']}"
    return f"{METHOD_NAMES[record['method']]}, {record['num_simulations']:,}{rounds}{options}"


def grouped(records: Iterable[Record], key: Callable[[Record], str]) -> dict[str, list[Record]]:
    groups = defaultdict(list)
    for record in sorted(records, key=lambda r: list(METHOD_NAMES).index(r["method"])):
        groups[key(record)].append(record)
    return groups


def seconds(rounds: Sequence[Record], phases: Sequence[str], clock: str = "wall") -> float:
    return sum(entry[clock][phase] for entry in rounds for phase in phases)


def spread(values: Iterable[float | None], form: str, missing: str = "-") -> str:
    """`median (min to max)`, with a count if some runs lack the value."""
    values = list(values)
    known = [value for value in values if value is not None and not math.isnan(value)]
    if not known:
        return missing
    text = format(statistics.median(known), form)
    if min(known) != max(known):
        text += f" ({min(known):{form}} to {max(known):{form}})"
    return text + (f" of {len(known)}" if len(known) < len(values) else "")


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])


def accuracy_table(done: list[Record]) -> str:
    """The last round's scores."""
    names = [name for name in LABELS if any(name in record["rounds"][-1] for record in done)]
    means = [name for name in names if "c2st" in name]
    rows = []
    for label, runs in grouped(done, variant).items():
        last = [run["rounds"][-1] for run in runs]
        row = [
            escape(label),
            str(len(runs)),
            *(spread((e.get(n) for e in last), ".3f") for n in names),
        ]
        for name in means:
            scores = [entry[name] for entry in last if name in entry]
            row.append(f"{statistics.mean(scores):.3f}" if scores else "-")
        row += [
            spread((e.get(n) for e in last), ".2f") for n in ("acceptance_rate", "distinct_share")
        ]
        rows.append([*row, spread((entry.get("num_parameters") for entry in last), ",.0f")])
    header = [*(LABELS[name] for name in names), *(f"mean {LABELS[name]}" for name in means)]
    first = ["method, simulations in rounds", "runs"]
    return table([*first, *header, "acceptance", "distinct", "parameters"], rows)


def cost_table(done: list[Record]) -> str:
    """Seconds, memory and energy of whole runs."""
    rows = []
    for label, runs in grouped(done, variant).items():
        times = [((phase,), "wall") for phase in PHASES] + [
            (PHASES[1:], "wall"),
            (PHASES[1:], "cpu"),
        ]
        row = [spread((seconds(run["rounds"], *time) for run in runs), ".1f") for time in times]
        row += [
            spread((run[n] for run in runs), ".0f") for n in ("peak_memory_mb", "import_memory_mb")
        ]
        energy = spread((run["energy_joules"] for run in runs), ".0f", "not measured")
        rows.append([escape(label), *row, energy])
    header = [f"{phase} s" for phase in PHASES] + ["fit + sample s", "fit + sample CPU s"]
    return table(["method", *header, "peak MB", "of which imports", "energy J"], rows)


def unfinished_table(records: list[Record]) -> str:
    """Runs without a result. One that was stopped gives a lower bound on its time."""
    rows = []
    for record in records:
        outcome = record.get("error", "interrupted")
        if record["status"] == "timeout":
            outcome = (
                f"stopped: over {record['time_limit']:g} s, {len(record['rounds'])} round(s) done"
            )
        rows.append(
            list(
                map(escape, [variant(record), record["observation"], str(record["seed"]), outcome])
            )
        )
    return table(["run without a result", "observation", "seed", "outcome"], rows)
