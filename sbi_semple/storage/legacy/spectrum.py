"""A series or a grid as waves, which are independent if it is stationary and Gaussian.

This is Whittle's likelihood. It suits hidden states and long memory, where the next value depends
on all of the past. The transform keeps volumes, so the waves' density is that of the values.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from sbi_semple.factorisations import place_of
from sbi_semple.storage.legacy.places import Places


@dataclass(frozen=True)
class Spectrum(Places):
    """A row for each wave of the Hartley transform.

    Attributes:
        mean: The values' mean `(P, 1, C)`, which is taken off first.
        gains: What evens out the waves' sizes, with a product of one.
    """

    mean: Tensor
    gains: Tensor

    def waves(self, values: Tensor) -> Tensor:
        grid = (values - self.mean).unflatten(0, self.columns.shape[:-1])
        waves = torch.fft.fftn(grid, dim=list(range(self.columns.ndim - 1)), norm="ortho")
        return (waves.real - waves.imag).reshape(values.shape) * self.gains

    def at(self, x: Tensor, places: Tensor) -> Tensor:
        return self.joined(places, self.waves(self.values(x))[places])

    @property
    def description(self) -> str:
        return f"each wave in the spectrum of {place_of(self.columns)}"
