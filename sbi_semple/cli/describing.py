"""The record of what a study read, in words by which a user can spot a mistake."""

from typing import Any

import numpy as np

from sbi_semple.cli.matching import Match
from sbi_semple.cli.observed import Observed
from sbi_semple.cli.outcomes import Roles
from sbi_semple.cli.studyfile import Model, StudyFile
from sbi_semple.files import ROW_NAMES, Written, lines_named
from sbi_semple.inputs import Population, is_plain_number, listed

# So many cells of a column are shown, and so many complete outcomes get a line of their own.
MAX_SHOWN, MAX_OUTCOMES = 6, 30


def _some(cells: list[str]) -> str:
    return listed([cell[:40] for cell in dict.fromkeys(cells)], MAX_SHOWN)


def _values(column: np.ndarray) -> str:
    if column.dtype == object:
        return f"the words {_some([word for word in column if word is not None])}"
    if not len(known := column[np.isfinite(column)]):
        return "no value"
    low, high = known.min(), known.max()
    return f"only {low:.6g}" if low == high else f"numbers from {low:.6g} to {high:.6g}"


def _condition(own: Written, cells: list[str]) -> str:
    kind = "text" if own.values.dtype == object else "numbers"
    pairs = [
        (before, after) for before, after in zip(cells, own.cells, strict=True) if before != after
    ]
    rewritten = f" The file's {pairs[0][0]!r} is passed as {pairs[0][1]!r}." if pairs else ""
    return f"a condition, modelled as {kind}: {_some(own.cells)}.{rewritten}"


def _columns(observed: Observed, matches: list[Match]) -> list[str]:
    table, lines = observed.table, list[str]()
    inputs = {table.find(name): name for name in observed.inputs}
    seen, simulated, further = dict[str, np.ndarray](), dict[str, np.ndarray](), list[str]()
    for match in matches[::-1]:
        seen |= observed.outcomes(match.roles.outcomes)
        simulated |= match.table.read(match.roles.outcomes, match.roles.numeric)
    for name in [ROW_NAMES] * table.has_row_names + table.names:
        if name in seen and len(lines) >= MAX_OUTCOMES and not table.gaps(seen[name]):
            further.append(name)
            continue
        if name in inputs and inputs[name] == observed.individual:
            role = f"names {observed.owners.max() + 1:,} individuals: {_some(table.cells(name))}."
        elif (
            inputs.get(name) in observed.errors and inputs[name] not in observed.conditions.written
        ):
            role = f"the known errors, {_values(table.read([name], [name])[name])}."
        elif name in inputs:
            role = _condition(observed.conditions.written[inputs[name]], table.cells(name))
        elif name in seen:
            role = f"an outcome, {_values(seen[name])}. Simulated: {_values(simulated[name])}."
            role += f" No value in {lines_named(gaps)}." if (gaps := table.gaps(seen[name])) else ""
        elif any(name in match.pairs for match in matches):
            role = f"labels by which rows are matched: {_some(table.cells(name))}."
        else:
            reason = matches[0].ignored.get(name, "the simulations have no such labels")
            role = f"ignored, since {reason}."
        lines.append(f"Column {name!r}: {role}")
    return lines + [f"Further outcomes: {_some(further)}."] * bool(further)


def _law(law: Any) -> str:
    if is_plain_number(law):
        return f"fixed at {law}"
    arguments = [*map(str, law.args), *(f"{key}={value}" for key, value in law.kwds.items())]
    low, high = law.interval(0.9)
    return f"{law.dist.name}({', '.join(arguments)}), 90% from {low:.4g} to {high:.4g}"


def _parameters(model: Model) -> list[str]:
    groups = {"Parameter": model.laws}
    if isinstance(model.prior, Population):
        groups = {"Mean of": model.prior.mean, "SD of": model.prior.sd} | groups
    lines = [
        f"{kind} {n!r}: {_law(law)}." for kind, own in groups.items() for n, law in own.items()
    ]
    return lines or ["No parameter."]


def _structure(study: StudyFile, match: Match, roles: Roles) -> str:
    observed, stated = match.observed, study.options.get("structure", "auto")
    count, sizes = (
        len(observed.table),
        " to ".join(map(str, sorted({match.sizes[0], match.sizes[-1]}))),
    )
    whose = "an individual's" if observed.individual else f"the {count:,} observed"
    if not roles.several:
        trials = f"{whose} rows are independent trials"
        return f"A simulation is one row, so {trials}." if count > 1 else "A simulation is one row."
    if roles.labels is not None and match.pairs:
        how = f"by {_some(list(match.pairs))}"
        if (kept := len(roles.labels.wanted)) < match.sizes[-1]:
            how += f"; only the {kept:,} that were observed are used"
    elif roles.labels is not None:
        how = f"by position, with its own in the order of {_some(list(roles.labels.levels))}"
    else:
        how = f"by {_some(list(roles.echoed))}" if roles.echoed else "by position"
    kind = "whose structure the fit will choose" if stated == "auto" else f"a {stated}"
    kind = "the expected data" if study.noise else kind
    return f"A simulation is {sizes} rows, {kind}. Together {whose} rows are one, matched {how}."


def _unused(match: Match, model: Model) -> list[str]:
    if not model.command:
        spare = [*match.further_labels, *match.derived]
        return [f"Its other columns are not modelled: {_some(spare)}."] * bool(spare)
    kinds = {"derived quantities": match.derived, "labels of its rows": match.further_labels}
    return [f"Not modelled, as {kind}: {_some(list(own))}." for kind, own in kinds.items() if own]


def record_of(study: StudyFile, matches: dict[str, Match], roles: dict[str, Roles]) -> list[str]:
    """The lines for the data, and then for each model."""
    observed = next(iter(matches.values())).observed
    first, *notes = observed.table.notes
    lines = [f"{study.entries['observed']}: {first}", *notes]
    lines += [*_columns(observed, list(matches.values())), *observed.concerns]
    for name, model in study.models.items():
        match, title = matches[name], f"The model {name!r} runs" if name else "The program is"
        first, *notes = match.table.notes
        source = f"{title} {model.command}."
        lines += [source if model.command else f"{study.entries['simulations']}: {first}", *notes]
        lines += [*_unused(match, model), *_parameters(model)]
        lines += [f"Structure: {_structure(study, match, roles[name])}", *match.concerns]
    if study.noise is not None:
        lines.append(f"Noise: {study.noise.family}, around the expected data that are written.")
        for name, own in study.noise.titled.items():
            source = f"the column {own!r}" if isinstance(own, str) else _law(own)
            lines.append(f"The noise's {name!r}: {source}.")
    return lines
