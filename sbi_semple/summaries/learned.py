"""Summaries learned from pooled features: the posterior's means, and its spread where that varies.

A simulation's own summary is predicted by the fit to all others, so that it holds no more of its
`θ` than an observation's does.
"""

import itertools
import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from sbi_semple.gllim import cholesky, invert
from sbi_semple.kernels import chance, in_threads
from sbi_semple.summaries.kinds import KINDS, Axes, Featuriser
from sbi_semple.summaries.linear import LeastSquares, residuals
from sbi_semple.summaries.pooling import BLOCK_POSITIONS, MAX_CHANNELS, Groups
from sbi_semple.summaries.ranks import soft_clip
from sbi_semple.summaries.regression import Regression, Ridge

# Rows that adapt the features: enough to know each position's moments to 3%.
PILOT_ROWS = 1_200
BROAD_ROWS = 600
MAX_PILOT_VALUES = 20_000_000
# With more rows than this, a regression's own error is negligible.
MAX_REGRESSED_ROWS = 30_000
# The leading components of what the means leave unexplained, in groups. They hold what makes one
# simulation more informative than another.
COMPONENT_GROUPS = (6, 6, 12, 16)
NUM_BESIDE = 8
NUM_SECOND_UNITS = 24
# Products of more parameters than this are too many to regress on, or to predict.
MAX_PAIRED = 6
# A mean is kept if it explains this share of a direction of θ, beside what chance does.
MIN_EXPLAINED = 0.01
# Each further summary costs the experts about as much as this share of a squared residual gains.
MIN_SPREAD_EXPLAINED = 0.006
MAX_SPREADS = 2
# A blur of this share of a mean's error widens the posterior by half a percent.
SUMMARY_BLUR = 0.1
# Under noise this many times its size, a leak adds at most 4% to the information.
LEAK_COVER = 5.0


def whitened(values: Tensor) -> Tensor:
    """Centred, with unit covariance, in float32."""
    values = (values - values.mean(0)).double()
    return (values @ invert(cholesky(values.T @ values / len(values))).T).float()


