"""A curve or an image as a whole, whose values scatter around a level that follows `θ`."""

from dataclasses import dataclass

from torch import Tensor

from sbi_semple.factorisations.base import Factorisation, place_of


@dataclass(frozen=True)
class Signal(Factorisation):
    """One row a simulation, with the columns `(*grid, channels)` in that order."""

    columns: Tensor

    def at(self, x: Tensor, places: Tensor) -> Tensor:
        return x[None, :, self.columns.flatten()]

    @property
    def description(self) -> str:
        kind = "a curve" if self.columns.ndim == 2 else "an image"
        return f"the noise around {kind} in {place_of(self.columns)}"

    @property
    def cost(self) -> int:
        return self.columns.numel()
