"""A proposal fitted to its target by tempered importance sampling, and thinned chains from it."""

import math
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from sbi_semple.gllim import Features, Mixture, run_em
from sbi_semple.inputs import Coordinates, FreeSpace
from sbi_semple.kernels import chance
from sbi_semple.sampling.diagnostics import diagnose
from sbi_semple.sampling.metropolis import (
    LogDensity,
    NoSupportError,
    Proposal,
    independence_mh,
    propose,
)

MAX_STEPS = 30
MIN_PARTICLES = 4_000
MAX_PARTICLES = 64_000
# Weights are tempered until this share of the particles is effective.
TEMPERED_SHARE = 0.2
MAX_COMPONENTS = 16
PARTICLES_PER_PARAMETER = 6
# The shares of a widened copy of the fit, which covers its tails, and of the starting proposal,
# which keeps a mode that the fit missed within reach.
WIDE_SHARE = 0.08
DEFENSIVE_SHARE = 0.04
REPEAT_SHARE = 0.01
# Parameters for another round may repeat, since their simulations still differ.
ROUGH_REPEAT_SHARE = 0.15
MAX_THIN = 100
# With many trials, a draw may cost this many evaluations of a trial, or this many steps.
COST_PER_DRAW = 3_000
MIN_MAX_THIN = 6
# From this many trials, evaluating the target is dearer than fitting a proposal to it. Twice the
# share of draws may then repeat.
COSTLY = 30
RETRY_FACTOR = 4
NUM_CHAINS = 4
# If thinning leaves fewer distinct draws than this, the proposal is patched where chains lingered.
WANTED_DISTINCT_SHARE = 0.95
PATCH_ROUNDS = 3
MAX_PATCHES = 20
PATCH_SHARE = 0.2
PATCH_WIDTHS = (0.2, 0.05, 0.01)


@dataclass(frozen=True)
class Blend:
    """A mixture of proposals."""

    parts: tuple[Proposal, ...]
    shares: tuple[float, ...]

    def sample(self, num_samples: int) -> Tensor:
        labels = chance.multinomial(torch.tensor(self.shares), num_samples, replacement=True)
        counts = labels.bincount(minlength=len(self.parts)).tolist()
        draws = torch.cat([part.sample(n) for part, n in zip(self.parts, counts, strict=True) if n])
        return draws[chance.randperm(num_samples, device=draws.device)]

    def log_prob(self, z: Tensor) -> Tensor:
        terms = [p.log_prob(z) + math.log(s) for p, s in zip(self.parts, self.shares, strict=True)]
        return torch.stack(terms).logsumexp(0)


@dataclass(frozen=True)
class FreeProposal:
    """A proposal in unbounded coordinates, as a distribution over parameters."""

    base: Proposal
    space: FreeSpace

    def sample(self, num_samples: int) -> Tensor:
        return self.space.inv(self.base.sample(num_samples))

    def log_prob(self, z: Tensor) -> Tensor:
        u = self.space(z)
        return self.base.log_prob(u) + self.space.log_abs_det_jacobian(z, u)


@dataclass(frozen=True)
class InCoordinates:
    """A proposal in a prior's coordinates, as a distribution over parameters."""

    base: Proposal
    coordinates: Coordinates

    def sample(self, num_samples: int) -> Tensor:
        return self.coordinates.inverse(self.base.sample(num_samples))

    def log_prob(self, z: Tensor) -> Tensor:
        inner = self.coordinates(z)
        return self.base.log_prob(inner) + self.coordinates.log_jacobian(z, inner)


