"""Tables of simulations and of data, matched by their columns' names."""

import math
import sys
from collections.abc import Sequence

import numpy as np
import torch

from sbi_semple.files import Columns, folded, nearest
from sbi_semple.inputs import Labelled, Ragged, printable, read_labelled

SIMULATION = "simulation"


def shared_columns(observed: Columns, simulated: Columns, others: Sequence[str]) -> tuple[str, ...]:
    """The outcomes: those of the observed columns that simulations have too, but for `others`."""
    taken = set(map(folded, [SIMULATION, "seed", *others]))
    seen, given = (
        [n for n in table.names if folded(n) not in taken] for table in (observed, simulated)
    )
    shared = tuple(dict.fromkeys(name for name in seen if simulated.find(name)))
    unused, spare = [n for n in seen if n not in shared], [n for n in given if not observed.find(n)]
    hints = [
        f"It has no column {name!r}.{hint}" for name in unused if (hint := nearest(name, spare))
    ]
    if hints or not shared:
        raise ValueError(
            f"{simulated.source} has the columns {given[:30]}, and {observed.source} has "
            f"{seen[:30]}. "
            + " ".join(
                [
                    *hints[:1],
                    "Give the outcomes the same names in both, and remove other columns that look "
                    "alike.",
                ]
            )
        )
    if unused:
        print(
            printable(f"These observed columns are not simulated, and so are ignored: {unused}"),
            file=sys.stderr,
        )
    return shared


def numbers_of(table: Columns) -> np.ndarray:
    """The column that tells whose each row is."""
    numbers = table.read([SIMULATION])[SIMULATION]
    if numbers.dtype == object or (line := table.first_gap(numbers)):
        place = "" if numbers.dtype == object else f", line {line}"
        raise ValueError(f"{table.source}{place}: the column 'simulation' must hold numbers.")
    return numbers


def by_simulation(table: Columns, outcomes: Sequence[str], several: bool, count: int) -> Labelled:
    """The results of the simulations 1 to `count`. One without a row has failed."""
    numbers = numbers_of(table)
    if len(strange := numbers[~np.isin(numbers, np.arange(1, count + 1))]):
        raise ValueError(
            f"It has the simulation {strange[0]:g}, but was given 1 to {count}. Copy that column."
        )
    return grouped(table, outcomes, several, numbers.astype(int) - 1, count)


def grouped(
    table: Columns, outcomes: Sequence[str], several: bool, owners: np.ndarray, count: int
) -> Labelled:
    """The rows of each of `count` simulations, in the order in which they stand."""
    x, sizes = (
        read_labelled(table.read(outcomes), "The table", True, text=True),
        np.bincount(owners, minlength=count),
    )
    if not several and sizes.max() > 1:
        raise ValueError(
            "It has several rows for a simulation, where the first dozen had one each. Let all "
            "have one, or vary more."
        )
    lengths, rows = set(sizes[sizes > 0].tolist()), x.values[np.argsort(owners, kind="stable")]
    if len(lengths) > 1:
        return Ragged.listing(
            [own if len(own) else None for own in rows.split(sizes.tolist())], x.names, x.words
        )
    values = rows.new_full((count, lengths.pop(), len(outcomes)), math.nan)
    values[torch.from_numpy(sizes > 0)] = rows.view(-1, *values.shape[1:])
    return Labelled(values if several else values[:, 0], x.names, None, x.words, several)
