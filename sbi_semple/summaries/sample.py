"""Features of an unordered sample: its quantiles, and how its items' features go together."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.special import ndtr

from sbi_semple.kernels import as_array
from sbi_semple.summaries.pooling import (
    MAX_CHANNELS,
    PILOT_POSITIONS,
    Channels,
    Groups,
    channel_moments,
    fit_pilot,
    pooled_features,
)

NUM_QUANTILES = 15
# Waves in the ranks, in groups from coarse to fine.
WAVE_GROUPS = (4, 6, 10)
CONTEXT_WAVES = 4


def _waves(scores: Tensor, count: int) -> Iterator[Tensor]:
    """Cosines of the ranks behind `scores`, which are orthogonal under their marginal."""
    first = torch.sigmoid(1.7 * scores).mul_(math.pi).cos_()
    before, wave = torch.ones_like(first), first
    for _ in range(count):
        yield wave
        before, wave = wave, torch.addcmul(-before, first, wave, value=2)


def _context(values: Tensor, scores: Tensor, channel: int) -> tuple[Tensor, list[int]]:
    """Functions of the channels before this one, and the sizes of their groups."""
    earlier, ranked = values[:, :channel], scores[:, :channel]
    curves = torch.cat([earlier**2 / 2, earlier**3 / 6, ranked, *_waves(ranked, CONTEXT_WAVES)], 1)
    groups = [torch.ones_like(values[:, :1]), earlier, curves]
    groups += [ranked[:, :1] * ranked[:, 1:2]] * (channel > 1)
    return torch.cat(groups, 1), [group.shape[1] for group in groups]


@dataclass(frozen=True)
class SampleFeatures:
    """Maps samples `(n, items, features)` to features that ignore the items' order."""

    channels: Channels
    pilots: tuple[Tensor, ...]

    name = "sample"

    @classmethod
    def fit(
        cls, x: Tensor, broad: Tensor, theta: Tensor, most: int = MAX_CHANNELS
    ) -> "SampleFeatures":
        """Adapt to simulations `x` from near the posterior."""
        channels = Channels.fit(x, most)
        values = channels.leading(channels.scaled(x[: math.ceil(PILOT_POSITIONS / x.shape[1])]))
        scores = channels.scores(values)
        later = range(1, values.shape[1])
        pilots = [fit_pilot(values[:, c], _context(values, scores, c)[0]) for c in later]
        return cls(channels, tuple(pilots))

    def __call__(self, x: Tensor) -> Groups:
        everything = self.channels.scaled(x)
        values = self.channels.leading(everything)
        scores = self.channels.scores(values)
        # Quantiles are linear in a location and a scale, however wide the prior.
        places = (ndtr(torch.linspace(-2.4, 2.4, NUM_QUANTILES)) * x.shape[1]).long().tolist()
        ordered = torch.from_numpy(np.sort(as_array(values))[..., [0, *places, -1]]).to(values)
        waves = torch.stack([wave.mean(2) for wave in _waves(scores, sum(WAVE_GROUPS))], 1)
        groups = [
            *channel_moments(everything),
            torch.cat([scores.pow(power).mean(2) for power in (1, 2, 3)], 1),
            *(part.flatten(1) for part in waves.split(WAVE_GROUPS, 1)),
            ordered[..., 1:-1].flatten(1),
            ordered[..., [0, -1]].flatten(1),
            ordered[..., ::2].diff().add(1e-3).log().flatten(1),
        ]
        for c, pilot in enumerate(self.pilots, 1):
            groups += pooled_features(values[:, c], *_context(values, scores, c), pilot)
        return groups
