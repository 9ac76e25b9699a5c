"""What the factorisations that give a row for each place of a series or a grid have in common."""

from dataclasses import dataclass

import torch
from torch import Tensor

from sbi_semple.factorisations import Factorisation
from sbi_semple.summaries import soft_clip

# Robust spreads beyond which a value's part in a context grows only logarithmically.
CONTEXT_RANGE = 8.0


@dataclass(frozen=True)
class Places(Factorisation):
    """The channels at a place, then what is known there.

    Attributes:
        columns: Those of `x`, shape `(*grid, channels)`.
        live: The places at which anything varies. The others are only context.
        scaling: The centre and scale `(2, C)` of each channel.
        profile: What is known at each place whatever the data, shape `(P, ·)`.
    """

    columns: Tensor
    live: Tensor
    scaling: Tensor
    profile: Tensor

    def values(self, x: Tensor) -> Tensor:
        """Shape `(P, n, C)`."""
        return x[:, self.columns.flatten(0, -2)].transpose(0, 1)

    def scaled(self, values: Tensor) -> Tensor:
        """Those, as a context takes them."""
        scaled = ((values - self.scaling[0]) / self.scaling[1]).clamp_(-1e30, 1e30).float()
        return soft_clip(scaled.contiguous(), CONTEXT_RANGE)

    def joined(self, places: Tensor, values: Tensor, *context: Tensor) -> Tensor:
        """The rows `(places, n, ·)`, with the profile last."""
        profile = self.profile[places, None].expand(-1, values.shape[1], -1)
        return torch.cat([part.to(values) for part in (values, *context, profile)], 2)

    @property
    def items(self) -> int:
        return len(self.live)
