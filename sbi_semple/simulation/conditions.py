"""Calling a simulator that takes each trial's conditions beside its parameters."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbi_semple.inputs import FLOAT32_RESOLUTION, Design, Labelled, Ragged, Sessions


@dataclass(frozen=True)
class Conditioned:
    """`simulator(theta, conditions)`, for rows that hold both as float64.

    Attributes:
        dtype: That of the parameters in a tensor.
    """

    simulator: Callable[[Any, Any], Any]
    design: Design
    dtype: torch.dtype

    def _own(self, numbers: Tensor) -> dict[str, np.ndarray]:
        """Conditions in their own types. Unless they go by name, they are one entry."""
        coding, names = self.design.coding, self.design.labelled.names
        if coding.by_name and names:
            return coding.columns(numbers.numpy(), names)
        return {"": coding.decode(numbers.numpy(), names)}

    @cached_property
    def _plain_dtype(self) -> torch.dtype:
        """The parameters' type, unless that would round the conditions."""
        design = self.design
        numbers = design.trials(0) if isinstance(design, Sessions) else design.labelled.values
        for column in (c for c in self._own(numbers).values() if c.dtype.kind != "U"):
            values = torch.from_numpy(column.astype(float))
            errors = (values.float() - values).abs().amax(0)
            spreads = values.amax(0) - values.amin(0)
            if (errors > FLOAT32_RESOLUTION * torch.where(spreads > 0, spreads, 1.0)).any():
                return torch.float64
        return self.dtype

    def _typed(self, known: np.ndarray, numpy: bool, plain: bool) -> Any:
        if known.dtype.kind == "U" or (known.dtype.kind in "Mm" and not plain):
            return known  # torch has no type for these.
        if plain:
            known = known.astype(int if known.dtype.kind in "bi" else float)
        if numpy:
            return known.astype(float) if known.dtype.kind == "f" else known
        if not (tensor := torch.from_numpy(known)).is_floating_point():
            return tensor
        return tensor.to(
            self._plain_dtype if plain else torch.promote_types(self.dtype, tensor.dtype)
        )

    def arguments(self, rows: Tensor, numpy: bool, plain: bool, arrays: bool) -> tuple[Any, Any]:
        """Parameters `(n, L)` and conditions `(n, ...)`, as tensors or arrays of their own.

        Conditions keep their type. If `plain`, they are integers, or else floats like `θ`. If
        `arrays`, they are NumPy's even beside a tensor. Rows of one session share its trials.
        """
        theta, numbers = rows.tensor_split([-self.design.rows.shape[1]], 1)
        if isinstance(self.design, Sessions):
            numbers = self.design.trials(int(numbers[0]))
        else:
            numbers = numbers.reshape(len(rows), *self.design.layout.shape)
        known = {k: self._typed(c, numpy or arrays, plain) for k, c in self._own(numbers).items()}
        floats = [c for c in known.values() if isinstance(c, Tensor) and c.is_floating_point()]
        kind = floats[0].dtype if plain and floats else self.dtype
        return theta.numpy().copy() if numpy else theta.to(kind, copy=True), known.get("", known)

    def outcomes(self, x: Labelled) -> Labelled:
        """A result without any conditions that it repeats by name."""
        given = self.design.labelled.names if self.design.coding.by_name else None
        kept = [place for place, name in enumerate(x.names or ()) if name not in (given or ())]
        if not kept or len(kept) == len(x.names or ()):
            return x
        names = tuple((x.names or ())[place] for place in kept)
        if isinstance(x, Ragged):
            arrays = [a if a is None else a[..., kept] for a in x.arrays]
            return replace(Ragged.listing(arrays, names, x.words), units=x.units)
        return replace(x, values=x.values[..., kept], names=names)
