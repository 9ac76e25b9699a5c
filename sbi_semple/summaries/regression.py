"""Ridge regression with one penalty for each group of features, set by the marginal likelihood."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sbi_semple.inputs import robust_location_scale
from sbi_semple.kernels import Floats, as_array, clip, compiled, f32, fast_log
from sbi_semple.summaries.linear import covariance_root, evidence_update, gram_matrix

EVIDENCE_STEPS = 8
# A group with fewer effective coefficients than this explains nothing, and is dropped.
MIN_EFFECTIVE = 0.1
# Features have unit variance, so a smaller penalty a row would only fit float32's rounding.
MIN_PENALTY = 1e-6
# Robust spreads beyond which a feature grows only logarithmically.
FEATURE_RANGE = 4.0


@dataclass(frozen=True)
class Regression:
    """The map from raw features to predictions."""

    centre: Tensor
    scale: Tensor
    weights: Tensor
    intercept: Tensor

    def __call__(self, features: Tensor) -> Tensor:
        return standardised(features, self.centre, self.scale) @ self.weights + self.intercept


@compiled
def _standardise(features: Floats, centre: Floats, factor: Floats, out: Floats) -> None:
    for i in range(len(features)):
        row, result = features[i], out[i]
        for j in range(len(centre)):
            value = clip((row[j] - centre[j]) * factor[j], -1e30, 1e30)
            inner = clip(value, -FEATURE_RANGE, FEATURE_RANGE)
            result[j] = inner + np.copysign(fast_log(f32(1) + abs(value - inner)), value)


def standardised(features: Tensor, centre: Tensor, scale: Tensor) -> Tensor:
    """Features in units of their spread, and softly clipped."""
    result = np.empty(features.shape, np.float32)
    _standardise(as_array(features), as_array(centre), as_array(1 / scale), result)
    return torch.from_numpy(result).to(features)


class Ridge:
    """Regressions on features `(n, P)` whose `groups` `(P,)` number from zero.

    Attributes:
        leverage: The last fit's effective coefficients a row.
    """

    def __init__(self, features: Tensor, groups: Tensor) -> None:
        sample = features[:: max(1, len(features) // 256)]
        self.centre, scale = robust_location_scale(sample)
        scale = scale.maximum(0.01 * sample.std(0))  # Some are rarely far from their median.
        # A feature that varies by rounding alone is left at zero.
        self.scale = torch.where(scale > 1e-5 * (1 + self.centre.abs()), scale, math.inf)
        self.values = standardised(features, self.centre, self.scale)
        self.mean, self.groups = self.values.mean(0), groups
        self.values -= self.mean
        self.gram = gram_matrix(self.values)

    def _covariance(self, active: Tensor, penalties: Tensor) -> Tensor:
        """An inverse Cholesky factor of the weights' precision."""
        gram = self.gram
        if len(active) < len(gram):
            gram = gram.index_select(0, active).index_select(1, active)
        return covariance_root(gram, penalties[self.groups[active]])

    def _penalties(self, targets: Tensor, allowed: Tensor, steps: int) -> tuple[Tensor, Tensor]:
        """The features that matter and each group's penalty."""
        count, size = len(targets), int(self.groups.max()) + 1
        cross, total = (self.values.T @ targets).double(), targets.double().square().sum(0)
        active = (allowed & self.scale.isfinite()).nonzero()[:, 0]
        penalties = 3.0 * self.groups.bincount(minlength=size).double() + len(active) / 10
        for _ in range(steps):
            if not len(active):
                break
            groups, root = self.groups[active], self._covariance(active, penalties)
            weights = (cross[active].T @ root.T @ root).T
            explained = (weights * (cross[active] + penalties[groups, None] * weights)).sum(0)
            residual = (total - explained).maximum(MIN_PENALTY * total)
            squares = (weights.square() / residual).mean(1)
            updated, effective = evidence_update(root, squares, penalties, groups)
            # The noise's variance is the residual over the rows that mean and weights leave free.
            updated /= (count - 1 - effective.sum()).clamp_min(1)
            penalties = torch.where(
                effective > 0, updated.clamp_min(MIN_PENALTY * count), penalties
            )
            active = active[effective[groups] > MIN_EFFECTIVE]
        return active, penalties

    def fit(
        self, targets: Tensor, allowed: Tensor | None = None, steps: int = EVIDENCE_STEPS
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The weights, each row's prediction by the fit to all others, and the groups' penalties.

        Args:
            targets: Centred, shape `(n, m)`.
            allowed: A mask of the features to use.
            steps: How often to update the penalties.
        """
        allowed = torch.ones_like(self.groups, dtype=torch.bool) if allowed is None else allowed
        active, penalties = self._penalties(targets, allowed, steps)
        root = self._covariance(active, penalties).float()
        # Spreading the factor over all features is quicker than gathering the active ones.
        whitened = self.values @ root.new_zeros(len(self.groups), len(root)).index_copy_(
            0, active, root.T
        )
        coefficients = whitened.T @ targets
        # Centring is a coefficient too. Without it, a fit through every row would seem to predict.
        leverage = (whitened.square().sum(1, keepdim=True) + 1 / len(targets)).clamp(max=0.99)
        self.leverage = float(leverage.mean())
        weights = self.values.new_zeros(len(self.groups), targets.shape[1])
        weights[active] = root.T @ coefficients
        held_out = (whitened @ coefficients - leverage * targets) / (1 - leverage)
        return weights, held_out, penalties

    def regression(self, weights: Tensor) -> Regression:
        """Some weights as a map from raw features."""
        return Regression(self.centre, self.scale, weights, -self.mean @ weights)
