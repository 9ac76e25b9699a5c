"""A signal in noise: each value has a regression, given its level at `θ` and the noise nearby.

What is known at a value then depends on `θ`, so it is computed for each pair of `θ` and `x`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from sbi_semple.likelihood.bases import Lines
from sbi_semple.likelihood.factors import BLOCK_PAIRS, Factor
from sbi_semple.likelihood.families import Family
from sbi_semple.likelihood.gamlss import VARIANT_STEP, Gamlss
from sbi_semple.likelihood.lattice import neighbours, offsets
from sbi_semple.likelihood.surface import Surface

# The earlier residuals that a regression may use: on a line, and on a grid.
NUM_NEIGHBOURS = (8, 12)
# Logarithms stop at this share of the values' spread, below which a fitted level is mostly error.
LOG_FLOOR = 0.01

Feature = Callable[[], Tensor]


@dataclass(frozen=True)
class LocationScale:
    """The surfaces of values that hold `(*grid, channels)`, and what they make known.

    Attributes:
        scaling: The centre and scale `(2, C)` of each channel.
        bounds: The least and the largest scaled value of each.
        live: A mask `(P, C)` of the values that vary.
        conditions: The centre and scale `(2, ·)` of those, which are inputs after `θ`.
        level: The scaled values' mean.
        spread: The size of their noise, over its mean in that simulation.
    """

    shape: tuple[int, ...]
    scaling: Tensor
    bounds: Tensor
    live: Tensor
    conditions: Tensor
    level: Surface
    spread: Surface

    @cached_property
    def _neighbours(self) -> Tensor:
        grid = self.shape[:-1]
        return neighbours(grid, offsets(len(grid), NUM_NEIGHBOURS[len(grid) - 1])).T.contiguous()

    def scaled(self, table: Tensor) -> Tensor:
        """Rows of values and conditions, in the units of the surfaces."""
        scaling = torch.cat([self.scaling.repeat(1, len(self.live)), self.conditions], 1)
        return ((table - scaling[0]) / scaling[1]).clamp_(-1e15, 1e15).float()

    def features(self, theta: Tensor, rows: Tensor) -> list[list[Feature]]:
        """What each channel's regression may use, for `θ` `(M, n, L)` and scaled rows `(M, T, ·)`.

        Each feature is computed when it is called, and broadcasts to `(P, M, T, n)`.
        """
        values, given = rows.tensor_split([self.live.numel()], 2)
        inputs, given = theta[:, None], given[:, :, None]
        if given.shape[3]:
            size = (*rows.shape[:2], theta.shape[1], -1)
            inputs = torch.cat([inputs.expand(size), given.expand(size)], 3)
        kept = dict[str, Tensor]()

        def at(name: str) -> Tensor:
            if name not in kept and name == "noise":
                noise = values.permute(2, 0, 1).unflatten(0, self.live.shape)[..., None]
                kept[name] = pad(noise - at("level"), (0, 0) * 4 + (0, 1))
            elif name not in kept:
                surface = getattr(self, name)(inputs.flatten(0, 2))
                kept[name] = surface.view(*self.live.shape, *inputs.shape[:3])
            return kept[name]

        def of(c: int) -> list[Feature]:
            lacks = (self._neighbours[0] == len(self.live)).float().view(-1, 1, 1, 1)
            return [
                lambda: at("level")[:, c],
                lambda: (at("level")[:, c] - self.bounds[0, c]).clamp_min(LOG_FLOOR).log(),
                lambda: (self.bounds[1, c] - at("level")[:, c]).clamp_min(LOG_FLOOR).log(),
                lambda: at("spread")[:, c].clamp_min(LOG_FLOOR).log(),
                *(lambda i=i: at("noise")[:, c].index_select(0, i) for i in self._neighbours),
                lambda: lacks,
                *(lambda k=k: at("noise")[:-1, k] for k in range(c)),
                *(lambda k=k: given[None, ..., k] for k in range(given.shape[3])),
            ]

        return [of(channel) for channel in range(self.shape[-1])]


@dataclass(frozen=True)
class SignalModel(Factor):
    """A factor for all values. Its regressions see the channels, and then their own features.

    Attributes:
        others: The level and spread of each variant.
    """

    location_scale: LocationScale
    regressions: tuple[Gamlss, ...]
    others: tuple[tuple[Surface, Surface], ...]

    @property
    def families(self) -> list[Family]:
        return [regression.family for regression in self.regressions]

    @property
    def num_parameters(self) -> int:
        surfaces = self.location_scale.level, self.location_scale.spread
        count = sum(each.weights.numel() + each.patterns.numel() for each in surfaces)
        return count + sum(regression.num_parameters for regression in self.regressions)

    @property
    def variant_weight(self) -> float:
        return self.regressions[0].variant_weight

    @property
    def variant_step(self) -> float:
        return VARIANT_STEP

    def variants(self) -> list[Factor]:
        own, variants = self.location_scale, list[Factor]()
        for (level, spread), *regressions in zip(
            self.others, *(regression.variants() for regression in self.regressions), strict=True
        ):
            level, spread = (
                own.level.toward(level, VARIANT_STEP),
                own.spread.toward(spread, VARIANT_STEP),
            )
            variants.append(
                SignalModel(replace(own, level=level, spread=spread), tuple(regressions), ())
            )
        return variants

    def encode(self, table: Tensor) -> Tensor:
        """Each regression's values and mask, the sum of their offsets, and the scaled rows."""
        live, parts, total = (
            self.location_scale.live,
            list[Tensor](),
            table.new_zeros(len(table), 1),
        )
        places = table[:, : live.numel()].reshape(-1, live.shape[1])
        for regression in self.regressions:
            y, offset, applies = (v.view(len(table), -1) for v in regression.family.encode(places))
            applies = applies & live[:, regression.family.columns[0]]
            parts, total = (
                [*parts, y * applies, applies.to(y)],
                total + (offset * applies).sum(1, True),
            )
        return torch.cat([*parts, total.float(), self.location_scale.scaled(table)], 1)

    @cached_property
    def _weights(self) -> list[tuple[Tensor, list[list[tuple[int, int]]]]]:
        """Each regression's weights `(K, 1 + features, F)`, and the features that each needs."""
        result = []
        for regression in self.regressions:
            assert isinstance(regression.covariates, Lines)
            weights = regression.covariates.mixing @ regression.natural_weights[0]
            features = (regression.covariates.columns - self.location_scale.shape[-1]).tolist()
            used = weights[:, 1:].any(2).tolist()
            needs = [[(j + 1, f) for j, f in enumerate(features) if own[j]] for own in used]
            result.append((weights, needs))
        return result

    def by_place(self, theta: Tensor, rows: Tensor) -> Tensor:
        """The terms `(P, M, T, n)` of `log_prob`, without those that `θ` does not enter."""
        size, count = len(self.location_scale.live), len(self.regressions)
        *parts, _, scaled = rows.tensor_split(
            [size * k for k in range(1, 2 * count + 1)] + [2 * count * size + 1], 2
        )
        features, total = self.location_scale.features(theta, scaled), torch.zeros(())
        for k, (regression, (weights, needs)) in enumerate(
            zip(self.regressions, self._weights, strict=True)
        ):
            y, applies = (part.permute(2, 0, 1)[..., None] for part in parts[2 * k : 2 * k + 2])
            own = features[regression.family.columns[0]]
            known = {f: own[f]() for f in {f for each in needs for _, f in each}}
            by_theta = torch.einsum("kgf,mnf->kgmn", weights, regression.polynomials(theta))[
                :, :, None, :, None
            ]
            natural = []
            for by_feature, each in zip(by_theta, needs, strict=True):
                natural.append(by_feature[0])
                for j, f in each:
                    natural[-1] = torch.addcmul(natural[-1], by_feature[j], known[f])
            stacked = torch.stack(torch.broadcast_tensors(*natural))[None]
            total = total + regression.family.log_prob(stacked, y[None])[0] * applies
        return total

    def log_prob(self, theta: Tensor, rows: Tensor) -> Tensor:
        sizes = (*rows.shape[:2], theta.shape[1])
        parts = math.ceil(math.prod(sizes) * len(self.location_scale.live) / (4 * BLOCK_PAIRS))
        if parts == 1 or max(sizes) == 1:
            offsets = rows[..., 2 * len(self.regressions) * len(self.location_scale.live), None]
            return offsets + self.by_place(theta, rows).sum(0)
        if sizes[0] > 1:
            pairs = zip(theta.chunk(parts), rows.chunk(parts), strict=True)
            return torch.cat([self.log_prob(*pair) for pair in pairs])
        if sizes[1] > sizes[2]:
            return torch.cat([self.log_prob(theta, some) for some in rows.chunk(parts, 1)], 1)
        return torch.cat([self.log_prob(some, rows) for some in theta.chunk(parts, 1)], 2)
