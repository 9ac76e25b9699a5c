"""From rows of values to what a network reads at each step, and what it has to predict.

A value `v` is warped to a level `w`. Its news is what a regression on the level before leaves:

    news = (w − mean − carry · (last w − last mean)) / error

The three coefficients belong to its place. So the network starts from a fair forecast, in units
near one, whatever the trend and persistence of the data.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from sbi_semple.inputs import robust_location_scale
from sbi_semple.kernels import chance
from sbi_semple.likelihood.coverage import subsample
from sbi_semple.likelihood.factors import BLOCK_PAIRS
from sbi_semple.likelihood.families import Levels
from sbi_semple.likelihood.lattice import neighbours, offsets
from sbi_semple.likelihood.network.passes import NUM_TARGETS
from sbi_semple.summaries import MAX_RANKED, Warp, lattice_steps, soft_clip

# The earlier places that a step is told: on a line, and on a grid. A state holds the rest.
NUM_NEIGHBOURS = (2, 6)
# A channel with more values than this is a number, and no label.
MAX_LABELS = 8
# News beyond this many errors grows only logarithmically, so that no value takes over a gradient.
NEWS_RANGE = 6.0
# A variance acts through its logarithm. This keeps that of a single small square from being noise.
SIZE_FLOOR = 0.3
# So few simulations know a place's error only to a fifth.
MIN_PLACE_ROWS = 16
# The values that choose a warp. They know its gain to some 0.02 nats.
WARPED_VALUES = 2_000
# Simulations whose news has changed in size by less than this factor keep an encoding.
MAX_DRIFT = 2.0


def _before(values: Tensor) -> Tensor:
    return pad(values, (1, -1))


def _shrunk(estimates: Tensor, variances: Tensor) -> Tensor:
    """Each place's estimate `(C, P)`, as near to its channel's as their scatter allows."""
    centre = estimates.median(1, keepdim=True).values
    excess = ((estimates - centre).square() - variances).clamp_min(0)
    signal = excess.mean(1, keepdim=True).sub(variances.mean(1, keepdim=True) / 2).clamp_min(0)
    return centre + (estimates - centre) * signal / (signal + variances + 1e-30)


def _warp(values: Tensor, before: Tensor, theta: Tensor, bends: Tensor) -> Warp:
    """The one under which values `(n, C)` best suit a regression on `θ` and those `before`."""
    shares = 2 * before.argsort(0).argsort(0).to(theta) / len(before) - 1
    design = torch.cat([theta, *(shares**power for power in range(1, 6))], 1)
    design = design[:, : max(1, len(values) // 10)]
    return Warp.logarithmic(values, torch.linalg.qr(design - design.mean(0))[0], bends)


@dataclass(frozen=True)
class Encoding:
    """For rows that hold `(*places, channels)`, then any length, then the conditions.

    Attributes:
        given: How many channels, the last ones, are known at each step and not modelled.
        ordered: Whether a value may depend on those before it.
        varies: Whether there is a length, beyond which the values mean nothing.
        levels: Each channel's labels or point masses, if it has any.
        spacing: Of each channel's counts, or zero.
        forecast: The mean, carry and log error `(3, C, P)` of the levels.
        live: A mask `(C, P)` of the values that vary. The others are only context.
        conditions: The centre and scale `(2, ·)` of those.
    """

    shape: tuple[int, ...]
    given: int
    ordered: bool
    varies: bool
    levels: tuple[Levels | None, ...]
    spacing: Tensor
    warp: Warp
    forecast: Tensor
    live: Tensor
    conditions: Tensor

    @classmethod
    def fit(
        cls,
        theta: Tensor,
        table: Tensor,
        shape: tuple[int, ...],
        given: int = 0,
        ordered: bool = True,
        varies: bool = False,
    ) -> "Encoding":
        """From simulations, with their standardised parameters."""
        none = table[:0]
        draft = cls(shape, given, ordered, varies, (), none, Warp.plain(table[:2]), *[none] * 3)
        values, present, known = draft._split(table)
        some = subsample(present.nonzero(), MAX_RANKED).T
        sample, few = values[:, *some].T, some[:, :WARPED_VALUES]
        levels = [Levels.find(sample, c, [], MAX_LABELS) for c in range(shape[-1])]
        dense = torch.tensor([each is None or each.continuous for each in levels]).to(present)
        spacing = lattice_steps(sample) * dense
        spread = sample[:WARPED_VALUES] + spacing * (chance.rand_like(sample[:WARPED_VALUES]) - 0.5)
        before = values[:, few[0], (few[1] - 1).clamp_min(0)].T * (ordered & (few[1] > 0))[:, None]
        draft = replace(
            draft,
            levels=tuple(levels),
            spacing=spacing,
            warp=_warp(spread, before, theta[few[0]], dense),
            live=(values != values[:, :1]).any(1) | (varies or not ordered),
            conditions=torch.stack(robust_location_scale(known)) if known.numel() else known[:2],
        )
        return replace(draft, forecast=draft._forecast(values, present).float())  # noqa: SLF001

    def _forecast(self, values: Tensor, present: Tensor) -> Tensor:
        w, counts = self._warped(values)[0], present.sum(0).clamp_min(1)

        def average(values: Tensor) -> Tensor:
            return (values * present).sum(1) / counts

        if not self.ordered:
            return torch.zeros(3, *self.live.shape).to(w)
        now = w - (mean := _shrunk(average(w), 1 / counts.expand_as(w[:, 0])))[:, None]
        last = average(_before(now).square()) + 1e-6
        carry = average(now * _before(now)) / last
        error = average((now - carry[:, None] * _before(now)).square()) + 1e-6
        carry = _shrunk(carry, (error / last).clamp(max=1) / counts)
        error = average((now - carry[:, None] * _before(now)).square()) + 1e-6
        # A place that is fixed, or that few simulations reach, has the usual error.
        sure = self.live & (counts > MIN_PLACE_ROWS)
        usual = error.masked_fill(~sure, math.nan).nanmedian(1, keepdim=True).values.nan_to_num(1.0)
        log_error = torch.where(sure, error, usual).log() / 2
        return torch.stack([mean, carry, _shrunk(log_error, 1 / counts.expand_as(error))])

    @property
    def num_steps(self) -> int:
        return math.prod(self.shape[:-1])

    @property
    def num_modelled(self) -> int:
        return self.shape[-1] - self.given

    def _split(self, table: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The values `(C, n, P)`, a mask `(n, P)` of the steps that exist, and the rest."""
        values, rest = table.tensor_split([math.prod(self.shape)], 1)
        values = values.unflatten(1, (-1, self.shape[-1])).permute(2, 0, 1).contiguous()
        length = rest[:, :1] if self.varies else table.new_full((len(table), 1), self.num_steps)
        return values, torch.arange(self.num_steps).to(table) < length, rest

    def _warped(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The levels and the logarithm of their slope."""
        w, log_slope = self.warp(values.flatten(1).T)
        return w.T.float().view(values.shape), log_slope.T.float().reshape(values.shape)

    def _news(self, w: Tensor, last: Tensor) -> Tensor:
        mean, carry, log_error = self.forecast[:, :, None]
        return (w - mean - carry * _before(last - mean)) * (-log_error).exp()

    def suits(self, table: Tensor) -> bool:
        """Whether these simulations are still about the size, and of the kind, that it expects."""
        values, present, _ = self._split(table)
        w, used = self._warped(values)[0], present & self.live[:, None]
        sizes = [
            own[mask].square().mean().log().abs() / 2
            for own, mask, each in zip(self._news(w, w), used, self.levels, strict=True)
            if mask.any() and (each is None or each.continuous)
        ]
        labelled = all(
            torch.isin(own[present], each.atoms).all()
            for own, each in zip(values, self.levels, strict=True)
            if each is not None and not each.continuous
        )
        moves = ((values != values[:, :1]).any(1) & ~self.live).any()
        return labelled and not moves and all(size < math.log(MAX_DRIFT) for size in sizes)

    @cached_property
    def neighbours(self) -> Tensor:
        """For each step: itself, then the earlier places that it is told."""
        grid, own = self.shape[:-1], torch.arange(self.num_steps)[:, None]
        if not self.ordered:
            return own
        return torch.cat(
            [own, neighbours(grid, offsets(len(grid), NUM_NEIGHBOURS[len(grid) - 1]))], 1
        )

    @cached_property
    def profile(self) -> Tensor:
        """What is known at each step whatever the data: its place, and its forecast."""
        if not self.ordered:
            return torch.zeros(self.num_steps, 0, dtype=torch.float32)
        axes = [torch.linspace(-1, 1, size, dtype=torch.float32) for size in self.shape[:-1]]
        where = torch.cartesian_prod(*axes).view(self.num_steps, -1)
        mean, _, log_error = self.forecast[:, : self.num_modelled].cpu()
        known = [math.sqrt(3) * where, where == -1, (where == 1)[:, 1:], mean.T]
        return torch.cat([*known, (log_error - log_error.mean(1, keepdim=True)).T], 1).float()

    @cached_property
    def features(self) -> list[tuple[int, int]]:
        """For each channel, how many of its features tell its value, and how many there are."""
        counts = [0 if each is None or each.continuous else len(each) for each in self.levels]
        sizes = [max(1, count - 1) if count <= MAX_LABELS else 1 for count in counts]
        return [
            (size, size + 2 * (self.ordered and not count))
            for size, count in zip(sizes, counts, strict=True)
        ]

    @property
    def num_known(self) -> int:
        """The features of each step that follow from the length and the conditions."""
        return self.conditions.shape[1] + 2 * self.varies

    @property
    def width(self) -> int:
        """A step's features, what else is known there, and what is to be predicted."""
        return (
            sum(size for _, size in self.features)
            + self.num_known
            + NUM_TARGETS * self.num_modelled
        )

    def __call__(self, table: Tensor) -> Tensor:
        """Each row's steps, an empty one, their number, and a term that no weight changes."""
        out = table.new_empty(
            len(table), (self.num_steps + 1) * self.width + 2, dtype=torch.float32
        )
        size = max(1, BLOCK_PAIRS // math.prod(self.shape))
        for rows, own in zip(table.split(size), out.split(size), strict=True):
            self._fill(rows, own.zero_())
            own.nan_to_num_(0.0, 1e30, -1e30)
        return out

    def _targets(self, values: Tensor, w: Tensor, log_slope: Tensor) -> tuple[Tensor, ...]:
        """The news, its cells' middles and variances, and what makes their density the values'."""
        news = soft_clip(y := self._news(w, w), NEWS_RANGE)
        log_slope = log_slope - self.forecast[2, :, None] - (y.abs() - NEWS_RANGE).relu().log1p()
        if not self.spacing.any():
            return news, news, torch.zeros_like(y), log_slope
        half = self.spacing[:, None, None] / 2
        low, high = (
            soft_clip(self._news(self._warped(end)[0], w), NEWS_RANGE)
            for end in (values - half, values + half)
        )
        log_width = torch.where(half > 0, (high - low).abs().clamp_min(1e-30).log(), log_slope)
        return news, (low + high) / 2, (high - low).square() / 12, log_width

    def _fill(self, table: Tensor, out: Tensor) -> None:
        values, present, rest = self._split(table)
        w, log_slope = self._warped(values)
        news, y, cell, log_slope = self._targets(values, w, log_slope)
        columns, targets = list[Tensor](), list[Tensor]()
        for c, (each, (own, size)) in enumerate(zip(self.levels, self.features, strict=True)):
            label = torch.zeros_like(w[c])
            if each is not None:
                label = each.labels(values.flatten(1).T).view_as(label).to(w)
            columns += [w[c], *(label == k for k in range(1, own))]
            columns += [news[c], (news[c].square() + SIZE_FLOOR).log()] if size > own else []
            if c < self.num_modelled:
                used = present & self.live[c]
                targets += [y[c], cell[c], label.masked_fill_(~used, -1)]
                dense = used & (label == (0 if each is None else len(each.atoms)))
                out[:, -1] += (log_slope[c] * dense).sum(1)
        columns += soft_clip((rest - self.conditions[0]) / self.conditions[1], NEWS_RANGE).T[
            ..., None
        ]
        if self.varies:
            left = (rest[:, :1] - torch.arange(self.num_steps).to(rest)).clamp_min(1)
            columns += [left.log() - math.log(self.num_steps) + 1, 3 * left / left[:, :1] - 1.5]
        steps = out[:, :-2].unflatten(1, (-1, self.width))[:, :-1]
        for k, column in enumerate([*columns, *targets]):
            steps[..., k] = column
        out[:, -2] = present.sum(1)
