"""The simulations made near a posterior, on which its surrogate is tested."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from sbi_semple.inputs import TrainingData
from sbi_semple.likelihood import Factor, crossed_log_prob, subsample
from sbi_semple.methods import AutomaticSurrogate
from sbi_semple.sampling import LogDensity

MAX_SEARCHED = 4_000
# With fewer, no test has power; so the nearest this many count as near, wherever they are.
MIN_NEARBY = 150
# A simulation is near if its parameters are as probable as all but this share of the draws.
NEAR_QUANTILE = 0.02
MAX_NEARBY_VALUES = 300_000


def rows_near(
    data: TrainingData, log_density: LogDensity, draws: Tensor
) -> tuple[Tensor, int, float]:
    """Valid rows: those under a posterior in random order, then the others from the nearest on.

    Also returns how many the first are, and how many of all simulations they stand for.
    """
    rows = subsample(data.valid.nonzero()[:, 0], MAX_SEARCHED)
    heights = log_density(data.theta[rows]).nan_to_num(-math.inf, -math.inf, -math.inf)
    inside = heights >= (edge := log_density(draws).quantile(NEAR_QUANTILE))
    order = heights.clamp(max=edge).argsort(descending=True, stable=True)
    return rows[order], int(inside.sum()), float(inside.double().mean() * data.valid.sum())


@dataclass(frozen=True)
class Nearby:
    """Simulations in random order. Chosen by `θ` alone, their `x` follows the simulator.

    Attributes:
        theta: Their parameters, as the fit's factors take them.
        x: Their flat rows.
        shape: That of the rows' structured values.
        num_inside: How many of all simulations lie within the posterior.
    """

    fit: AutomaticSurrogate
    theta: Tensor
    x: Tensor
    shape: tuple[int, ...]
    num_inside: float

    @classmethod
    def at(
        cls, fit: AutomaticSurrogate, data: TrainingData, rows: Tensor, num_inside: float
    ) -> "Nearby":
        """These rows, or as many as are cheap to look at."""
        rows = rows[: max(MIN_NEARBY, MAX_NEARBY_VALUES // data.x.shape[1])]
        return cls(
            fit, fit.standardised(fit.z(data.theta[rows])), data.x[rows], data.shape, num_inside
        )

    def before(self, other: "Nearby") -> "Nearby":
        """These simulations, and then enough of the others for a test."""
        count = max(len(other.x), len(self.x) + MIN_NEARBY)
        theta, x = (
            torch.cat(pair)[:count] for pair in ((self.theta, other.theta), (self.x, other.x))
        )
        return replace(self, theta=theta, x=x)

    @cached_property
    def _encoded(self) -> list[Tensor]:
        return [_by_simulation(factor, self.x) for factor in self.fit.factors]

    def paired(self, theta: Tensor) -> Tensor:
        """Each simulation's log likelihood at its own sets of parameters `(n, m, L)`."""
        pairs = zip(self.fit.factors, self._encoded, strict=True)
        return torch.stack([crossed_log_prob(f, theta, r[:, None])[:, 0] for f, r in pairs]).sum(0)

    def crossed(self, theta: Tensor, count: int, x: Tensor) -> Tensor:
        """The log likelihood of `count` simulations, then of rows `x`, at parameters `(m, L)`."""
        count = min(count, max(MIN_NEARBY, MAX_NEARBY_VALUES // 2 // self.fit.cost(x[:1])))
        total = theta.new_zeros(())
        for factor, rows in zip(self.fit.factors, self._encoded, strict=True):
            rows = torch.cat([rows[:count], _by_simulation(factor, x)])
            total = total + crossed_log_prob(factor.quick(), theta[None], rows[None])[0]
        return total.nan_to_num(-1e30)


def _by_simulation(factor: Factor, x: Tensor) -> Tensor:
    """Encoded rows, shape `(n, items, ·)`."""
    return factor.encode(x).unflatten(0, (-1, len(x))).transpose(0, 1)
