"""The outcomes of some predictions, and what they can be drawn against."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from matplotlib import dates

from sbi_semple.inputs import Layout
from sbi_semple.report.bands import Variable
from sbi_semple.study import Predictions, entries_of

# More values than this in a row make a curve, and no histogram each.
MAX_HISTOGRAMS = 10


def _axis(name: str, cells: np.ndarray) -> tuple[str, np.ndarray, dict[float, str], bool]:
    """Cells of any type as numbers, with the words or dates that they stand for."""
    if cells.dtype.kind in "UO":
        with suppress(ValueError, TypeError):
            if all(len(cell) > 7 and cell[4] == "-" for cell in cells.flat):
                cells = cells.astype("datetime64[s]")
    if cells.dtype.kind == "M":
        return name, dates.date2num(cells), {}, True
    if cells.dtype.kind == "m":
        return f"{name} ({np.datetime_data(cells.dtype)[0]})", cells.astype(float), {}, False
    if cells.dtype.kind not in "UOb":
        return name, cells.astype(float), {}, False
    texts = cells.astype(str)
    codes = {word: float(code) for code, word in enumerate(dict.fromkeys(texts.flat))}
    values = np.array([codes[word] for word in texts.flat]).reshape(cells.shape)
    return name, values, {code: str(word) for word, code in codes.items()}, False


def variable_of(name: str, observed: Any, simulated: Any) -> Variable:
    """From numbers, text or times, of shapes `(T, R)` and `(n, R)`."""
    name, values, words, is_date = _axis(name, np.append(observed, simulated))
    ours, theirs = np.split(values, [np.size(observed)])
    return Variable(
        name, ours.reshape(np.shape(observed)), theirs.reshape(np.shape(simulated)), words, is_date
    )


def _along(name: str, cells: Any, like: Variable) -> Variable:
    """One cell for each row."""
    name, values, words, is_date = _axis(name, np.array(cells))
    both = (np.broadcast_to(values, own.shape) for own in (like.observed, like.simulated))
    return Variable(name, next(both), next(both), words, is_date)


def _conditions(known: Layout, observed: np.ndarray, simulated: np.ndarray) -> list[Variable]:
    """From their numbers `(·, R, C)`, each that varies."""
    count = observed.shape[2]
    names = known.columns if len(known.columns or ()) == count else None
    found = []
    for column in range(count):
        name = names[column] if names else "condition" + f" {column + 1}" * (count > 1)
        both = [own[..., column] for own in (observed, simulated)]
        if known.coding is not None:
            both = [known.coding.restored(name, own) for own in both]
        found.append(variable_of(name, *both))
    return [each for each in found if np.ptp(each.observed) > 0]


def _outcomes(
    predictions: Predictions, names: list[str], parts: list[np.ndarray]
) -> list[Variable]:
    """From the observed values, the simulated ones and the suspects, each `(·, R, names)`."""
    layout, found = predictions.layout, []
    for column, name in enumerate(names):
        key = (name.rpartition("[")[0] or name) if layout.columns else ""
        words = layout.vocabulary.labels(key) if layout.vocabulary else {}
        observed, simulated, suspects = (part[..., column] for part in parts)
        found.append(Variable(name, observed, simulated, words, suspects=suspects > 0))
    return found


def _names(predictions: Predictions, count: int) -> list[str]:
    names = None if predictions.summarised else predictions.layout.columns
    if names and len(names) == count:
        return list(names)
    word = "summary" if predictions.summarised else "value"
    return [word] if count == 1 else [f"{word} {index + 1}" for index in range(count)]


def _rises(variable: Variable, outcome: Variable) -> bool:
    steps = np.diff(np.where(np.isfinite(outcome.observed), variable.observed, np.nan))
    return not variable.words and not (steps <= 0).any() and bool((steps > 0).any())


@dataclass(frozen=True)
class Group:
    """Outcomes, and what to draw each against; with nothing, they get histograms."""

    outcomes: list[Variable]
    against: list[Variable]


def _packed(predictions: Predictions, parts: list[np.ndarray]) -> list[Group]:
    """Of sessions, or of lists of items."""
    layout, count = predictions.layout, math.prod(predictions.layout.shape[1:])
    lengths = [parts[0][:, -1:], parts[1][:, -1:], parts[0][:, -1:]]
    steps = [part[:, :-1].reshape(len(part), -1, count + layout.num_given) for part in parts]
    if layout.num_given:
        steps = [own[:, : int(lengths[0].max())] for own in steps]
    filled = [
        np.where((np.arange(own.shape[1]) < length)[..., None], own[..., :count], np.nan)
        for own, length in zip(steps, lengths, strict=True)
    ]
    outcomes = _outcomes(predictions, _names(predictions, count), filled)
    if layout.conditions is None or not layout.num_given:
        return [Group([Variable("number of items", lengths[0], lengths[1]), *outcomes], [])]
    known = _conditions(layout.conditions, steps[0][..., count:], steps[1][..., count:])
    against = [each for each in known if _rises(each, outcomes[0])][:1]
    if not against and predictions.independent:
        against = known
    return [
        Group(outcomes, against or [_along("trial", 1 + np.arange(steps[0].shape[1]), outcomes[0])])
    ]


def _sorted(variable: Variable) -> Variable:
    """A sample in ascending order. One with gaps keeps each value at its quantile."""
    observed, suspects = (
        np.full_like(variable.observed, np.nan),
        np.zeros(variable.observed.shape, bool),
    )
    for row, values in enumerate(variable.observed):
        order = values.argsort()[: np.isfinite(values).sum()]
        places = ((np.arange(len(order)) + 0.5) / len(order) * len(values)).astype(int)
        observed[row, places] = values[order]
        suspects[row, places] = (
            False if variable.suspects is None else variable.suspects[row, order]
        )
    return replace(
        variable, observed=observed, simulated=np.sort(variable.simulated), suspects=suspects
    )


def _is_known(variable: Variable) -> bool:
    """Whether it only labels the rows, as a year does: it is the same in every simulation."""
    first = variable.simulated[0]
    return (
        bool(np.ptp(first) > 0 and (variable.simulated == first).all())
        and len(variable.simulated) > 1
    )


def _table(predictions: Predictions, names: list[str], parts: list[np.ndarray]) -> list[Group]:
    """Of simulations `(·, R, names)` that have several rows."""
    outcomes, length = _outcomes(predictions, names, parts), parts[0].shape[1]
    against = [each for each in outcomes if _is_known(each)]
    if not (outcomes := [each for each in outcomes if not _is_known(each)]):
        outcomes, against = against, []
    named = predictions.row_names.items()
    against += [_along(name, cells, outcomes[0]) for name, cells in named if len(cells) == length]
    if (known := predictions.layout.conditions) is not None and known.shape[:1] == (length,):
        given = (own.numpy().reshape(len(own), length, -1) for own in predictions.conditions)
        against += _conditions(known, *given)
    if against:
        rising = [each for each in against if _rises(each, outcomes[0])]
        return [Group(outcomes, rising[:1] or against)]
    if predictions.is_sample:
        if any(each.shares() for each in outcomes):
            return [Group(outcomes, [])]
        quantiles = _along("quantile", (np.arange(length) + 0.5) / length, outcomes[0])
        return [Group(list(map(_sorted, outcomes)), [quantiles])]
    name = "summary" if predictions.summarised else "position in the data"
    return [Group(outcomes, [_along(name, 1 + np.arange(length), outcomes[0])])]


def groups_of(predictions: Predictions) -> list[Group]:
    """All that is drawn of data that are no image."""
    layout = predictions.layout
    tensors = predictions.observed, predictions.simulated, predictions.suspects
    parts = [part.double().numpy() for part in tensors]
    if layout.packed:
        return _packed(predictions, parts)
    width, plain = parts[0].shape[1], not predictions.summarised
    if plain and len(layout.shape) == 2 and min(layout.shape) <= MAX_HISTOGRAMS:
        tables = [part.reshape(len(part), *layout.shape) for part in parts]
        if layout.shape[1] > MAX_HISTOGRAMS and not layout.columns:  # Its channels come first.
            tables = [own.swapaxes(1, 2) for own in tables]
        if tables[0].shape[1] > 1:
            return _table(predictions, _names(predictions, tables[0].shape[2]), tables)
    names, groups, loose = _names(predictions, width), [], list[int]()
    entries = entries_of(names) if plain and names == list(layout.columns or ()) else None
    for name, at in (entries or {_names(predictions, 1)[0]: list(range(width))}).items():
        places = at if isinstance(at, list) else [at]
        if len(places) > MAX_HISTOGRAMS or (predictions.row_names and len(places) > 1):
            groups += _table(predictions, [name], [part[:, places, None] for part in parts])
        else:
            loose += places
    if not loose:
        return groups
    outcomes = _outcomes(predictions, [names[k] for k in loose], [p[:, None, loose] for p in parts])
    against = []
    if layout.conditions is not None:
        against = _conditions(
            layout.conditions, *(c.numpy()[:, None] for c in predictions.conditions)
        )
    return [*groups, Group(outcomes, against)]
