"""A series or a grid as waves, which are independent if it is stationary and Gaussian.

This is Whittle's likelihood. It suits hidden states and long memory, where the next value depends
on all of the past. The transform keeps volumes, so the waves' density is that of the values.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from sbi_semple.methods.readings.places import Places
from sbi_semple.methods.readings.reading import place_of


@dataclass(frozen=True)
class Spectrum(Places):
    """A row for each wave of the Hartley transform.

    Attributes:
        mean: The values' mean `(P, 1, C)`, which is taken off first.
        gains: What evens out the waves' sizes, with a product of one.
    """

    mean: Tensor
    gains: Tensor

    @classmethod
    def fit(cls, x: Tensor, columns: Tensor, num_conditions: int) -> "Spectrum":
        """From flat simulations."""
        known, _, _, scaling = cls.bare(x, columns, num_conditions)
        every, one = torch.arange(columns[..., 0].numel(), device=x.device), x.new_ones(())
        draft = cls(known, columns, every, scaling, one, 0 * one, one)
        values = draft.values(x)
        mean = scaling[0] + scaling[1] * draft.scaled(values).mean(1, keepdim=True)
        sizes = replace(draft, mean=mean).waves(values).abs().add(1e-9 * scaling[1]).log()
        sizes = sizes.mean(1, keepdim=True) - sizes.mean((0, 1))
        axes = (2 * math.pi * torch.fft.fftfreq(n).to(x) for n in columns.shape[:-1])
        k = torch.cartesian_prod(*axes).view(len(every), -1)
        bend = (1 - k.cos()).sum(1, keepdim=True)
        # The constant wave counts as half as fast as the slowest other one.
        profile = [sizes[:, 0], (bend + bend[bend > 0].min() / 4).log(), k.cos(), (bend == 0).to(k)]
        if k.shape[1] > 1:  # Its direction too.
            skews = torch.stack([k.cos().diff()[:, 0], k.sin().prod(1)], 1)
            profile += [skews[:, 1:], skews / bend.clamp_min(1e-9)]
        return replace(draft, profile=torch.cat(profile, 1), mean=mean, gains=(-sizes).exp())

    def waves(self, values: Tensor) -> Tensor:
        grid = (values - self.mean).unflatten(0, self.columns.shape[:-1])
        waves = torch.fft.fftn(grid, dim=list(range(self.columns.ndim - 1)), norm="ortho")
        return (waves.real - waves.imag).reshape(values.shape) * self.gains

    def at(self, x: Tensor, places: Tensor) -> Tensor:
        return self.joined(places, self.waves(self.values(x))[places])

    @property
    def description(self) -> str:
        return f"each wave in the spectrum of {place_of(self.columns)}"

    @property
    def places(self) -> None:
        return None

    @property
    def num_context(self) -> int:
        return self.profile.shape[1]
