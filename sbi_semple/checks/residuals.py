"""How far each value lies from what the other values of its simulation lead one to expect.

    tⱼ = (zⱼ − mean(z₋ⱼ)) / spread(z₋ⱼ)

Mean and spread are small regressions that are learned from simulations. They use neither the
parameters nor the surrogate, so a posterior that errors have pulled aside does not hide them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from sbi_semple.inputs import robust_location_scale
from sbi_semple.kernels import chance
from sbi_semple.likelihood import subsample
from sbi_semple.likelihood.lattice import neighbours, offsets
from sbi_semple.summaries import MAX_RANKED, lattice_steps

# A value is warped by asinh(x / knee). These knees, in units of the median size, make that a line,
# something like a root, and a logarithm. A bend must gain these nats a value.
KNEES, MIN_GAIN = (1e4, 1.0, 0.03), 0.02
# The common patterns among values: at most so many, and one for so many simulations.
MAX_PATTERNS, ROWS_PER_PATTERN = 24, 8
# The places on each side that tell a value's mean, and those that tell its spread.
NUM_NEAR, NUM_AROUND = 4, 6
# As a hint about other values, a level counts up to this many SDs, and a residual up to this many
# of its row's mean sizes.
LEVEL_RANGE, SIZE_RANGE = 6.0, 4.0
# A value this many spreads off, and at least this share as far as the worst, gives no hints.
DOUBTED, SHARE_OF_WORST = 2.5, 0.5
# Each pass can set aside errors half as large as the last.
MAX_PASSES = 6
# So many values know the dozen weights of a regression to a hundredth.
REGRESSED_VALUES = 10_000
# A condition with more values is a number. Beyond the second count, products would be too many.
MAX_CONDITION_LEVELS, MAX_CROSSED = 12, 6


def _ridge(features: Tensor, targets: Tensor, penalty: float = 1e-3) -> Tensor:
    features = features.double()
    gram = features.T @ features + penalty * torch.eye(features.shape[1]).to(features)
    return torch.linalg.solve(gram, features.T @ targets.double()).to(targets)


def condition_basis(known: Tensor) -> Tensor:
    """A constant, each condition's levels or powers, and the products of a few conditions."""
    centre, scale = robust_location_scale(known)
    z, terms = ((known - centre) / scale).clamp(-3, 3), [known.new_ones(len(known), 1)]
    for column in z.T[..., None]:
        levels = column.unique()
        few = len(levels) <= MAX_CONDITION_LEVELS
        terms.append(column == levels if few else (column / 2) ** torch.arange(1, 4).to(z))
    i, j = torch.triu_indices(count := min(z.shape[1], MAX_CROSSED), count, 1)
    return torch.cat([*terms, z[:, i] * z[:, j]], 1).float()


@dataclass(frozen=True)
class Marginals:
    """Each flat column's warp, and its mean and log spread as functions of the conditions."""

    knee: Tensor
    centre: Tensor
    scale: Tensor
    weights: Tensor

    @classmethod
    def fit(cls, x: Tensor, basis: Tensor, knee: Tensor) -> "Marginals":
        y = (x / knee).asinh()
        centre = y.nanmedian(0).values.nan_to_num()
        scale = (y - centre).abs().nanmean(0).nan_to_num()
        scale = scale.where(scale > 0, 1e-6 * centre.abs() + 1e-12)
        z = ((y - centre) / scale).float().clamp(-2 * LEVEL_RANGE, 2 * LEVEL_RANGE)
        mean = _ridge(basis, z.nan_to_num(), 1.0)
        sizes = ((z - basis @ mean).abs() + 0.1).log().nan_to_num()
        # The logarithm of a normal value's size lies about 0.4 below that of its SD.
        return cls(knee, centre, scale, torch.stack([mean, _ridge(basis, sizes + 0.4, 3.0)]))

    def __call__(self, x: Tensor, basis: Tensor) -> tuple[Tensor, Tensor]:
        """The levels `z`, and their slopes in `x`."""
        mean, log_spread = basis @ self.weights
        z = (((x / self.knee).asinh() - self.centre) / self.scale).clamp(-1e15, 1e15).float()
        slope = (1 / (x.hypot(self.knee) * self.scale)).float()
        return (z - mean) * (unit := (-log_spread).exp()), slope * unit


