"""A Gaussian mixture held as Cholesky factors, with its marginals and conditionals."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy.linalg.lapack import dtrtri
from torch import Tensor
from torch.distributions import Categorical, MixtureSameFamily, MultivariateNormal

from sbi_semple.gllim.steps import mixture_log_prob, whiteners
from sbi_semple.kernels import as_array, chance

LOG_2PI = math.log(2 * math.pi)
# Temporaries of this many values stay in the processor's cache.
BLOCK_VALUES = 400_000
OVERFLOW = "A covariance matrix overflowed. Rescale or remove extreme values."


def in_blocks(function: Callable[[Tensor], Tensor], rows: Tensor, width: int) -> Tensor:
    """Apply a row-wise function that needs `width` temporary values a row, in bounded memory."""
    return torch.cat([function(block) for block in rows.split(max(32, BLOCK_VALUES // width))])


def log_det(tril: Tensor) -> Tensor:
    """The log determinant of triangular matrices."""
    return tril.diagonal(dim1=-2, dim2=-1).log().sum(-1)


def invert(tril: Tensor) -> Tensor:
    """The inverse of lower-triangular matrices."""
    if (
        tril.ndim == 2 and tril.numel() and tril.dtype == torch.float64
    ):  # A third of a solve's work.
        return torch.from_numpy(dtrtri(as_array(tril), lower=True)[0]).to(tril)
    eye = torch.eye(tril.shape[-1], dtype=tril.dtype, device=tril.device)
    return torch.linalg.solve_triangular(tril, eye, upper=False)


def cholesky(covariance: Tensor) -> Tensor:
    """Cholesky factors, with the smallest jitter that makes each matrix positive definite."""
    tril, info = torch.linalg.cholesky_ex(covariance)
    for exponent in range(-12, 5, 2):
        if not info.any():
            return tril
        size = covariance.abs().sum(-1).amax(-1, keepdim=True).clamp_min(1e-3)
        jitter = (info > 0)[..., None] * size * 10.0**exponent
        covariance = covariance + torch.diag_embed(jitter.expand(covariance.shape[:-1]))
        tril, info = torch.linalg.cholesky_ex(covariance)
    raise ValueError(OVERFLOW)


@dataclass(frozen=True)
class Mixture:
    """The density `Σₖ πₖ N(z; μₖ, LₖLₖᵀ)`.

    Attributes:
        log_weights: `log π`, shape `(K,)`.
        means: `μ`, shape `(K, D)`.
        tril: `L`, shape `(K, D, D)`.
    """

    log_weights: Tensor
    means: Tensor
    tril: Tensor

    def __len__(self) -> int:
        return len(self.log_weights)

    def whiten(self, z: Tensor) -> Tensor:
        """`Lₖ⁻¹(z − μₖ)` for rows `(n, D)`, with shape `(K, D, n)`."""
        return invert(self.tril) @ (z.T - self.means[..., None])

    def component_log_prob(self, z: Tensor) -> Tensor:
        """`log πₖ N(z; μₖ, LₖLₖᵀ)` for rows `(n, D)`, with shape `(n, K)`."""
        constant = self.log_weights - log_det(self.tril) - 0.5 * z.shape[1] * LOG_2PI
        return constant - 0.5 * self.distances(z)

    def distances(self, z: Tensor) -> Tensor:
        """Squared Mahalanobis distances of rows `(n, D)` to each component, shape `(n, K)`."""
        return in_blocks(lambda block: self.whiten(block).square().sum(1).T, z, self.means.numel())

    def log_prob(self, z: Tensor) -> Tensor:
        """The log density of rows `(n, D)`."""
        if z.requires_grad or not z.is_cpu:
            return self.component_log_prob(z).logsumexp(1)
        origin, constants, maps = self._compiled
        result = np.empty(len(z))
        mixture_log_prob(constants, maps, as_array(z - origin), result)
        return torch.from_numpy(result)

    @cached_property
    def _compiled(self) -> tuple[Tensor, Any, Any]:
        origin = self.means[0].double()  # Measuring from here keeps a far-off mixture's precision.
        constants = self.log_weights - log_det(self.tril) - 0.5 * len(origin) * LOG_2PI
        maps = whiteners(as_array(self.means - origin), as_array(self.tril.double()))
        return origin, as_array(constants.double()), maps

    def sample(self, num_samples: int) -> Tensor:
        """Draw `(num_samples, D)` rows."""
        labels = chance.multinomial(self.log_weights.softmax(0), num_samples, replacement=True)

        def offsets(block: Tensor) -> Tensor:
            noise = chance.randn_like(self.means[block])
            return (self.tril[block] * noise[:, None]).sum(-1)

        return self.means[labels] + in_blocks(offsets, labels, self.tril[0].numel())

    def select(self, keep: Tensor) -> "Mixture":
        """The renormalised mixture of some components."""
        return Mixture(self.log_weights[keep].log_softmax(0), self.means[keep], self.tril[keep])

    def prune(self, threshold: float) -> "Mixture":
        """Drop components that weigh less than `threshold`; the heaviest always stays."""
        weights = self.log_weights.exp()
        return self.select(weights >= weights.max().clamp(max=threshold))

    def inflate(self, factor: float) -> "Mixture":
        """Multiply every covariance by `factor`."""
        return replace(self, tril=self.tril * math.sqrt(factor))

    def affine(self, shift: Tensor, scale: Tensor) -> "Mixture":
        """The distribution of `shift + scale * z`."""
        return replace(self, means=shift + scale * self.means, tril=scale[:, None] * self.tril)

    def head(self, dim: int) -> "Mixture":
        """The marginal of the first `dim` coordinates."""
        return Mixture(self.log_weights, self.means[:, :dim], self.tril[:, :dim, :dim])

    def swap(self, dim: int) -> "Mixture":
        """The same density with the first `dim` coordinates moved to the end."""
        # QR of the permuted factor keeps the precision that forming LLᵀ would lose.
        tril = torch.linalg.qr(self.tril.roll(-dim, 1).mT, mode="r").R.mT
        signs = tril.diagonal(dim1=1, dim2=2).sign()[:, None]
        return Mixture(self.log_weights, self.means.roll(-dim, 1), tril * signs)

    def conditional_parts(self, head: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Log weights `(n, K)`, means `(n, K, ·)` and factors given `n` leading coordinates."""
        dim = head.shape[1]
        marginal = self.head(dim)
        shift = (self.tril[:, dim:, :dim] @ marginal.whiten(head)).permute(2, 0, 1)
        log_weights = marginal.component_log_prob(head).log_softmax(1)
        return log_weights, self.means[:, dim:] + shift, self.tril[:, dim:, dim:]

    def given(self, head: Tensor) -> "Mixture":
        """The mixture of the remaining coordinates given one vector of leading ones."""
        log_weights, means, tril = self.conditional_parts(head[None])
        return Mixture(log_weights[0], means[0], tril)

    def conditional(self, head: Tensor) -> MixtureSameFamily:
        """Like `given` for leading coordinates `(..., dim)`, as a torch distribution."""
        log_weights, means, tril = self.conditional_parts(head.reshape(-1, head.shape[-1]))
        shape = (*head.shape[:-1], len(self))
        return MixtureSameFamily(
            Categorical(logits=log_weights.reshape(shape), validate_args=False),
            MultivariateNormal(
                means.reshape(*shape, -1), scale_tril=tril.clone(), validate_args=False
            ),
            validate_args=False,
        )
