"""Features of a series: how each value follows from its past, its spectrum, and its positions."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from sbi_semple.gllim import in_blocks
from sbi_semple.kernels import as_array, chance
from sbi_semple.summaries.context import (
    CHANNEL_ROWS,
    FIRST_CHANNEL_ROW,
    NUM_TRENDS,
    NUM_UNITS,
    UNIT_INPUTS,
    UNIT_SOURCES,
    context_sizes,
    fill_context,
)
from sbi_semple.summaries.pooling import (
    MAX_CHANNELS,
    PILOT_POSITIONS,
    VALUE_RANGE,
    Channels,
    Groups,
    channel_moments,
    fit_pilot,
    pooled_features,
)
from sbi_semple.summaries.ranks import soft_clip

NUM_BANDS = 20
NUM_SMOOTH = 12
NUM_POSITIONS = 12


def _lagged(values: Tensor) -> Tensor:
    return pad(values[..., :-1], (1, 0))


@lru_cache(maxsize=4)
def _cosines(count: int, length: int) -> Tensor:
    return (
        (math.pi * torch.arange(1, count + 1)[:, None] * (torch.arange(length) + 0.5) / length)
        .cos()
        .float()
    )


def log_spectrum(values: Tensor) -> Tensor:
    """Log power in bands that widen with the frequency, which a change of scale only shifts."""
    power = torch.view_as_real(torch.fft.rfft(values)[..., 1:]).square().sum(-1)
    size = power.shape[-1]
    band = (torch.arange(size, device=values.device) / size).sqrt().mul(NUM_BANDS).long()
    band = band.unique(return_inverse=True)[1]
    total = power.new_zeros(*power.shape[:2], int(band[-1]) + 1).index_add_(2, band, power)
    return total.add_(1e-8 * size).log_().flatten(1)


@dataclass(frozen=True)
class Profile:
    """Position by position, `(C, T)`: the mean, the regression on the value before, and its error.

    They reveal a trend, a season or an irregular grid.
    """

    mean: Tensor
    carry: Tensor
    error: Tensor

    @classmethod
    def fit(cls, values: Tensor) -> "Profile":
        mean = values.mean(0)
        now, before = values - mean, _lagged(values - mean)
        carry = (now * before).mean(0) / before.square().mean(0).add(1e-6)
        error = (now - carry * before).abs().mean(0) * math.sqrt(math.pi / 2)
        return cls(mean, carry, error.maximum(0.02 * error.mean(1, keepdim=True)).add(1e-6))

    def steps(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The deviations from the mean, and what is new in each."""
        deviations = values - self.mean
        news = (deviations - self.carry * _lagged(deviations)) / self.error
        return deviations, soft_clip(news, VALUE_RANGE)

    @cached_property
    def covariates(self) -> Tensor:
        """Shape `(C, 3, T)`, in units of what would matter."""
        parts = torch.stack([self.mean, 2 * self.carry, 2 * self.error.log()], 1)
        return (parts - parts.median(2, keepdim=True).values).clamp(-4, 4)


@dataclass(frozen=True)
class SeriesFeatures:
    """Maps series `(n, time, channels)` to features. The first groups are linear in the values.

    Attributes:
        sources: The rows of the context that each random unit reads.
        units: Their weights and biases.
        pilots: For each channel, the pilot regression of its news.
        patterns: Directions in all channels' values along which simulations differ.
        positions: The single values that say most about `θ`.
    """

    channels: Channels
    profile: Profile
    sources: Tensor
    units: Tensor
    pilots: tuple[Tensor, ...]
    patterns: Tensor
    positions: Tensor

    name = "series"

    @classmethod
    def fit(
        cls, x: Tensor, broad: Tensor, theta: Tensor, most: int = MAX_CHANNELS
    ) -> "SeriesFeatures":
        """Adapt to simulations `x` from near the posterior, and `broad` ones made at `theta`."""
        channels = Channels.fit(x, most)
        values = channels.leading(in_blocks(channels.scaled, x, x[0].numel()))
        profile, some = Profile.fit(values), values[: math.ceil(PILOT_POSITIONS / x.shape[1])]
        starts = FIRST_CHANNEL_ROW + CHANNEL_ROWS * torch.arange(values.shape[1])[:, None]
        rows = (starts + torch.tensor(UNIT_SOURCES)).flatten()
        sources = rows[chance.randint(len(rows), (NUM_UNITS, UNIT_INPUTS))]
        units = chance.randn(NUM_UNITS, UNIT_INPUTS + 1).float()
        # A signal stands out from the noise only where θ varies widely.
        spread = in_blocks(channels.scaled, broad, x[0].numel()).flatten(1)
        spread -= spread.mean(0)
        scale = spread.norm(dim=0).clamp_min(1e-3)
        spread /= scale
        strength = (theta.float().T @ spread).square().sum(0)
        positions = strength.topk(min(NUM_POSITIONS, len(scale))).indices
        spread /= spread.norm(dim=1, keepdim=True).clamp_min(1e-9)
        rank = min(8 + 2 * theta.shape[1], *spread.shape)
        patterns = chance.leading_axes(spread, rank, 1)[1] * (scale.median() / scale)[:, None]
        draft = cls(channels, profile, sources, units, (), patterns, positions)
        news, context = draft.context(some)
        sizes = [sum(draft.sizes(c)) for c in range(news.shape[1])]
        pilots = [fit_pilot(news[:, c], context[:, :size]) for c, size in enumerate(sizes)]
        return replace(draft, pilots=tuple(pilots))

    def sizes(self, channel: int) -> list[int]:
        """The groups of a channel's context, which holds the present of the channels before it."""
        sizes = context_sizes(count := len(self.channels.ranks))
        return sizes[: len(sizes) - (count - 1 - channel)]

    def context(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The news `(n, C, T)` in the leading channels, and its context `(n, B, T)`."""
        count, channels, length = values.shape
        views = torch.stack([values, self.channels.scores(values), *self.profile.steps(values)], 2)
        context = np.zeros((count, sum(context_sizes(channels)), length), np.float32)
        parts = (self.profile.covariates, _cosines(NUM_TRENDS, length), self.sources, self.units)
        fill_context(as_array(views), *map(as_array, parts), context)
        return views[:, :, 3], torch.from_numpy(context).to(values)

    def __call__(self, x: Tensor) -> Groups:
        everything = self.channels.scaled(x)
        values, flat = self.channels.leading(everything), everything.flatten(1)
        news, context = self.context(values)
        smooth = news @ _cosines(min(NUM_SMOOTH, x.shape[1]), x.shape[1]).to(news).T
        groups = [flat @ self.patterns, flat[:, self.positions], smooth.flatten(1)]
        groups += [*channel_moments(everything), log_spectrum(values)]
        groups.append(torch.cat([values.amin(2), values.amax(2)], 1))
        if self.channels.axes is not None:
            groups.append((everything * _lagged(everything)).mean(2))
        for c, pilot in enumerate(self.pilots):
            groups += pooled_features(news[:, c], context, self.sizes(c), pilot)
        return groups
