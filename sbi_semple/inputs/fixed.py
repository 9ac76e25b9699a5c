"""Parameters that are held at one value, and models that have no others."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import torch
from torch import Tensor

# A model without a free parameter gets one of this name, which its simulator never sees.
PLACEHOLDER = "(no parameter)"


def is_plain_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def has_no_free_parameter(prior: Any) -> bool:
    return isinstance(prior, Mapping) and all(map(is_plain_number, prior.values()))


@dataclass(frozen=True)
class Fixed:
    """A prior with all its mass at one value."""

    value: float

    def __post_init__(self) -> None:
        if not math.isfinite(self.value):
            raise ValueError(f"A fixed parameter must be finite, not {self.value}.")

    def sample(self, shape: tuple[int, ...] = ()) -> Tensor:
        return torch.full(shape, self.value, dtype=torch.float64)

    def log_prob(self, value: Tensor) -> Tensor:
        return torch.zeros_like(value)
