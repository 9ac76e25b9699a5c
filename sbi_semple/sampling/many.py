"""Importance resampling for many targets at once, each from its own Gaussian mixture.

Tensors start with one axis over the targets. The mixtures are only improved by a few weighted EM
steps, so a target that needs more is left to the sampler in `adaptive.py`.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from sbi_semple.gllim import cholesky, invert, log_det
from sbi_semple.kernels import chance
from sbi_semple.sampling.adaptive import WANTED_DISTINCT_SHARE
from sbi_semple.sampling.diagnostics import MIN_DRAWS_TO_JUDGE

# From the indices of some targets and points `(B, n, L)` to their log densities `(B, n)`.
Targets = Callable[[Tensor, Tensor], Tensor]

# Particles for the first EM steps, a coordinate; and how many a component's start is worth.
PARTICLES_PER_DIM = (200, 300)
START_WEIGHT = 3.0
# Fitted covariances are widened by this over the root of the dimension, to cover the tails.
WIDENING = 0.35
# The share of the first component, which is broad and stays as it is.
BROAD_SHARE = 0.03
# Proposals a draw: at first, and for the targets that then repeat too many draws.
SURPLUSES = (2, 4, 12)


class Mixtures(NamedTuple):
    """Log weights `(B, K)`, means `(B, K, L)` and Cholesky factors `(B, K, L, L)`."""

    log_weights: Tensor
    means: Tensor
    tril: Tensor

    def sample(self, count: int) -> Tensor:
        labels = chance.multinomial(self.log_weights.softmax(1), count, replacement=True)
        owner = torch.arange(len(labels), device=labels.device)[:, None]
        means = self.means[owner, labels]
        return means + torch.einsum(
            "bnij,bnj->bni", self.tril[owner, labels], chance.randn_like(means)
        )

    def scores(self, z: Tensor) -> Tensor:
        """Each component's weighted log density `(B, K, n)`, up to a common constant."""
        inverse = invert(self.tril)
        white = torch.baddbmm(
            -(inverse @ self.means[..., None]).flatten(1, 2), inverse.flatten(1, 2), z.mT
        )
        squares = white.float().square_().unflatten(1, self.means.shape[1:]).sum(2)
        return (self.log_weights - log_det(self.tril)).float()[..., None] - 0.5 * squares


def _weighed(
    targets: Targets, index: Tensor, mixtures: Mixtures, count: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Draws, their log importance weights, and the components' shares in each."""
    scores = mixtures.scores(z := mixtures.sample(count))
    peak = scores.amax(1, keepdim=True)
    terms = (scores - peak).clamp_min_(-30).exp_()
    total = terms.sum(1, keepdim=True)
    log_weights = targets(index, z) - (peak + total.log())[:, 0]
    return z, log_weights.nan_to_num(-1e300, -1e300, -1e300), terms.div_(total)


def _improved(mixtures: Mixtures, z: Tensor, log_weights: Tensor, shares: Tensor) -> Mixtures:
    """One EM step on weighted particles, with each component's start as its prior."""
    weights, dim = log_weights.softmax(1), z.shape[2]
    weights = shares[:, 1:] * (weights / weights.square().sum(1, keepdim=True))[:, None]
    _, means, tril = (part[:, 1:] for part in mixtures)
    counts = weights.sum(2) + START_WEIGHT
    offsets = z[:, None] - means[:, :, None]
    weighted = weights[..., None] * offsets
    step = weighted.sum(2) / counts[..., None]
    spread = (weighted.mT @ offsets + START_WEIGHT * tril @ tril.mT) / counts[..., None, None]
    spread = (1 + WIDENING / dim**0.5) * (spread - step[..., None] * step[:, :, None])
    fitted = ((1 - BROAD_SHARE) * counts / counts.sum(1, keepdim=True)).log()
    parts = zip(mixtures, (fitted, means + step, cholesky(spread)), strict=True)
    return Mixtures(*(torch.cat([old[:, :1], new], 1) for old, new in parts))


def _resampled(log_weights: Tensor, count: int) -> Tensor:
    """Sorted indices `(B, count)` by systematic resampling.

    A particle repeats only if it weighs over `1 / count`. If none does, this is rejection sampling.
    """
    ends = log_weights.softmax(1).cumsum(1)
    marks = (torch.arange(count).to(ends) + chance.rand_like(ends[:, :1])) / count
    return torch.searchsorted(ends, marks * ends[:, -1:], right=True).clamp_max(ends.shape[1] - 1)


def sample_many(targets: Targets, start: Mixtures, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """Draws `(B, count, L)`, the shares of proposals kept, and a mask of the targets served well.

    The first component of each mixture in `start` is to be broad, and weigh `BROAD_SHARE`.
    """
    size, _, dim = start.means.shape
    index, mixtures = torch.arange(size, device=start.means.device), start
    for particles in PARTICLES_PER_DIM:
        mixtures = _improved(mixtures, *_weighed(targets, index, mixtures, particles * dim))
    draws, rates = start.means.new_zeros(size, count, dim), start.means.new_zeros(size)
    length = max(count, MIN_DRAWS_TO_JUDGE)
    for surplus in SURPLUSES:
        z, log_weights, shares = _weighed(targets, index, mixtures, surplus * length)
        kept = _resampled(log_weights, length)
        shuffled = kept[:, chance.randperm(length, device=kept.device)[:count]]
        draws[index] = z.gather(1, shuffled[..., None].expand(-1, -1, dim))
        distinct = (kept.diff() > 0).to(rates).mean(1)
        rates[index] = distinct / surplus
        poor = (distinct < WANTED_DISTINCT_SHARE) | (log_weights.amax(1) <= -1e300)
        if not len(index := index[poor]) or surplus == SURPLUSES[-1]:
            break
        mixtures = _improved(
            Mixtures(*(part[poor] for part in mixtures)), z[poor], log_weights[poor], shares[poor]
        )
    return draws, rates, torch.ones_like(rates, dtype=torch.bool).index_fill_(0, index, False)
