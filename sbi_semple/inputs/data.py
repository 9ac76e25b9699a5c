"""Simulations as they accumulate, and the layout that ties an observation to them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from sbi_semple.inputs.arrays import as_tensor, check_finite
from sbi_semple.inputs.coding import Coding
from sbi_semple.inputs.horizon import Horizon
from sbi_semple.inputs.labels import Index, Labelled, read_like
from sbi_semple.inputs.tables import only

SummaryFn = Callable[[Any], Any]


@dataclass(frozen=True)
class Batch:
    """Simulations of one round, failures included: `theta` `(n, L)` and flat `x` `(n, d)`.

    Here and below, a flat row of `x` ends with its conditions, if there are any.
    """

    theta: Tensor
    x: Tensor
    round: int


@dataclass(frozen=True)
class TrainingData:
    """All simulations so far, with the round of each row and whether it succeeded.

    Attributes:
        shape: That of the values with which a row of `x` starts.
        num_conditions: The number of columns with which it ends.
    """

    theta: Tensor
    x: Tensor
    rounds: Tensor
    valid: Tensor
    shape: tuple[int, ...]
    num_conditions: int

    @classmethod
    def join(cls, batches: Sequence[Batch], layout: "Layout") -> "TrainingData":
        theta, x = torch.cat([b.theta for b in batches]), torch.cat([b.x for b in batches])
        rounds = torch.cat([torch.full((len(b.x),), b.round, device=x.device) for b in batches])
        shape = layout.modelled or (layout.shape if layout.example is None else (x.shape[1],))
        valid = x.isfinite().all(1)
        if layout.horizon is not None:
            valid &= layout.horizon.distances(x) <= layout.horizon.limit
        return cls(theta, x, rounds, valid, shape, layout.num_conditions)

    def latest(self, count: int) -> "TrainingData":
        """The last `count` simulations."""
        theta, x, rounds, valid = (
            part[-count:] for part in (self.theta, self.x, self.rounds, self.valid)
        )
        return replace(self, theta=theta, x=x, rounds=rounds, valid=valid)


class Observation(NamedTuple):
    """Checked values `(trials, *shape)`, and their conditions `(trials, C)` if there are any."""

    values: Tensor
    conditions: Tensor | None = None

    @property
    def key(self) -> bytes:
        """Equal for equal observations."""
        return b"".join(part.cpu().numpy().tobytes() for part in self if part is not None)

    def each(self) -> list["Observation"]:
        """Every trial as an observation of its own."""
        return [
            Observation(row, None if self.conditions is None else self.conditions[i : i + 1])
            for i, row in enumerate(self.values.split(1))
        ]


@dataclass(frozen=True)
class Layout:
    """The shape of one simulation as the user gives it, and its column names if it has any.

    Attributes:
        example: With a summary function, two raw simulations by which to recognise it.
        modelled: With a summary function, the shape of what may be a series or sample.
        keeps_raw: Whether that function's results go beside the raw values, not in their place.
        conditions: The layout of a simulation's conditions.
        coding: For those, their types. Files before version 4 have only integers or floats.
        index: The labels of a simulation's other axes.
        horizon: In a study whose simulations explode, what tells those from the rest.
    """

    shape: tuple[int, ...]
    columns: tuple[str, ...] | None
    example: Tensor | None = None
    modelled: tuple[int, ...] | None = None
    keeps_raw: bool = False
    conditions: "Layout | None" = None
    coding: Coding | None = None
    index: Index | None = None
    horizon: Horizon | None = None

    @classmethod
    def of(
        cls,
        x: Labelled,
        summary_fn: SummaryFn | None = None,
        structured: bool = False,
        conditions: "Layout | None" = None,
    ) -> "Layout":
        """From a batch. If it is known to be `structured`, its raw values are kept."""
        layout = cls(tuple(x.values.shape[1:]), x.names, conditions=conditions, index=x.index)
        if summary_fn is None:
            return layout
        example = x.values[:2].clone()
        shape = tuple(_summaries(example, summary_fn).shape[1:])
        keeps_raw = structured and shape[:1] != layout.shape[:1]
        modelled = layout.shape if keeps_raw else shape or (1,)
        return replace(layout, example=example, modelled=modelled, keeps_raw=keeps_raw)

    @property
    def num_conditions(self) -> int:
        return 0 if self.conditions is None else math.prod(self.conditions.shape)

    def read_conditions(self, conditions: Any, values: Tensor) -> Tensor | None:
        """Convert the conditions of these values to shape `(n, C)`."""
        if self.conditions is None or conditions is None:
            if conditions is not None:
                raise ValueError(
                    "The earlier simulations have no conditions. Pass conditions= with all "
                    "simulations and observations, or with none."
                )
            if self.conditions is not None:
                raise ValueError(
                    "The simulations have conditions. Pass conditions=, a row per row of x."
                )
            return None
        coding = self.conditions.coding
        if coding is not None and not isinstance(conditions, Labelled):
            conditions = coding.encode(only(conditions, self.conditions.columns))
        rows = self.conditions.read(conditions, "conditions", values.device)
        if len(rows) != len(values):
            raise ValueError(
                f"conditions has {len(rows)} row(s) and x has {len(values)}. Pass one row of "
                "conditions for each row of x."
            )
        check_finite(rows, "conditions", "Conditions must be known: leave those trials out.")
        return rows.reshape(len(rows), -1)

    def rows(self, observation: Observation, summary_fn: SummaryFn | None) -> Tensor:
        """The flat rows that are modelled, as a new tensor."""
        values, conditions = observation
        raw = [values.reshape(len(values), -1)] * self.keeps_raw
        known = [] if conditions is None else [conditions]
        return torch.cat([*raw, summarise(values, summary_fn), *known], 1)

    def read(self, x: Any, name: str, device: torch.device | str) -> Tensor:
        """Convert one or several simulations to shape `(n, *shape)`, matching columns by name."""
        values = read_like(only(x, self.columns), name, self.columns, self.index).to(device)
        shape, size = tuple(values.shape), math.prod(self.shape)
        fits = (self.shape, (size,), (*self.shape, 1))
        if values.numel() and (
            shape in fits or shape[1:] in fits or (size == 1 and len(shape) < 2)
        ):
            return values.reshape(-1, *self.shape)
        raise ValueError(
            f"{name} has shape {shape}, but one simulation has shape {self.shape}. Pass that "
            "shape, or stack several along a new first axis."
        )


def _apply(summary_fn: SummaryFn, values: Tensor) -> Any:
    """Call the function on the first kind of array that it accepts, the most precise first."""
    errors = []
    for convert in (Tensor.clone, Tensor.float, lambda v: v.cpu().numpy().copy()):
        try:
            with torch.no_grad():
                return summary_fn(convert(values))
        except (RuntimeError, TypeError, AttributeError) as error:
            errors.append(error)
    raise errors[0]


def _summaries(values: Tensor, summary_fn: SummaryFn) -> Tensor:
    result = as_tensor(_apply(summary_fn, values), "The result of summary_fn", values.device)
    if result.shape[:1] != values.shape[:1]:
        raise ValueError(
            f"summary_fn turned {len(values)} simulations into shape {tuple(result.shape)}. "
            "It must take a batch and return one row of summaries per simulation."
        )
    return result


def summarise(values: Tensor, summary_fn: SummaryFn | None) -> Tensor:
    """The values or their summaries as flat rows. A failed simulation stays failed."""
    flat = values.reshape(len(values), -1)
    if summary_fn is None:
        return flat
    rows = _summaries(values, summary_fn).reshape(len(values), -1)
    return torch.where(flat.isfinite().all(1, keepdim=True), rows, math.nan)
