"""What a report shows of the table of predictions: derived quantities, and forecasts."""

import numpy as np

from sbi_semple.cli.outcomes import SIMULATION
from sbi_semple.cli.predicting import DRAW, Table
from sbi_semple.cli.reading import Reading
from sbi_semple.cli.rowlabels import label_of
from sbi_semple.report import Derived, Group, Variable, variable_of


def _typed(column: np.ndarray) -> np.ndarray:
    """Floats, with NaN for a gap; or else texts."""
    if column.dtype.kind in "fiu":
        return column.astype(float)
    cells = [label_of(cell) if isinstance(cell, str) else cell for cell in column.tolist()]
    if any(isinstance(cell, str) for cell in cells):
        return np.array([cell if isinstance(cell, str) else "NA" for cell in column.tolist()])
    return np.array(cells, float)


def _varies(column: np.ndarray, within: np.ndarray) -> bool:
    """Whether it has several values in any group of neighbouring rows."""
    known = column == column
    column, within = column[known], within[known]
    return bool(((column[1:] != column[:-1]) & (within[1:] == within[:-1])).any())


def _variable(name: str, simulated: np.ndarray, observed: np.ndarray | None = None) -> Variable:
    return variable_of(
        name, (simulated[:0] if observed is None else observed)[:, None], simulated[:, None]
    )


def derived_of(table: Table, reading: Reading, inputs: list[str]) -> Derived:
    """`inputs` names the conditions, and then the individuals' column."""
    draws, runs = table[DRAW], table[SIMULATION]
    labels = dict.fromkeys(name for own in reading.labels.values() for name in own)
    axes = {name: _typed(table[name]) for name in (*labels, *inputs) if name in table}
    steps = np.arange(len(runs))
    steps = 1.0 + steps - np.maximum.accumulate(steps * np.append(True, runs[1:] != runs[:-1]))

    def axis_for(within: np.ndarray) -> tuple[str, np.ndarray] | None:
        """Of the columns that vary in these groups, the one with the most values."""
        varying = [(name, own) for name, own in axes.items() if _varies(own, within)]
        return max(
            varying,
            key=lambda each: (each[1].dtype == float, len(np.unique(each[1]))),
            default=None,
        )

    scalars, curves, along = list[Variable](), list[Group](), axis_for(runs)
    for name in dict.fromkeys(n for own in reading.derived.values() for n in own if n in table):
        column, against = _typed(table[name]), None
        if _varies(column, runs):
            against = along or ("position in the output", steps)
        elif _varies(column, draws):
            against = axis_for(draws)
        if against is None:
            scalars.append(_variable(name, column[np.append(True, draws[1:] != draws[:-1])]))
        else:
            curves.append(Group([_variable(name, column)], [_variable(*against)]))
    if along is not None and along[0] in reading.row_names and len(reading.row_names) == 1:
        seen = _typed(np.array(reading.row_names[along[0]], object))
        if len(np.unique(along[1])) > len(np.unique(seen)):  # It goes beyond the observed rows.
            names = next(iter(reading.roles.values())).numeric
            outcomes = [_variable(n, _typed(table[n]), reading.x_o[n][: len(seen)]) for n in names]
            curves += [Group(outcomes, [_variable(*along, seen)])] * bool(outcomes)
    return Derived(len(np.unique(draws)), scalars, curves)
