"""Calling a simulator that takes each trial's conditions beside its parameters."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbi_semple.inputs import FLOAT32_RESOLUTION, Design


@dataclass(frozen=True)
class Conditioned:
    """`simulator(theta, conditions)`, for rows that hold both as float64.

    Attributes:
        dtype: That of the parameters in a tensor.
    """

    simulator: Callable[[Any, Any], Any]
    design: Design
    dtype: torch.dtype

    def _own(self, rows: Tensor) -> np.ndarray:
        numbers = rows.numpy().reshape(len(rows), *self.design.layout.shape)
        return self.design.coding.decode(numbers, self.design.labelled.names)

    @cached_property
    def _plain_dtype(self) -> torch.dtype:
        """The parameters' type, unless that would round the conditions."""
        values = torch.from_numpy(self._own(self.design.rows).astype(float))
        errors, spreads = (values.float() - values).abs().amax(0), values.amax(0) - values.amin(0)
        lost = errors > FLOAT32_RESOLUTION * torch.where(spreads > 0, spreads, 1.0)
        return torch.float64 if lost.any() else self.dtype

    def arguments(self, rows: Tensor, numpy: bool, plain: bool) -> tuple[Any, Any]:
        """Parameters `(n, L)` and conditions `(n, ...)`, as tensors or arrays of their own.

        Conditions keep their type. If `plain`, they are integers, or else floats like `θ`.
        """
        theta, numbers = rows.tensor_split([-self.design.rows.shape[1]], 1)
        known, kind = self._own(numbers), self.dtype
        if plain:
            known = known.astype(int if known.dtype.kind in "bi" else float)
            kind = self._plain_dtype if known.dtype.kind == "f" else kind
        if numpy:
            return theta.numpy().copy(), known.astype(float) if known.dtype.kind == "f" else known
        if known.dtype.kind in "Mm":  # torch has no type for times.
            return theta.to(kind, copy=True), known
        tensor = torch.from_numpy(known)
        if tensor.is_floating_point():
            tensor = tensor.to(kind if plain else torch.promote_types(kind, tensor.dtype))
        return theta.to(kind, copy=True), tensor
