"""Calling a simulator that takes each trial's conditions beside its parameters."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbi_semple.inputs import Labelled, Layout, check_finite, read_labelled


@dataclass(frozen=True)
class Design:
    """The observed conditions, and whether the user gave them as integers."""

    labelled: Labelled
    whole: bool

    @classmethod
    def read(cls, conditions: Any) -> "Design":
        if isinstance(conditions, Design):
            return conditions
        values, names = read_labelled(conditions, "conditions", batch=True)
        values = values[None] if values.ndim < 1 + bool(names) else values
        check_finite(values, "conditions", "Conditions must be known: leave those trials out.")
        if not values.numel():
            raise ValueError("conditions is empty. Pass one row for each row of x_o.")
        if isinstance(conditions, Tensor):
            whole = not conditions.is_floating_point()
        else:
            whole = (
                not isinstance(conditions, Labelled) and np.asarray(conditions).dtype.kind in "iub"
            )
        return cls(Labelled(values, names), whole)

    @classmethod
    def join(cls, designs: Sequence["Design"]) -> "Design":
        """The rows of several designs, with their columns matched by name."""
        names = designs[0].labelled.names
        parts = [each.labelled.ordered(names, "conditions") for each in designs]
        if len({part.shape[1:] for part in parts}) > 1:
            raise ValueError("Individuals' conditions differ in their columns. Give all the same.")
        return cls(Labelled(torch.cat(parts), names), all(each.whole for each in designs))

    @property
    def layout(self) -> Layout:
        return replace(Layout.of(self.labelled), whole=self.whole)

    @property
    def rows(self) -> Tensor:
        return self.labelled.values.reshape(len(self.labelled.values), -1)

    def like(self, rows: Tensor) -> "Design":
        """Flat rows in the shape of the observed ones."""
        return replace(
            self, labelled=Labelled(rows.reshape(-1, *self.layout.shape), self.labelled.names)
        )

    def draw(self, count: int) -> Tensor:
        """Flat rows in random order, each observed one about equally often."""
        order = torch.randperm(len(self.rows)).repeat(math.ceil(count / len(self.rows)))[:count]
        return self.rows[order[torch.randperm(count)]]


@dataclass(frozen=True)
class Conditioned:
    """`simulator(theta, conditions)` as a function of rows that hold both."""

    simulator: Callable[[Any, Any], Any]
    design: Design
    dtype: torch.dtype

    def __call__(self, rows: Any) -> Any:
        size = self.design.rows.shape[1]
        theta = rows[..., :-size]
        known = rows[..., -size:].reshape(
            (*rows.shape[:-1], *self.design.labelled.values.shape[1:])
        )
        if not isinstance(rows, Tensor):
            return self.simulator(theta, (known.astype(int) if self.design.whole else known)[()])
        kind = torch.long if self.design.whole else self.dtype
        return self.simulator(theta.to(self.dtype), known.to(kind))
