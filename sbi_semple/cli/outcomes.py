"""From a table of simulations to the results of each."""

import math
from dataclasses import dataclass

import numpy as np
import torch

from sbi_semple.cli.rowlabels import RowLabels, label_of, places
from sbi_semple.files import Columns
from sbi_semple.inputs import Labelled, Ragged, read_labelled

SIMULATION = "simulation"


def owners_of(table: Columns, count: int) -> np.ndarray:
    """Which of a call's `count` simulations each row belongs to, from 0."""
    numbers = table.read([SIMULATION])[SIMULATION]
    if numbers.dtype == object or (gaps := table.gaps(numbers)):
        place = "" if numbers.dtype == object else f", line {gaps[0]}"
        raise ValueError(f"{table.source}{place}: the column 'simulation' must hold numbers.")
    if len(strange := numbers[~np.isin(numbers, np.arange(1, count + 1))]):
        raise ValueError(
            f"It has the simulation {strange[0]:g}, but was given 1 to {count}. Copy that column."
        )
    return numbers.astype(int) - 1


@dataclass(frozen=True)
class Roles:
    """What the columns of a table of simulations are for.

    Attributes:
        outcomes: Those that are modelled, by their observed names.
        numeric: Those of them that are observed as numbers.
        several: Whether a simulation has several rows.
        labels: What tells those rows apart, if anything but their order does.
        echoed: The conditions that do so in a session.
    """

    outcomes: tuple[str, ...] = ()
    numeric: tuple[str, ...] = ()
    several: bool = False
    labels: RowLabels | None = None
    echoed: tuple[str, ...] = ()

    def _labels(self, given: dict[str, list[str]]) -> RowLabels | None:
        if self.echoed:
            return RowLabels.of({name: list(map(label_of, given[name])) for name in self.echoed})
        return self.labels

    def places(
        self, table: Columns, owners: np.ndarray, count: int, given: dict[str, list[str]]
    ) -> np.ndarray:
        """For each of `count` simulations, its row for each observed one, or −1."""
        if (labels := self._labels(given)) is not None:
            return labels.rows(table, owners, count)
        return places([()] * len(owners), owners, count, [()] * np.bincount(owners).max(initial=1))

    def results(
        self, table: Columns, owners: np.ndarray, count: int, given: dict[str, list[str]]
    ) -> Labelled:
        """Those of `count` simulations, which were `given` these conditions.

        One without a row has failed, and so has one that lacks a labelled row.
        """
        x = read_labelled(table.read(self.outcomes, self.numeric), "The table", True, text=True)
        sizes = np.bincount(owners, minlength=count)
        if (labels := self._labels(given)) is not None:
            found = torch.from_numpy(labels.rows(table, owners, count))
            values = x.values[found].masked_fill((found < 0).any(1)[:, None, None], math.nan)
            return Labelled(values, x.names, None, x.words, True)
        if not self.several and sizes.max() > 1:
            raise ValueError(
                "It has several rows for a simulation, where the first dozen had one each. Let all "
                "have one, or vary more."
            )
        lengths, rows = set(sizes[sizes > 0].tolist()), x.values[np.argsort(owners, kind="stable")]
        if len(lengths) > 1:
            arrays = [own if len(own) else None for own in rows.split(sizes.tolist())]
            return Ragged.listing(arrays, x.names, x.words)
        values = rows.new_full((count, lengths.pop(), len(self.outcomes)), math.nan)
        values[torch.from_numpy(sizes > 0)] = rows.view(-1, *values.shape[1:])
        values = values if self.several else values[:, 0]
        return Labelled(values, x.names, None, x.words, self.several)