@dataclass(frozen=True)
class Adapted:
    """A proposal, with weighted particles drawn from it.

    Attributes:
        cost: The number of the target's trials.
        metric: Where the proposal is too poor to use, a Cholesky factor of the target's scale in
            free coordinates. The particles are then its draws, and start Hamiltonian chains.
    """

    proposal: Proposal
    particles: Tensor
    log_weights: Tensor
    space: FreeSpace
    cost: int = 1
    metric: Tensor | None = None

    @property
    def max_thin(self) -> int:
        """The most steps a draw that are worth their cost."""
        return max(MIN_MAX_THIN, min(MAX_THIN, COST_PER_DRAW // self.cost))

    @property
    def efficiency(self) -> float:
        """The effective share of the particles."""
        return float(effective_size(self.log_weights)) / len(self.log_weights)

    def resample(self, num_samples: int) -> Tensor:
        """Approximate draws from the target, with repeats."""
        return self.particles[chance.multinomial(self.log_weights.softmax(0), num_samples, True)]

    def thinning(self, repeat_share: float = REPEAT_SHARE) -> int:
        """The steps per draw after which a chain has almost always moved."""
        weights = self.log_weights.softmax(0).sort().values
        heavier = torch.arange(len(weights) - 1, -1, -1).to(weights)
        stay = 1 - (weights.cumsum(0) / weights.clamp_min(1e-300) + heavier) / len(weights)
        log_stay = stay.clamp_min(1e-9).log()

        def enough(steps: int) -> bool:
            return not (steps * log_stay).exp() @ weights > repeat_share

        return 1 + bisect_left(range(1, self.max_thin), True, key=enough)


def effective_size(log_weights: Tensor) -> Tensor:
    """Kish's effective sample size along the last axis."""
    return 1 / log_weights.softmax(-1).square().sum(-1)


def _temper(log_weights: Tensor) -> Tensor:
    """The finite log weights, flattened just enough to leave many effective particles."""
    low, high = -60.0, 0.0
    wanted = TEMPERED_SHARE * len(log_weights)
    if effective_size(log_weights) >= wanted:
        return log_weights
    for _ in range(12):
        middle = (low + high) / 2
        enough = effective_size(log_weights * math.exp(middle)) >= wanted
        low, high = (middle, high) if enough else (low, middle)
    return log_weights * math.exp(low)


def _refit(current: Adapted, space: FreeSpace) -> Proposal:
    inside = current.log_weights.isfinite()
    log_weights = _temper(current.log_weights[inside])
    weights, size = log_weights.softmax(0), float(effective_size(log_weights))
    matters = weights > 1e-3 / len(weights)
    u = space(current.particles[inside][matters])
    dim = u.shape[1]
    each = (dim + 1) * (dim + 2) // 2
    num_components = max(1, min(MAX_COMPONENTS, int(size / (PARTICLES_PER_PARAMETER * each))))
    features = Features(u, dim, weights=weights[matters] * size, rough=True)
    fit = run_em(features, num_components, max_iter=25, tol=3e-3, min_count=dim + 2).mixture
    # A little more weight for light components keeps chains from sticking in minor modes.
    fit = Mixture((0.8 * fit.log_weights).log_softmax(0), fit.means, fit.tril)
    wide = fit.inflate(1 + 5 / math.sqrt(dim))
    return FreeProposal(Blend((fit, wide), (1 - WIDE_SHARE, WIDE_SHARE)), space)


def adapt_mixture(
    log_target: LogDensity,
    start: Proposal,
    space: FreeSpace,
    cost: int,
    rough: bool,
    few: bool = False,
) -> Adapted:
    """Move a Gaussian mixture from `start` toward the target until it stops improving.

    A `rough` one stops once it is fair, and `few` starts with fewer particles.
    """
    fewest = MIN_PARTICLES if cost < COSTLY and not few else MIN_PARTICLES // 3
    fewest //= 1 + (rough and not few and cost >= COSTLY)
    most = MAX_PARTICLES if cost < COSTLY else 2 * MIN_PARTICLES
    num_particles = min(most, max(fewest, 30 * space.dim * (space.dim + 3)))
    current = Adapted(start, *propose(log_target, start, 2 * num_particles), space, cost)
    if not current.log_weights.isfinite().any():
        raise NoSupportError
    best, stalls = None, 0
    for _ in range(MAX_STEPS):
        proposal = Blend((_refit(current, space), start), (1 - DEFENSIVE_SHARE, DEFENSIVE_SHARE))
        previous, current = (
            current,
            Adapted(proposal, *propose(log_target, proposal, num_particles), space, cost),
        )
        if not current.log_weights.isfinite().any():
            return best or previous
        if best is None or current.efficiency > best.efficiency:
            best = current
        improving = current.efficiency > 1.2 * previous.efficiency
        if current.efficiency > 0.7 or (current.efficiency > 0.4 and (rough or not improving)):
            break
        if not improving and best.efficiency > 0.01:
            # More particles afford more components.
            stalls += 1
            if stalls > (1 if rough else 4):
                break
            num_particles = min(most, 2 * num_particles)
    return best or current


def _patched(proposal: Proposal, draws: Tensor, space: FreeSpace) -> Proposal:
    """Add Gaussians of several widths around the most repeated of `draws`."""
    draws = space(draws)
    states, counts = draws.unique(dim=0, return_counts=True)
    counts, index = counts.topk(min(MAX_PATCHES, len(counts)))
    spread = draws.std(0).clamp_min(1e-12).diag().expand(len(index), -1, -1)
    patches = Mixture(counts.to(draws).log().log_softmax(0), states[index], spread)
    parts = [FreeProposal(patches.inflate(width**2), space) for width in PATCH_WIDTHS]
    return Blend((proposal, *parts), (1 - PATCH_SHARE, *[PATCH_SHARE / len(parts)] * len(parts)))


def sample_chains(
    log_target: LogDensity,
    adapted: Adapted,
    num_samples: int,
    on_progress: Callable[[int], object] | None = None,
    rough: bool = False,
) -> tuple[Tensor, float]:
    """`num_samples` or a few more draws `(chains, steps, dim)`, and the acceptance rate."""
    num_chains = NUM_CHAINS if num_samples >= 2_000 and not rough else 1
    share = (ROUGH_REPEAT_SHARE if rough else REPEAT_SHARE) * (1 + (adapted.cost >= COSTLY))
    length, thin = math.ceil(num_samples / num_chains), adapted.thinning(share)

    def run(
        proposal: Proposal, steps: int, report: Callable[[int], object] | None = None
    ) -> tuple[Tensor, float, float]:
        chains = [
            independence_mh(
                log_target,
                proposal,
                length,
                start,
                burn_in=10 * steps,
                thin=steps,
                on_progress=report,
            )
            for start in adapted.resample(num_chains)
        ]
        draws = torch.stack([chain.draws for chain in chains])
        rate = sum(chain.acceptance_rate for chain in chains) / num_chains
        return draws, rate, diagnose(adapted.space.coordinates(draws), rate).distinct_share

    draws, rate, distinct = run(adapted.proposal, thin, on_progress)
    most = adapted.max_thin
    if rough and distinct > 0.5:
        return draws, rate
    # The particles can miss a rare region in which a chain then lingers.
    if distinct <= 1 - 3 * min(share, 2 * REPEAT_SHARE) and thin < most:
        draws, rate, distinct = run(adapted.proposal, thin := min(most, RETRY_FACTOR * thin))
    proposal = adapted.proposal
    for _ in range(PATCH_ROUNDS if num_chains > 1 and most == MAX_THIN else 0):
        if distinct >= WANTED_DISTINCT_SHARE:
            break
        proposal = _patched(proposal, draws.flatten(0, 1), adapted.space)
        draws, rate, distinct = run(proposal, thin)
    return draws, rate