def features_of(
    featuriser: Featuriser, axes: Axes, x: Tensor, rows: Tensor, origin: Tensor | float = 0.0
) -> tuple[Tensor, Tensor]:
    """The features `(n, P)` of some `rows` of `x`, and the group of each."""
    size = max(1, BLOCK_POSITIONS // (axes.length * axes.channels))

    def parts(block: Tensor) -> Groups:
        values, rest = axes.split(x[block])
        return [*featuriser(values), (rest - origin).clamp(-1e30, 1e30).float()]

    groups = torch.tensor([part.shape[1] for part in parts(rows[:1])], device=x.device)
    result = x.new_empty(len(rows), int(groups.sum()), dtype=torch.float32)
    blocks, places = rows.split(size), result.split(size)
    in_threads(lambda index, _: torch.cat(parts(blocks[index]), 1, out=places[index]), len(blocks))
    return result.nan_to_num_(0.0, 1e30, -1e30), torch.repeat_interleave(groups)


def _products(values: Tensor) -> Tensor:
    if values.shape[1] > MAX_PAIRED:
        return values.square()
    i, j = torch.triu_indices(values.shape[1], values.shape[1])
    return values[:, i] * values[:, j]


def _telling(predicted: Tensor, targets: Tensor, least: float) -> Tensor:
    """The directions `(m, k)` in which held-out predictions explain whitened targets, best first.

    In any other, a prediction differs from zero mainly by leaving its own row out, which would
    betray that row's target.
    """
    residual = targets - predicted
    left, directions = torch.linalg.eigh((residual.T @ residual).double() / len(targets))
    return directions[:, 1 - left > least + 8 / len(targets)].float()


def _curves(means: Tensor) -> Tensor:
    bounded = soft_clip(means, 3.0)
    return torch.cat([means.new_ones(len(means), 1), means, _products(bounded), bounded**3], 1)


def _second_features(means: Tensor, context: Tensor, units: Tensor) -> Groups:
    """What bends the means: each other, and their context. That comes first, in its groups."""
    bounded, context = soft_clip(means, 3.0), soft_clip(context, 3.0)
    parts = context.tensor_split(list(itertools.accumulate(COMPONENT_GROUPS)), 1)
    crossed = [(bounded[:, :MAX_PAIRED, None] * part[:, None]).flatten(1) for part in parts]
    both = torch.cat([means.new_ones(len(means), 1), bounded, parts[0], parts[-1]], 1)
    bends = _curves(means)[:, 1 + means.shape[1] :]
    return [*parts, _products(parts[0]), means, bends, *crossed, (both @ units).tanh()]


@dataclass(frozen=True)
class Learned:
    """The map from flat rows of `x` to a few summaries.

    Attributes:
        first: From the features to the first means, their context, and what tells mirrored modes.
        sizes: How many of each there are.
        explained: The part of the context that curves of the means explain.
        units: Weights of random units on the first means and their context.
        second: From those to the final means and the spreads, less `carry`.
        carry: What the first means add to those.
        noise: The share of the means' error that comes from fitting them.
        origin: What is taken off the columns beside the structured ones, before they are rounded.
    """

    axes: Axes
    featuriser: Featuriser
    first: Regression
    sizes: tuple[int, int, int]
    explained: Tensor
    units: Tensor
    second: Regression
    carry: Tensor
    noise: float
    origin: Tensor | float

    @property
    def description(self) -> str:
        count = self.second.weights.shape[1] + self.sizes[2]
        return f"{count} summar{'y' if count == 1 else 'ies'} learned from a {self.featuriser.name}"

    def __call__(self, x: Tensor) -> Tensor:
        def block(rows: Tensor) -> Tensor:
            features = features_of(self.featuriser, self.axes, x, rows, self.origin)[0]
            means, context, mirrors = self.first(features).split(list(self.sizes), 1)
            context = context - _curves(means) @ self.explained
            final = self.second(torch.cat(_second_features(means, context, self.units), 1))
            return torch.cat([final + means @ self.carry, mirrors], 1).double()

        return torch.cat(
            [block(rows) for rows in torch.arange(len(x), device=x.device).split(5_000)]
        )


class SummaryFit:
    """Features of simulations, regressed on their parameters.

    Args:
        structure: The kind of features.
        axes: Where rows hold their structured values.
        theta: The parameters of all simulations.
        x: Their flat data.
        rows: The shuffled indices of those to learn from.
        broad: Shuffled indices of simulations from all rounds.
        quick: Study only the channels' leading component closely. The cost grows as a cube.
    """

    def __init__(
        self,
        structure: str,
        axes: Axes,
        theta: Tensor,
        x: Tensor,
        rows: Tensor,
        broad: Tensor,
        quick: bool = False,
    ) -> None:
        most = max(100, MAX_PILOT_VALUES // x.shape[1])
        pilot, broad = (
            axes.split(x[rows[: min(most, PILOT_ROWS)]])[0],
            broad[: min(most, BROAD_ROWS)],
        )
        self.featuriser = KINDS[structure].fit(
            pilot, axes.split(x[broad])[0], whitened(theta[broad]), 1 if quick else MAX_CHANNELS
        )
        self.axes, self.x, self.rows, self.theta = axes, x, rows, theta
        self._origin = axes.split(x[rows[:PILOT_ROWS]])[1].median(0).values

    def learn(self) -> tuple[Learned, Tensor]:
        """The summaries, and their held-out values for all of `rows`."""
        rows = self.rows[:MAX_REGRESSED_ROWS]
        ridge = Ridge(*features_of(self.featuriser, self.axes, self.x, rows, self._origin))
        theta = whitened(self.theta[rows])
        first, predicted, penalties = ridge.fit(theta)
        noise = ridge.leverage
        axes = _telling(predicted, theta, MIN_EXPLAINED)
        # Held-out means beside the features that give them would betray each row's residual.
        means, linear = ridge.values @ (first @ axes), predicted @ axes @ axes.T
        beside = self.x.shape[1] - self.axes.length * self.axes.channels
        components = _components(ridge, penalties, _curves(means), min(beside, NUM_BESIDE))
        context = ridge.values @ components
        explained = LeastSquares(_curves(means).double())(context)
        context -= _curves(means) @ explained
        inputs = (
            1
            + means.shape[1]
            + min(COMPONENT_GROUPS[0], context.shape[1])
            + max(0, context.shape[1] - sum(COMPONENT_GROUPS))
        )
        units = chance.randn(inputs, NUM_SECOND_UNITS).to(means) / math.sqrt(inputs)

        parts = _second_features(means, context, units)
        sizes = torch.tensor([part.shape[1] for part in parts], device=theta.device)
        bending = Ridge(torch.cat(parts, 1), torch.repeat_interleave(sizes))
        second, predicted, _ = bending.fit(theta - linear)
        predicted += linear
        final = _telling(predicted, theta, MIN_EXPLAINED)
        squares = _squares(theta - predicted, predicted @ final)
        # Where no mean tells a direction of θ, its square may still show in any feature.
        untold = theta.shape[1] - final.shape[1]
        mirror_weights, mirrors = _spreads(ridge, squares, None, untold)
        allowed = bending.groups <= len(COMPONENT_GROUPS) + 1
        spread_weights, spreads = _spreads(
            bending, squares, allowed, MAX_SPREADS * (not mirrors.numel())
        )
        if not final.numel() + mirrors.numel() + spreads.numel():  # Nothing tells θ, as this shows.
            mirror_weights, mirrors = components[:, :1], ridge.values @ components[:, :1]

        learned = Learned(
            self.axes,
            self.featuriser,
            ridge.regression(torch.cat([first @ axes, components, mirror_weights], 1)),
            (means.shape[1], context.shape[1], mirrors.shape[1]),
            explained,
            units,
            bending.regression(torch.cat([second @ final, spread_weights], 1)),
            pad(axes.T @ final, (0, spreads.shape[1])),
            noise,
            self._origin,
        )
        held_out = torch.cat([predicted @ final, spreads, mirrors], 1)
        errors = pad(
            ((theta - predicted) @ final).std(0), (0, held_out.shape[1] - final.shape[1]), value=1.0
        )
        values = [held_out.double()]
        values += [
            learned(self.x[rows]) for rows in self.rows[len(theta) :].split(1_000) if len(rows)
        ]
        return learned, _blurred(torch.cat(values), errors, noise)


def _blurred(summaries: Tensor, errors: Tensor, leverage: float) -> Tensor:
    """Held-out summaries with enough noise to hide what leaving a row out did to them.

    That is the leverage times the row's own error. Where summaries are discrete or depend on each
    other, experts could read it off.
    """
    hiding = min(LEAK_COVER * leverage, math.sqrt(leverage) / 2) * errors
    return summaries + hiding.maximum(
        SUMMARY_BLUR * errors.minimum(summaries.std(0))
    ) * chance.randn_like(summaries)


def _components(ridge: Ridge, penalties: Tensor, known: Tensor, num_beside: int) -> Tensor:
    """Weights of the useful features' components beyond `known`, and of unstructured columns."""
    scale = (penalties.min() / penalties[ridge.groups]).sqrt()
    gram = ridge.gram - ((ridge.values.T @ known) @ LeastSquares(known)(ridge.values)).double()
    count = min(sum(COMPONENT_GROUPS), len(gram))
    variances, axes = chance.leading_axes(gram * scale * scale[:, None] / len(known), count, 2)
    weights = (scale[:, None] * axes / (variances + 1e-4 * variances[0] + 1e-12).sqrt()).float()
    beside = torch.eye(len(gram)).to(weights)[:, ridge.groups == ridge.groups[-1]]
    return torch.cat([weights, beside[:, :num_beside]], 1)


def _squares(residual: Tensor, means: Tensor) -> Tensor:
    """The residuals' whitened products, less what the means say about them."""
    squares = soft_clip(_products(whitened(residual)), 4.0)
    known = torch.cat([_curves(means), soft_clip(means, 3.0) ** 4], 1)
    return whitened(residuals(squares, known.double()))


def _spreads(
    ridge: Ridge, squares: Tensor, allowed: Tensor | None, most: int
) -> tuple[Tensor, Tensor]:
    """The weights and held-out values of up to `most` summaries that tell the `squares`."""
    if not most:
        return ridge.values[:1].T[:, :0], squares[:, :0]
    weights, predicted, _ = ridge.fit(squares, allowed, steps=3)
    directions = _telling(predicted, squares, MIN_SPREAD_EXPLAINED)[:, :most]
    return weights @ directions, predicted @ directions
