"""A simulator's runs, and how well each explains the data under a stated noise."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from sbi_semple.emulation.noise import Noise
from sbi_semple.inputs import (
    Coordinates,
    ImpossibleError,
    Prior,
    TrainingData,
    robust_location_scale,
)
from sbi_semple.kernels import chance

# The noise's parameters are sought among so many tries, in ranges that narrow threefold each time.
# That finds an SD to some 1%.
NUM_TRIED, NUM_NARROWINGS = 48, 4
# They suit this many runs, since the best alone may have fitted the noise.
NUM_LEADERS = 3


def posterior_depth(dim: int) -> float:
    """The nats below its peak within which a Gaussian has some 98% of its mass."""
    return dim / 2 + 2 * math.sqrt(dim)


def without_gaps(levels: Tensor, x: Tensor) -> Tensor:
    """A run has not failed by lacking what the trials `x` lack. Its mean stands in there."""
    return levels.where(~(levels.isnan() & x.isnan().all(0)), levels.nanmean(1, True))


@dataclass(frozen=True)
class Scaling:
    """From rows of all parameters to the simulator's free ones, in units of their prior."""

    coordinates: Coordinates
    centre: Tensor
    scale: Tensor

    @classmethod
    def of(cls, prior: Prior, noise: Noise) -> "Scaling":
        dim = int((prior.coordinates.free < prior.dim - noise.num_parameters).sum())
        z = prior.coordinates(prior.probes)[:, :dim]
        return cls(prior.coordinates, *robust_location_scale(z))

    def __call__(self, theta: Tensor) -> Tensor:
        z = self.coordinates(self.coordinates.snapped(theta))
        return (z[:, : len(self.centre)] - self.centre) / self.scale


@dataclass(frozen=True)
class Runs:
    """Rows of the simulator's parameters and then the noise's, and the levels that they gave."""

    prior: Prior
    noise: Noise
    theta: Tensor
    levels: Tensor

    @classmethod
    def of(cls, prior: Prior, noise: Noise, data: TrainingData, x: Tensor) -> "Runs":
        """From flat simulations, for the flat trials `x`."""
        levels = without_gaps(data.raw[:, noise.columns], x[:, noise.columns])
        return cls(prior, noise, data.theta, levels)

    @cached_property
    def valid(self) -> Tensor:
        return self.levels.isfinite().all(1)

    @cached_property
    def scaling(self) -> Scaling:
        return Scaling.of(self.prior, self.noise)

    @property
    def dim(self) -> int:
        """The number of the simulator's free parameters."""
        return len(self.scaling.centre)

    def phi(self, theta: Tensor) -> Tensor:
        return self.noise.parameters(self.prior.coordinates.snapped(theta))


def _best_noise(runs: Runs, guide: Noise, x: Tensor, rows: Tensor, start: Tensor) -> Tensor:
    """The parameters `start` `(1, ·)`, with those of the noise that suit these runs best."""
    space, prior = runs.prior.space, runs.prior
    best = space(start)
    own = torch.arange(space.dim, device=best.device) >= runs.dim
    for stage in range(NUM_NARROWINGS * bool(own.any())):
        steps = 2 * chance.randn_like(best.expand(NUM_TRIED, -1)) * own / 3**stage
        theta = space.inv(u := torch.cat([best, best + steps]))
        levels = runs.levels[rows].repeat_interleave(len(u), 0)
        heights = guide.log_prob(levels, runs.phi(theta).repeat(len(rows), 1), x)
        heights = heights.view(len(rows), -1).mean(0) + prior.log_prob(theta)
        heights = (heights - space.log_abs_det_jacobian(theta, u)).nan_to_num(-math.inf)
        best = u[heights.argmax(), None]
    return space.inv(best)


@dataclass(frozen=True)
class Ranking:
    """How well each run explains some trials.

    Attributes:
        guide: The noise that ranks runs, and steers the next ones.
        reference: Parameters `(1, ·)` whose last ones are the noise's that suit the best runs.
        heights: Each run's log likelihood under those; `-inf` if it has failed.
    """

    guide: Noise
    reference: Tensor
    heights: Tensor

    @classmethod
    def of(cls, runs: Runs, x: Tensor, start: Tensor | None = None) -> "Ranking":
        """The search for the noise's parameters begins at `start`, or in the prior's middle."""
        space, levels = runs.prior.space, runs.levels[runs.valid]
        if start is None:
            start = space.inv(space(runs.prior.probes).median(0, True).values)
        guide = runs.noise.guide(levels[:NUM_TRIED], runs.phi(start))

        def heights(reference: Tensor) -> Tensor:
            own = guide.log_prob(levels, runs.phi(reference), x)
            return torch.full_like(runs.levels[:, 0], -math.inf).masked_scatter(runs.valid, own)

        found = heights(start)
        for _ in range(2 * bool(guide.num_parameters)):
            count = max(1, min(NUM_LEADERS, int(found.isfinite().sum())))
            leaders = found.nan_to_num().masked_fill(~runs.valid, -math.inf).topk(count).indices
            found = heights(start := _best_noise(runs, guide, x, leaders, start))
        if not found.isfinite().any():
            raise ImpossibleError(
                "Under the stated noise, the observation has probability zero at every simulation. "
                "Check that the noise can give such values, and that no output is exactly zero "
                "where the data are not; a small floor under the output mends that."
            )
        return cls(guide, start, found)

    @property
    def best(self) -> int:
        return int(self.heights.argmax())

    def nearness(self, dim: int) -> Tensor:
        """One for runs within the posterior, or among the best few, and less for the others."""
        gaps = self.heights.max() - self.heights
        few = gaps.kthvalue(min(int(gaps.isfinite().sum()), 2 * dim + 6)).values
        return (few.clamp_min(posterior_depth(dim)) / gaps).clamp(1e-3, 1).square()
