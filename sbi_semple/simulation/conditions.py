"""Calling a simulator that takes each trial's conditions beside its parameters."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbi_semple.inputs import FLOAT32_RESOLUTION, Design, Labelled, Ragged, Sessions, token


def _same(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two sets of conditions are equal, or one is the other after float32."""
    return bool(((first == second) | (first == second.astype(np.float32))).all())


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

    def _echoes(self, rows: Tensor, names: list[str]) -> np.ndarray:
        """These conditions of some rows `(trials, names)`, as a result would hold them."""
        design, numbers = self.design, rows[:, -self.design.rows.shape[1] :]
        numbers = design.trials(int(numbers[0])) if isinstance(design, Sessions) else numbers
        own = self._own(numbers)
        columns = [own[name].reshape(len(numbers), -1)[:, 0] for name in names]
        return np.stack(
            [list(map(token, c)) if c.dtype.kind == "U" else c.astype(float) for c in columns], 1
        )

    def _in_order(self, x: Labelled, rows: Tensor, places: list[int]) -> Labelled:
        """A result whose columns at `places` repeat conditions, with its rows in their order."""
        given = self._echoes(rows, [(x.names or ())[place] for place in places])
        if isinstance(x, Ragged) or x.values.shape[-2:-1] != (len(given),):
            return x
        values = x.values.reshape(-1, *x.values.shape[-2:]).clone()
        wanted = np.lexsort(given.T)
        for own in values:
            echoed = own[:, places].numpy()
            order = np.lexsort(echoed.T)
            if _same(echoed, given) or not _same(echoed[order], given[wanted]):
                continue
            if not isinstance(self.design, Sessions):
                raise ValueError(
                    "The simulator returns its rows in another order than that of the conditions, "
                    "so they cannot be paired with their parameters. Keep the order."
                )
            own[wanted] = own[order]
        return x.holding(values.view_as(x.values))

    def outcomes(self, x: Labelled, rows: Tensor) -> Labelled:
        """The result for these rows, ordered by any conditions that it repeats and without them."""
        given = self.design.labelled.names if self.design.coding.by_name else None
        kept = [place for place, name in enumerate(x.names or ()) if name not in (given or ())]
        if not kept or len(kept) == len(x.names or ()):
            return x
        echoed = [k for k, name in enumerate(x.names or ()) if name in self.design.coding.kinds]
        x = self._in_order(x, rows, echoed) if echoed else x
        names = tuple((x.names or ())[place] for place in kept)
        if isinstance(x, Ragged):
            arrays = [a if a is None else a[..., kept] for a in x.arrays]
            return replace(Ragged.listing(arrays, names, x.words), units=x.units)
        return replace(x, values=x.values[..., kept], names=names)
