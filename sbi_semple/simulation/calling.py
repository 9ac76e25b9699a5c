"""How a simulator wants to be called, and finding that out without a silent mistake."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from sbi_semple.inputs import as_tensor, warn
from sbi_semple.simulation.streams import own_streams

Simulator = Callable[[Any], Any]


@dataclass(frozen=True)
class Convention:
    """The kind of array a simulator takes, and its shape.

    `mode` is `"batch"` for `(n, L)`, `"row"` for `(1, L)` or `"vector"` for `(L,)`.
    """

    mode: str
    numpy: bool

    def run(self, simulator: Simulator, theta: Tensor, seed: int) -> Tensor:
        """Simulate rows of `theta` with the random numbers of `seed`; one result a row."""

        def call(values: Tensor) -> Tensor:
            result = simulator(values.double().numpy() if self.numpy else values.clone())
            return as_tensor(result, "The simulator's output").clone()

        with own_streams(simulator, seed):
            if self.mode == "batch":
                return _with_rows(call(theta), len(theta))
            if self.mode == "row":
                return _stack([_with_rows(call(row), 1)[0] for row in theta.split(1)])
            return _stack([call(row) for row in theta])


class _ShapeError(ValueError):
    pass


def _with_rows(x: Tensor, num_rows: int) -> Tensor:
    if x.shape[:1] != (num_rows,):
        raise _ShapeError(
            f"The simulator turned {num_rows} parameter set(s) into shape {tuple(x.shape)}. Return "
            "one row per set, or pass batched=False if it takes one set at a time."
        )
    return x


def _stack(results: list[Tensor]) -> Tensor:
    """Stack single results, of which a lone NaN stands for a failed run of any shape."""
    shapes = {r.shape for r in results if r.numel() != 1 or r.isfinite().all()}
    if len(shapes) > 1:
        raise ValueError(
            f"The simulator returned different shapes: {sorted(map(tuple, shapes))}. Return one "
            "shape always, with NaN for a failed run."
        )
    shape = shapes.pop() if shapes else ()
    return torch.stack([r if r.shape == shape else r.reshape(()).expand(shape) for r in results])


class Probe:
    """Trial calls that reveal a simulator's convention. `spent` counts their parameter sets.

    A simulator written for one parameter set often accepts a batch by broadcasting, and then
    gives all rows the same noise or mixes them. So batches are used only once they have shown
    neither fault; calling one set at a time is slower, but always right.
    """

    def __init__(self, simulator: Simulator, theta: Tensor, budget: int) -> None:
        self.simulator, self.theta, self.budget = simulator, theta, budget
        self.spent = 0
        self.errors: list[Exception] = []

    def _try(self, convention: Convention, theta: Tensor, seed: int = 0) -> Tensor | None:
        if self.spent + len(theta) > self.budget:
            raise ValueError(
                "num_simulations is too small to find out how the simulator wants to be called. "
                "Raise it, or pass batched=True or batched=False."
            )
        self.spent += len(theta)
        try:
            return convention.run(self.simulator, theta, seed)
        except Exception as error:
            self.errors.append(error)
            return None

    def _first_working(self, mode: str, size: int = 1) -> tuple[Convention, Tensor] | None:
        for numpy in (False, True):
            convention = Convention(mode, numpy)
            if (x := self._try(convention, self.theta[:size])) is not None:
                return convention, x
        return None

    def _fail(self) -> Convention:
        error = self.errors[0] if len(self.errors) <= 2 else self.errors[-2]
        others = "; ".join(repr(other) for other in self.errors if other is not error)
        error.add_note(f"The simulator failed on every trial call. The other calls gave: {others}")
        raise error

    def convention(self, batched: bool | None) -> Convention:
        """The convention to use; `batched` is what the user said, if anything."""
        if batched is not None:
            found = self._first_working("batch", 2) if batched else self._first_working("vector")
            return found[0] if found else self._fail()

        # Two sizes, neither that of θ, so that no other axis can pass for the batch.
        sizes = [n for n in (3, 4, 5) if n != self.theta.shape[1]]
        same, more = (self.theta[:1].repeat(size, 1) for size in sizes[:2])
        for numpy in (False, True):
            if (first := self._try(batch := Convention("batch", numpy), same)) is not None:
                break
        second = None if first is None else self._try(batch, more, seed=1)
        if first is None or second is None or first.shape[1:] != second.shape[1:]:
            found = self._first_working("vector") or self._first_working("row")
            return found[0] if found else self._fail()
        if not _shares_noise(first, second) and not self._mixes_rows(batch, same, first):
            return batch
        vector = self._first_working("vector")
        if vector is not None and vector[1][0].numel() == first[0].numel():
            return vector[0]
        warn(
            "Could not confirm that the simulator treats the rows of a batch independently, so it "
            "gets one row at a time. If it does, pass batched=True for speed."
        )
        return Convention("row", batch.numpy)

    def _mixes_rows(self, batch: Convention, same: Tensor, first: Tensor) -> bool:
        """Whether, with the same random numbers, a row's result changes with its neighbours."""
        later_changed = self.theta[: len(same)]
        # Earlier rows move only a little, so that they still use up the same random numbers.
        earlier_changed = torch.lerp(same, later_changed.flip(0), 0.02)
        for theta, row in ((later_changed, 0), (earlier_changed, -1)):
            x = self._try(batch, theta)
            if x is None or x.shape != first.shape:
                return True
            if not torch.allclose(x[row], first[row], rtol=1e-4, equal_nan=True):
                # A simulator whose noise no seed reaches cannot be tested in this way.
                again = self._try(batch, same)
                return again is None or torch.allclose(again, first, equal_nan=True)
        return False


def _shares_noise(first: Tensor, second: Tensor) -> bool:
    """Whether results for equal parameters are equal within a batch, yet differ between seeds."""
    first, second = (x.reshape(len(x), -1).nan_to_num() for x in (first, second))
    alike = (first == first[0]).all(0) & (second == second[0]).all(0)
    whole = (first[0] == first[0].round()) & (second[0] == second[0].round())
    # Counts can be equal by chance, so they are suspect only when all of them are.
    return bool((alike & ~whole & (first[0] != second[0])).any() or (alike & whole).all())
