"""Conditions: known inputs, held as exact numbers and handed back in their own type."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from sbi_semple.inputs.arrays import check_finite
from sbi_semple.inputs.coding import CONDITIONS, Coding
from sbi_semple.inputs.labels import Labelled
from sbi_semple.inputs.layout import Layout, Observation
from sbi_semple.inputs.packing import pack, unpack
from sbi_semple.inputs.tables import only
from sbi_semple.kernels import chance


@dataclass(frozen=True)
class Design:
    """The observed conditions as numbers, one trial a row, and what those stand for."""

    labelled: Labelled
    coding: Coding

    @classmethod
    def read(cls, conditions: Any, coding: Coding | None = None) -> "Design":
        if isinstance(conditions, Design):
            return conditions
        coding = coding or Coding.of([conditions])
        read = coding.encode(conditions)
        values = read.values[None] if read.values.ndim < 1 + bool(read.names) else read.values
        check_finite(values, CONDITIONS, "Conditions must be known: leave those trials out.")
        if not values.numel():
            raise ValueError("conditions is empty. Pass one row for each row of x_o.")
        return cls(read.holding(values), coding)

    @classmethod
    def join(cls, designs: Sequence["Design"]) -> "Design":
        """The rows of several designs of one coding, with their columns matched by name."""
        first = designs[0].labelled
        parts = [each.labelled.ordered(first.names, CONDITIONS) for each in designs]
        if len({part.shape[1:] for part in parts}) > 1:
            raise ValueError("Individuals' conditions differ in their columns. Give all the same.")
        return cls(first.holding(torch.cat(parts)), designs[0].coding)

    @property
    def layout(self) -> Layout:
        shape = tuple(self.labelled.values.shape[1:])
        return Layout(shape, self.labelled.names, coding=self.coding)

    @property
    def rows(self) -> Tensor:
        return self.labelled.values.reshape(len(self.labelled.values), -1)

    def like(self, rows: Tensor) -> "Design":
        """Flat rows in the shape of the observed ones."""
        return Design(self.labelled.holding(rows.reshape(-1, *self.layout.shape)), self.coding)

    def draw(self, count: int) -> Tensor:
        """Flat rows in random order, each observed one about equally often."""
        order = chance.randperm(len(self.rows)).repeat(math.ceil(count / len(self.rows)))[:count]
        return self.rows[order[chance.randperm(count)]]


@dataclass(frozen=True)
class Sessions(Design):
    """The conditions of whole sessions, packed. A flat row is only a session's number."""

    @classmethod
    def of(cls, designs: Sequence[Design]) -> "Sessions":
        """From each session's trials, under one coding."""
        joined, sizes = Design.join(designs).labelled, [len(each.rows) for each in designs]
        packed = pack(joined.values.split(sizes), max(sizes), tuple(joined.values.shape[1:]))
        return cls(joined.holding(packed), designs[0].coding)

    @property
    def layout(self) -> Layout:
        return replace(super().layout, packed=True)

    @property
    def rows(self) -> Tensor:
        return torch.arange(len(self.labelled.values), dtype=torch.float64)[:, None]

    def like(self, rows: Tensor) -> "Sessions":
        return Sessions(self.labelled.holding(self.labelled.values[rows[:, 0].long()]), self.coding)

    def draw(self, count: int) -> Tensor:
        # A call simulates one design, so a batch should hold few.
        return super().draw(count).sort(0).values

    def trials(self, number: int) -> Tensor:
        """The conditions of one session."""
        return unpack(self.labelled.values[number : number + 1])[0]


def _coding_of(known: Layout) -> Coding:
    return known.coding or Coding({"": "float64"}, {})


def design_of(layout: Layout, observation: Observation) -> Design | None:
    """The conditions of an observation, if it has any."""
    if observation.conditions is None or (known := layout.conditions) is None:
        return None
    labelled = Labelled(observation.conditions.cpu().reshape(-1, *known.shape), known.columns)
    return (Sessions if known.packed else Design)(labelled, _coding_of(known))


def new_design(conditions: Any, known: Layout | None) -> Design:
    """Conditions for a simulator, in the form of those `known`. They may have any values."""
    if known is None:
        return Design.read(conditions)
    conditions = only(conditions, known.columns)
    design = Design.read(conditions, _coding_of(known).admitting(conditions))
    values, shape = design.labelled.ordered(known.columns, CONDITIONS), known.shape[known.packed :]
    if values.ndim == len(shape):  # One trial, or several of a lone condition.
        values = values[..., None] if shape == (1,) else values[None]
    elif values.shape[1:] == (1,) and not shape:
        values = values[:, 0]
    if values.ndim != 1 + len(shape) or (known.columns and values.shape[-1:] != shape[-1:]):
        raise ValueError(
            f"conditions has shape {tuple(values.shape)}, but those of one trial had shape "
            f"{shape}. Pass a row like that for each trial."
        )
    design = Design(Labelled(values, known.columns), design.coding)
    return Sessions.of([design]) if known.packed else design
