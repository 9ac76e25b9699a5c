"""Coordinates that suit a prior, so that no user has to reparameterise.

Fixed parameters are left out, a simplex becomes the fractions of a broken stick, and each
remaining column is bent if that brings its marginal clearly nearer to a Gaussian or a uniform.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from sbi_semple.kernels import as_array, chance

Array = NDArray[np.float64]

PLAIN, ASINH, LOGIT = 0, 1, 2
# Nats by which a bend must improve the marginal. A half-normal gains about this, and is as well
# off without one; a log-normal with σ = 0.5 gains 0.19.
MIN_BEND_GAIN = 0.12
# Four standard errors above a Gaussian's, for the prior's probes. A uniform's logit has 4.2.
MAX_LIGHT_KURTOSIS = 3.45
# The shares of draws below the width at which a logarithm turns linear.
KNEE_LEVELS = (0.0005, 0.01, 0.05, 0.15, 0.3, 0.5, 0.7, 0.9)
# How near to a bound a parameter is told apart from it.
EDGE = 1e-12
TINY = 1e-300


def in_cells(theta: Tensor, whole: Tensor) -> Tensor:
    """With uniform noise on the `whole` columns, which rounding takes off again."""
    return theta + whole * (1 - 1e-6) * (chance.rand_like(theta) - 0.5)


def _log_cosh(z: Tensor) -> Tensor:
    return torch.logaddexp(z, -z) - math.log(2)


def _regularity(z: Array, log_slope: Array | float) -> Array:
    """The mean log density of the draws if each row of `z` were Gaussian or uniform, as suits it.

    `log_slope` is the mean one of the bend that gave the row.
    """
    width = np.minimum(z.std(-1) * math.sqrt(2 * math.pi * math.e), np.ptp(z, axis=-1))
    return np.nan_to_num(log_slope - np.log(width), nan=-math.inf)


# A prior's probes are always the same, and each study, file and model reads its prior again.
@lru_cache
def _best_bend(column: bytes, low: float, high: float) -> tuple[int, float, float]:
    """The kind, origin and unit of the bend that suits one column of float64 draws."""
    draws = np.frombuffer(column)
    scores = {(PLAIN, 0.0, 1.0): _regularity(draws, 0.0) + MIN_BEND_GAIN}
    # A bound at 10⁻⁶ belongs to a logarithm about zero, so zero is tried beside the bounds.
    for origin in (np.quantile(draws, 0.5, method="lower"), 0.0, draws.min(), draws.max()):
        units = np.quantile(abs(draws - origin), KNEE_LEVELS)
        units = units[units > 0]
        z = np.arcsinh((draws - origin) / units[:, None])
        own = _regularity(z, -np.log(np.cosh(z)).mean(1) - np.log(units))
        scores |= {(ASINH, origin, unit): score for unit, score in zip(units, own, strict=True)}
    if math.isfinite(high - low):
        shares = ((draws - low) / (high - low)).clip(EDGE, 1 - EDGE)
        z = np.log(shares / (1 - shares))
        # Each tail is stretched without limit, so a logit must gain twice as much. If the tails
        # stay light, the prior was made by a sigmoid, and half as much is enough to undo that.
        is_light = (((z - z.mean()) / z.std()) ** 4).mean() < MAX_LIGHT_KURTOSIS
        toll = -MIN_BEND_GAIN / 2 if is_light else MIN_BEND_GAIN
        log_slope = -np.log(shares * (1 - shares) * (high - low)).mean() - toll
        scores[LOGIT, low, high - low] = _regularity(z, log_slope)
    return max(scores, key=lambda bend: float(scores[bend]))


@dataclass(frozen=True)
class Coordinates:
    """The invertible map `θ ↦ z`.

    Attributes:
        template: A value of `θ`, from which fixed parameters are filled in.
        free: The columns of `θ` that have a coordinate.
        simplices: The start and stop of each run of columns that sums to one.
        kind: `PLAIN`, `ASINH` or `LOGIT` for each coordinate.
        origin: What is subtracted before a bend.
        unit: What the result is divided by.
        whole: A mask of the discrete parameters, if there are any.
    """

    template: Tensor
    free: Tensor
    simplices: list[list[int]]
    kind: Tensor
    origin: Tensor
    unit: Tensor
    whole: Tensor | None = None

    @classmethod
    def fit(cls, draws: Tensor, bounds: Tensor, simplices: list[list[int]]) -> "Coordinates":
        """Choose from the prior's draws `(n, L)` and bounds `(2, L)`."""
        varies = bounds[0] < bounds[1]
        varies[[stop - 1 for _, stop in simplices]] = False
        free = varies.nonzero()[:, 0]
        columns = [each.tobytes() for each in as_array(_fractions(draws, simplices)[0].T.double())]
        with np.errstate(all="ignore"):
            bends = [_best_bend(columns[j], *bounds[:, j].tolist()) for j in free.tolist()]
        kind, origin, unit = draws.new_tensor(bends).T
        return cls(draws[0].clone(), free, simplices, kind.long(), origin, unit)

    @cached_property
    def _groups(self) -> tuple[Tensor, Tensor]:
        return (self.kind == ASINH).nonzero()[:, 0], (self.kind == LOGIT).nonzero()[:, 0]

    @cached_property
    def _is_identity(self) -> bool:
        return len(self.free) == len(self.template) and not self.kind.any()

    def __call__(self, theta: Tensor) -> Tensor:
        """The coordinates of parameters `(..., L)`."""
        if self._is_identity:
            return theta
        return self.bend(_fractions(theta, self.simplices)[0][..., self.free])

    def snapped(self, theta: Tensor) -> Tensor:
        """Parameters with each discrete one at the centre of its cell."""
        return theta if self.whole is None else torch.where(self.whole, theta.round() + 0.0, theta)

    def spread(self, theta: Tensor) -> Tensor:
        """Whole parameters at random places in their cells."""
        return theta if self.whole is None else in_cells(self.snapped(theta), self.whole)

    def bend(self, columns: Tensor) -> Tensor:
        """The last step alone, which also carries bounds over."""
        z, (asinh, logit) = (columns - self.origin) / self.unit, self._groups
        z[..., asinh], z[..., logit] = z[..., asinh].asinh(), z[..., logit].logit(EDGE)
        return z

    def inverse(self, z: Tensor) -> Tensor:
        """The parameters at coordinates `z`."""
        if self._is_identity:
            return z
        columns, (asinh, logit) = z.clone(), self._groups
        columns[..., asinh], columns[..., logit] = z[..., asinh].sinh(), z[..., logit].sigmoid()
        theta = self.template.expand(*z.shape[:-1], -1).clone()
        theta[..., self.free] = self.origin + self.unit * columns
        for start, stop in self.simplices:
            taken = theta[..., start : stop - 1].clone()
            left = pad((1 - taken).cumprod(-1), (1, 0), value=1.0)
            theta[..., start:stop] = pad(taken, (0, 1), value=1.0) * left
        return theta

    def log_jacobian(self, theta: Tensor, z: Tensor) -> Tensor | float:
        """`log |∂z/∂θ|`, by the free columns of `θ`."""
        if self._is_identity:
            return 0.0
        asinh, logit = self._groups
        bends = (2 * _log_cosh(z[..., logit] / 2) + math.log(4)).sum(-1)
        bends = bends - _log_cosh(z[..., asinh]).sum(-1) - self.unit.log().sum()
        return bends + _fractions(theta, self.simplices)[1]


def _fractions(theta: Tensor, simplices: list[list[int]]) -> tuple[Tensor, Tensor | float]:
    """Each part of a simplex as a share of those from it onward, and that map's log Jacobian."""
    result, log_jacobian = theta.clone() if simplices else theta, theta.new_zeros(())
    for start, stop in simplices:
        left = theta[..., start:stop].flip(-1).cumsum(-1).flip(-1).clamp_min(TINY)
        result[..., start:stop] = theta[..., start:stop] / left
        log_jacobian = log_jacobian - left[..., :-1].log().sum(-1)
    return result, log_jacobian
