"""Draws for many observations of one row each, from a fit with a closed-form posterior."""

import math

import torch
from torch import Tensor

from sbi_semple.gllim import Mixture, cholesky
from sbi_semple.inputs import Prior
from sbi_semple.methods.fitted import AutomaticSurrogate
from sbi_semple.methods.individuals import Individuals
from sbi_semple.methods.surrogate import Surrogate
from sbi_semple.sampling import BROAD_SHARE, Mixtures, sample_many

# Beyond this many parameters, a few EM steps rarely give a usable proposal.
MAX_DIM = 12
# Components of the closed form that weigh less are left to the broad one.
MIN_WEIGHT = 1e-3
INFLATION = 1.3
# Draws times coordinates in one batch, which keeps its temporaries to some 50 MB.
BATCH_VALUES = 16_000


def suits_batches(surrogate: Surrogate, prior: Prior) -> bool:
    """Whether the fit serves all observations alike, and gives each a fair proposal."""
    return (
        isinstance(surrogate, AutomaticSurrogate)
        and surrogate.has_closed_form
        and surrogate.coordinates is not None
        and not (surrogate.guarded or surrogate.is_constant)
        and prior.space.dim <= MAX_DIM
    )


def _stacked(mixtures: list[Mixture], probes: Tensor) -> Mixtures:
    """The heavy components of each, after one that is as broad as the `probes`."""
    log_weights, means, tril = (
        torch.stack([getattr(each, name) for each in mixtures]) for name in Mixtures._fields
    )
    log_weights, index = log_weights.topk(int((log_weights.exp() > MIN_WEIGHT).sum(1).max()))
    owner = torch.arange(len(index), device=index.device)[:, None]
    own = (
        log_weights.log_softmax(1) + math.log1p(-BROAD_SHARE),
        means[owner, index],
        math.sqrt(INFLATION) * tril[owner, index],
    )
    spread = cholesky(probes.T.cov().view(probes.shape[1], -1))
    broad = (probes.new_tensor(math.log(BROAD_SHARE)), probes.mean(0), spread)
    return Mixtures(
        *(torch.cat([a.expand_as(b[:, :1]), b], 1) for a, b in zip(broad, own, strict=True))
    )


def batch_size(count: int, prior: Prior) -> int:
    """How many observations to give `draw_batch` at once."""
    return max(1, BATCH_VALUES // (max(count, 500) * prior.space.dim))


def draw_batch(
    surrogate: Surrogate, prior: Prior, x: Tensor, count: int
) -> tuple[Tensor, Tensor, Tensor]:
    """For the rows of `x`, what `sample_many` returns, with the draws as parameters."""
    coordinates = prior.coordinates

    def targets(index: Tensor, z: Tensor) -> Tensor:
        theta = coordinates.inverse(flat := z.flatten(0, 1))
        log_prior = prior.log_prob(theta) - coordinates.log_jacobian(theta, flat)
        owners = torch.arange(len(index), device=index.device)
        likelihoods = Individuals(surrogate, x[index], owners, len(index))
        return likelihoods(theta.unflatten(0, z.shape[:2])) + log_prior.view(z.shape[:2])

    start = _stacked(list(map(surrogate.posterior_at, x)), coordinates(prior.probes))
    z, rates, mixed = sample_many(targets, start, count)
    return coordinates.inverse(z.flatten(0, 1)).unflatten(0, z.shape[:2]), rates, mixed
