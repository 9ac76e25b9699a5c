"""Orthonormal functions of what is known at a value: conditions, earlier columns, its past."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from scipy.special import chdtri
from torch import Tensor
from torch.nn.functional import pad
from torch.special import ndtr

from sbi_semple.gllim import in_blocks
from sbi_semple.inputs import robust_location_scale
from sbi_semple.likelihood.bases.terms import INPUT_RANGE, Terms
from sbi_semple.summaries import (
    FALSE_ALARM_RATE,
    Ranks,
    gram_matrix,
    orthonormaliser,
    residuals,
    soft_clip,
)

# Waves in a column's ranks: enough for a steep dose-response curve, or for twelve categories.
MAX_WAVES = 11
LOW_WAVES = 3
# Fast waves and products are paid for only in this many of the most relevant columns.
NUM_LEADING = 6
# Enough values to place normal scores of up to 3.
SCORED_ROWS = 2_000


def _scores(values: Tensor) -> Tensor:
    columns = (values - values[0]).T.clamp(-1e30, 1e30).float().contiguous()
    step = math.ceil(len(values) / SCORED_ROWS)
    return torch.stack([Ranks.fit(own[::step]).quickly(own) for own in columns], 1).clamp_(-3, 3)


def by_relevance(values: Tensor, inputs: Tensor, theta: Tensor) -> tuple[list[int], int]:
    """The columns of `inputs` in the order in which they add to a forecast, and how many do.

    What is forecast is the level and spread of `values`, and their slope in whitened `theta`,
    which starts with a constant.
    """
    y, known = (_scores(part) for part in (values[:, :NUM_LEADING], inputs))
    y = residuals(y, curves := torch.cat([theta, theta[:, 1:].square()], 1))
    targets = torch.cat([(y[:, :, None] * theta[:, None]).flatten(1), y.abs()], 1)
    both = residuals(torch.cat([known, known.abs(), targets], 1), curves)
    gram = gram_matrix(both / (both.norm(dim=0) + 1e-3))
    count, order, telling = inputs.shape[1], list[int](), 0
    limit = float(chdtri(targets.shape[1], FALSE_ALARM_RATE)) / len(y)
    for _ in range(count):
        gains = gram[: 2 * count, 2 * count :].square().sum(1) / (gram.diag()[: 2 * count] + 1e-4)
        gains = gains.view(2, count).sum(0).index_fill(0, gains.new_tensor(order).long(), -1)
        order.append(best := int(gains.argmax()))
        telling += int(gains[best] > limit)
        for own in (best, count + best):
            gram = gram - gram[own].outer(gram[own]) / (gram[own, own] + 1e-4)
    return order, telling


def _catalogue(count: int) -> Tensor:
    """Each raw function's order, and two factors as `(column, wave)`.

    Wave 0 is the plain value, and column −1 the constant.
    """
    columns, paired = range(count), range(min(count, NUM_LEADING))
    pairs, low = [(i, j) for i in paired for j in paired if i < j], range(1, LOW_WAVES + 1)
    rows = [(0, -1, 0, -1, 0), *((1, c, 0, -1, 0) for c in columns)]
    rows += [(2, c, k, -1, 0) for k in low for c in columns] + [(2, i, 0, j, 0) for i, j in pairs]
    rows += [(3, c, k, -1, 0) for k in range(LOW_WAVES + 1, MAX_WAVES + 1) for c in columns]
    rows += [(3, i, k, j, 0) for k in low for i, j in pairs]
    rows += [(3, j, k, i, 0) for k in low for i, j in pairs]
    return torch.tensor(rows + [(2, c, 0, c, 0) for c in paired])


@dataclass(frozen=True)
class Covariates:
    """Functions of some columns, the most relevant first. They span any contrast of few levels.

    Attributes:
        bounds: Each column's range, shape `(2, C)`, beyond which the functions stay level.
        scaling: Its centre and scale.
        mixing: From the raw functions of `_catalogue` to the orthonormal ones, in their precision.
        orders: 0 for the constant, 1 for the values, 2 for slow waves and products, 3 for the rest.
    """

    columns: Tensor
    bounds: Tensor
    scaling: Tensor
    ranks: tuple[Ranks, ...]
    mixing: Tensor
    orders: Tensor

    @classmethod
    def fit(cls, table: Tensor, columns: list[int]) -> tuple["Covariates", Terms]:
        index = torch.tensor(columns, dtype=torch.long, device=table.device)
        values, catalogue = table[:, index], _catalogue(len(columns)).to(index)
        low, high = values.aminmax(dim=0)
        bounds = torch.stack([low - 0.1 * (high - low), high + 0.1 * (high - low)])
        scaling = torch.stack(robust_location_scale(values)) if columns else bounds
        order, first, _, second, _ = catalogue.T
        offered = (first < 2 * NUM_LEADING).logical_or(order < 2) & (
            first < NUM_LEADING
        ).logical_or(order < 3)
        # Products come before the waves, which would span all of a square but its tails.
        offered = offered.nonzero()[:, 0]
        offered = offered[
            (2 * order - (second >= 0).long() * (order == 2))[offered].argsort(stable=True)
        ]
        draft = cls(index, bounds, scaling, tuple(map(Ranks.fit, values.T)), index.float(), index)
        weights, kept = orthonormaliser(draft.raw(table, catalogue[offered]).T)
        mixing = weights.new_zeros(len(catalogue), len(kept)).index_put_((offered,), weights)
        # Columns share their penalties in bands that double in size, and products apart.
        bands = (first.maximum(second).clamp_min(0) + 0.5).log2().ceil().long().clamp_min(0)
        groups = ((order * 2 + (second >= 0)) * (1 + bands.max()) + bands)[offered][kept]
        fitted = replace(draft, mixing=mixing, orders=order[offered][kept])
        return fitted, Terms(fitted.orders, groups)

    def restricted(self, used: Tensor) -> "Covariates":
        """Only the functions with these indices."""
        return replace(self, mixing=self.mixing[:, used], orders=self.orders[used])

    def raw(self, table: Tensor, catalogue: Tensor) -> Tensor:
        """Some rows of the `_catalogue` at each row of the table, shape `(·, n)`."""
        values = table.T[self.columns].clamp(*self.bounds[..., None])
        plain = ((values - self.scaling[0, :, None]) / self.scaling[1, :, None]).clamp(-1e30, 1e30)
        plain = pad(soft_clip(plain.to(self.mixing), INPUT_RANGE), (0, 0, 0, 1), value=1.0)
        _, first, waves, second, _ = catalogue.T
        result, angles = plain[first], torch.empty_like(plain)
        for column in first[wavy := waves > 0].unique().tolist():
            angles[column] = math.pi * ndtr(self.ranks[column](values[column]).to(plain))
        result[wavy] = angles[first[wavy]].mul_(waves[wavy, None]).cos_()
        result[second >= 0] *= plain[second[second >= 0]]
        return result

    @cached_property
    def _needed(self) -> tuple[Tensor, Tensor]:
        needed = self.mixing.any(1)
        catalogue = _catalogue(len(self.columns))[: len(needed)]  # Files may know only its start.
        return catalogue.to(needed.device)[needed], self.mixing[needed]

    def __call__(self, table: Tensor) -> Tensor:
        """From rows of the table to `(n, G)` in float32."""
        catalogue, mixing = self._needed
        return in_blocks(
            lambda rows: (self.raw(rows, catalogue).T @ mixing).float(), table, len(mixing) // 2 + 1
        )