class Patterns(NamedTuple):
    """Probabilistic PCA, whose precision is proportional to `I − loadings · loadingsᵀ`."""

    loadings: Tensor

    @classmethod
    def fit(cls, z: Tensor) -> "Patterns":
        z, (count, width) = z.nan_to_num().clamp(-LEVEL_RANGE, LEVEL_RANGE), z.shape
        rank = min(MAX_PATTERNS, width - 1, count // ROWS_PER_PATTERN)
        axes = chance.randn(width, min(width, 2 * rank + 1)).to(z)
        axes = torch.linalg.qr(z.T @ torch.linalg.qr(z @ axes).Q).Q.double()
        values, turn = torch.linalg.eigh((part := z.double() @ axes).T @ part / count)
        values, axes = values.flip(0)[:rank], axes @ turn.flip(1)[:, :rank]
        rest = (z.double().square().sum() / count - values.sum()) / (width - rank)
        # Marchenko and Pastur: noise alone gives eigenvalues up to this multiple of its variance.
        noise = rest.clamp_min(1e-4) * (1 + math.sqrt((width - rank) / count)) ** 2
        return cls((axes * (1 - noise / values.maximum(noise)).sqrt()).float())

    def predict(self, z: Tensor) -> Tensor:
        """Each column's mean, given the others."""
        own = self.loadings.square().sum(1)
        return (z @ self.loadings @ self.loadings.T - own * z) / (1 - own).clamp_min(1e-6)


def _knees(x: Tensor, basis: Tensor, channels: int) -> tuple[Tensor, Tensor]:
    """For each flat column, the knee under which the others predict it best, and its spacing."""
    pooled = x.reshape(-1, channels)
    pooled = pooled[chance.randperm(len(pooled), device=x.device)[:MAX_RANKED]]
    pooled = pooled.where(pooled.isfinite(), pooled.nanmedian(0).values.nan_to_num())
    size = pooled.abs().masked_fill(pooled == 0, math.nan).nanmedian(0).values.nan_to_num(1.0)
    # A logarithm would take zeros far from all other values.
    least = (steps := lattice_steps(pooled)).maximum(size * (pooled == 0).double().mean(0))
    knees = torch.stack([(size * each).maximum(least) for each in KNEES])
    scores = list[Tensor]()
    for knee in knees.repeat(1, x.shape[1] // channels):
        z, slope = Marginals.fit(x, basis, knee)(x, basis)
        errors = z - Patterns.fit(z).predict(z.nan_to_num().clamp(-LEVEL_RANGE, LEVEL_RANGE))
        score = slope.log().nanmean(0) - (errors.square().nanmean(0) + 1e-6).log() / 2
        scores.append(score.view(-1, channels).nanmean(0) - MIN_GAIN * bool(scores))
    best = knees.gather(0, torch.stack(scores).nan_to_num().argmax(0, keepdim=True))[0]
    return best.repeat(x.shape[1] // channels), steps.repeat(x.shape[1] // channels)


@dataclass(frozen=True)
class Residuals:
    """For flat rows that hold `(*grid, channels)`, with NaN where there is no value.

    Attributes:
        steps: The spacing of each column's counts, or zero.
        mean, spread: Each channel's weights `(C, F)` for the hints at a place.
        unit: The usual size of each place's residual, `(P, C)`.
    """

    shape: tuple[int, ...]
    marginals: Marginals
    patterns: Patterns
    steps: Tensor
    mean: Tensor
    unit: Tensor
    spread: Tensor

    @classmethod
    def fit(cls, x: Tensor, basis: Tensor, shape: tuple[int, ...], alike: bool) -> "Residuals":
        """From simulations and their `condition_basis`. Places that are `alike` share a warp."""
        knee, steps = _knees(x, basis, shape[-1] if alike else x.shape[1])
        z = (marginals := Marginals.fit(x, basis, knee))(x, basis)[0]
        # Patterns fit their own rows too well, so other rows show how far they can be trusted.
        patterns = Patterns.fit(z[: len(z) // 2])
        model = cls(shape, marginals, patterns, steps, *[z[:0]] * 3)
        z = z[len(z) // 2 :].unflatten(1, (-1, shape[-1]))
        seen, level = z.isfinite(), z.nan_to_num().clamp(-LEVEL_RANGE, LEVEL_RANGE)
        hints = model._level_hints(level, seen)
        weights = 1 / ((level - hints[..., 0]).abs().mean((1, 2), keepdim=True) + 1e-3)
        mean = _each_channel(_ridge, hints * weights[..., None], level * weights, seen)
        expected = (hints * mean).sum(3)
        sizes = (z - expected).abs()
        # Few simulations know a place's own size poorly, so it leans on its channel's.
        shares = (sizes / (sizes.nanmean((1, 2), keepdim=True) + 1e-6)).clamp(max=3 * SIZE_RANGE)
        usual = shares.nanmean((0, 1)).nan_to_num(1.0)
        unit = (shares.nansum(0) + 3 * usual) / (seen.sum(0) + 3) + 1e-3
        sizes = (sizes / unit).nan_to_num()
        hints = model._size_hints(sizes, seen, expected)
        return replace(
            model, mean=mean, unit=unit, spread=_each_channel(_sizes, hints, sizes, seen)
        )

    @cached_property
    def _sides(self) -> Tensor:
        """The places `(2, P, K)` before and after each, the nearest first; `P` stands for none."""
        grid, count = self.shape[:-1], math.prod(self.shape[:-1])
        before = neighbours(grid, offsets(len(grid), NUM_AROUND))
        after = (count - 1 - before).where(before < count, count).flip(0)
        return torch.stack([before, after]).to(self.steps.device)

    def _beside(self, values: Tensor, count: int) -> Tensor:
        """From `(n, P, C)` to `(n, P, C, 2, count)`, with zero where there is no place."""
        return pad(values, (0, 0, 0, 1))[:, self._sides[..., :count]].permute(0, 2, 4, 1, 3)

    def _level_hints(self, level: Tensor, seen: Tensor) -> Tensor:
        common = self.patterns.predict(level.flatten(1)).view_as(level)[..., None]
        near, there = (self._beside(each, NUM_NEAR).flatten(3) for each in (level, seen))
        others = (level.sum(1, True) - level) / (seen.sum(1, True) - 1).clamp_min(1)
        channels = level[:, :, None] * (1 - torch.eye(level.shape[2]).to(level))
        return torch.cat([common, near.where(there, common), others[..., None], channels], 3)

    def _size_hints(self, sizes: Tensor, seen: Tensor, expected: Tensor) -> Tensor:
        counts = seen.sum(1, True).clamp_min(2)
        sizes = sizes.minimum(SIZE_RANGE * sizes.sum(1, True) / counts)
        row = ((sizes.sum(1, True) - sizes) / (counts - 1) + 1e-3)[..., None]
        around, there = (self._beside(each, NUM_AROUND).sum(4) for each in (sizes, seen))
        local = (around + row) / (there + 1) / row
        level = expected.clamp(-3, 3)[..., None]
        return torch.cat([torch.ones_like(row), row.log(), local.log(), level, level.abs()], 3)

    def __call__(self, x: Tensor, basis: Tensor) -> Tensor:
        """The residuals `(n, P, C)`. As a hint, a value that stands out is replaced by its mean."""
        z, slope = (each.unflatten(1, (-1, self.shape[-1])) for each in self.marginals(x, basis))
        cell, seen = (slope * self.steps.view(z.shape[1:])).float().nan_to_num(), z.isfinite()
        given = z.nan_to_num().clamp(-LEVEL_RANGE, LEVEL_RANGE)
        level, doubted = given, torch.zeros_like(seen)
        for _ in range(MAX_PASSES):
            expected = (self._level_hints(level, seen) * self.mean).sum(3)
            errors, trusted = (z - expected).nan_to_num(), seen & ~doubted
            hints = self._size_hints(errors.abs() * trusted / self.unit, trusted, expected)
            spread = self.unit * (hints * self.spread).sum(3).exp() * math.sqrt(math.pi / 2)
            spread = spread.hypot(cell / 2)
            sizes = (t := errors / spread).abs()
            rest = sizes * trusted
            worst = SHARE_OF_WORST * rest.amax((1, 2), keepdim=True)
            leads = rest >= self._beside(rest, NUM_NEAR // 2).amax((3, 4)).maximum(worst)
            before, doubted = doubted, (doubted | leads) & (sizes > DOUBTED)
            if torch.equal(before, doubted):
                break
            level = expected.where(doubted, given)
        return t.masked_fill(~seen, math.nan)


def _sizes(hints: Tensor, sizes: Tensor) -> Tensor:
    """The weights of a log-linear model of mean sizes, by Fisher scoring."""
    weights = _ridge(hints, (sizes + 0.3 * hints[:, 1].exp()).log(), 1.0)
    for _ in range(4):
        ratios = (sizes * (-hints @ weights).exp()).clamp(max=2 * SIZE_RANGE)
        weights = weights + _ridge(hints, ratios - 1, 1.0)
    return weights


def _each_channel(
    solve: Callable[[Tensor, Tensor], Tensor], hints: Tensor, values: Tensor, seen: Tensor
) -> Tensor:
    """Each channel's weights, from its hints `(n, P, C, F)` and the values that are `seen`."""
    weights = []
    for c in range(values.shape[2]):
        some = subsample(seen[..., c].nonzero(), REGRESSED_VALUES).T
        weights.append(solve(hints[*some, c], values[*some, c]))
    return torch.stack(weights)
