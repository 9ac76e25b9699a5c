"""Simulations as they accumulate, and the layout that ties an observation to them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from sbi_semple.inputs.arrays import as_rows
from sbi_semple.inputs.labels import Labelled, read_like

SummaryFn = Callable[[Any], Any]


@dataclass(frozen=True)
class Batch:
    """Simulations of one round, failures included: `theta` `(n, L)` and flat `x` `(n, d)`."""

    theta: Tensor
    x: Tensor
    round: int


@dataclass(frozen=True)
class TrainingData:
    """All simulations so far, with the round of each row and whether it succeeded."""

    theta: Tensor
    x: Tensor
    rounds: Tensor
    valid: Tensor

    @classmethod
    def join(cls, batches: list[Batch]) -> "TrainingData":
        theta, x = torch.cat([b.theta for b in batches]), torch.cat([b.x for b in batches])
        rounds = torch.cat([torch.full((len(b.x),), b.round, device=x.device) for b in batches])
        return cls(theta, x, rounds, x.isfinite().all(1))


@dataclass(frozen=True)
class Layout:
    """The shape of one simulation as the user gives it, and its column names if it has any.

    With a summary function, `example` holds two raw simulations by which to recognise it.
    """

    shape: tuple[int, ...]
    columns: tuple[str, ...] | None
    example: Tensor | None

    @classmethod
    def of(cls, x: Labelled, keep_example: bool) -> "Layout":
        example = x.values[:2].clone() if keep_example else None
        return cls(tuple(x.values.shape[1:]), x.names, example)

    def read(self, x: Any, name: str, device: torch.device | str) -> Tensor:
        """Convert one or several simulations to shape `(n, *shape)`, matching columns by name."""
        values = read_like(x, name, self.columns).to(device)
        shape, size = tuple(values.shape), math.prod(self.shape)
        fits = (self.shape, (size,))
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


def summarise(values: Tensor, summary_fn: SummaryFn | None) -> Tensor:
    """The flat rows that are modelled. A failed simulation stays failed."""
    if summary_fn is None:
        return values.reshape(len(values), -1)
    valid = values.reshape(len(values), -1).isfinite().all(1, keepdim=True)
    result = _apply(summary_fn, values)
    rows = as_rows(result, "The result of summary_fn", values.device)
    if len(rows) != len(values):
        raise ValueError(
            f"summary_fn turned {len(values)} simulations into {len(rows)} rows. It must take a "
            "batch and return one row of summaries per simulation."
        )
    return torch.where(valid, rows, math.nan)
