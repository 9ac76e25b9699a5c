"""A mixture of locally linear experts whose noise may depend on the parameters.

With `a = (1, θ)`, expert `k` has weight `softmax(gₖ·a − ½‖Gₖa‖²)` and treats

    z = exp(−Vₖa) ⊙ (Uₖ + Cₖ(a)) (exp(−Sₖa) ⊙ (y − Aₖa))

as standard Student-t noise. `Uₖ` is lower triangular, and `Cₖ(a)` is linear in `a` at a few
entries below the diagonal. Without `S`, `C`, `V` and heavy tails, this is GLLiM's likelihood.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from sbi_semple.gllim.mixture import log_det

# Log scales are linear in θ, so they are bounded to keep extrapolation from making a spike.
MAX_LOG_SCALE = 6.0
BLOCK_VALUES = 500_000


def augment(theta: Tensor) -> Tensor:
    """Rows `(n, L)` as float32 columns `(1, θ)`, shape `(L + 1, n)`."""
    return torch.cat([torch.ones_like(theta.T[:1]), theta.T]).float()


def linear(maps: Tensor, a: Tensor) -> Tensor:
    """Apply maps `(K, m, L + 1)` to columns `(L + 1, n)` or `(K, L + 1, n)`; shape `(K, m, n)`."""
    if a.ndim == 3:
        return torch.bmm(maps, a)
    return (maps.flatten(0, 1) @ a).unflatten(0, maps.shape[:2])


@dataclass(frozen=True)
class Gates:
    """Scores quadratic in `θ`: `g`, shape `(K, L + 1)`, and `G`, shape `(K, L, L + 1)`."""

    slope: Tensor
    curvature: Tensor

    def scores(self, a: Tensor) -> Tensor:
        """`g·a − ½‖Ga‖²`, shape `(K, n)`."""
        return torch.addmm(linear(self.curvature, a).square().sum(1), self.slope, a, beta=-0.5)


@dataclass(frozen=True)
class Experts:
    """`q(y | θ)` in standardised units and float32. Data come as columns, for speed.

    Attributes:
        gates: The experts' weights.
        mean: `A`, shape `(K, d, L + 1)`.
        whitener: `U`, shape `(K, d, d)`.
        tails: One over the degrees of freedom, shape `(K,)`; None for Gaussian noise.
        outer_scale: `S`, shaped like `mean`, or None.
        inner_scale: `V`, shaped like `mean`, or None.
        pairs: The rows and columns at which `C` is not zero, shape `(2, P)`, or None.
        coupling: `C` at those entries, shape `(K, P, L + 1)`, or None.
    """

    gates: Gates
    mean: Tensor
    whitener: Tensor
    tails: Tensor | None = None
    outer_scale: Tensor | None = None
    inner_scale: Tensor | None = None
    pairs: Tensor | None = None
    coupling: Tensor | None = None

    def __len__(self) -> int:
        return len(self.mean)

    @property
    def num_parameters(self) -> int:
        """The number of free values."""
        count, dim, size = self.mean.shape
        optional = (self.tails, self.outer_scale, self.inner_scale, self.coupling)
        fixed = (count - 1) * size * (size + 1) // 2 + count * (dim * size + dim * (dim + 1) // 2)
        return fixed + sum(part.numel() for part in optional if part is not None)

    @property
    def varying_parts(self) -> list[str]:
        """The parts of the noise that depend on `θ`."""
        scales = self.inner_scale is not None or self.outer_scale is not None
        return ["scales"] * scales + ["correlations"] * (self.pairs is not None)

    @property
    def block_columns(self) -> int:
        """How many columns to evaluate at once."""
        return max(256, BLOCK_VALUES // (len(self) * max(self.mean.shape[1:])))

    def noise(self, a: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Scaled residuals and `z`, both `(K, d, n)`, and the log Jacobian of `y ↦ z`."""
        residual = y - linear(self.mean, a)
        log_jacobian = log_det(self.whitener)[:, None]
        if self.outer_scale is not None:
            residual, log_factor = _rescale(residual, self.outer_scale, a)
            log_jacobian = log_jacobian + log_factor
        z = self.whitener @ residual
        if self.pairs is not None and self.coupling is not None:
            coupled = linear(self.coupling, a) * residual.index_select(1, self.pairs[1])
            z = z.index_add_(1, self.pairs[0], coupled)
        if self.inner_scale is not None:
            z, log_factor = _rescale(z, self.inner_scale, a)
            log_jacobian = log_jacobian + log_factor
        return residual, z, log_jacobian

    def noise_scores(self, z: Tensor, log_jacobian: Tensor) -> Tensor:
        """`log q(y | θ, k)` from the result of `noise`, shape `(K, n)`."""
        dim, squares = z.shape[1], (z * z).sum(1)
        if self.tails is None:
            scores = -0.5 * (squares + dim * math.log(2 * math.pi))
        else:
            half = 0.5 / self.tails.double()[:, None]
            constant = (
                (half + dim / 2).lgamma() - half.lgamma() - dim / 2 * (2 * math.pi * half).log()
            )
            decay = torch.log(1 + self.tails[:, None] * squares)
            scores = torch.addcmul(constant.float(), (half + dim / 2).float(), decay, value=-1)
        return scores + log_jacobian

    def joint_scores(self, a: Tensor, z: Tensor, log_jacobian: Tensor) -> Tensor:
        """`log q(k, y | θ)` from the result of `noise`, shape `(K, n)`."""
        scores = self.noise_scores(z, log_jacobian)
        return scores if len(self) == 1 else scores + self.gates.scores(a).log_softmax(0)

    def log_prob(self, a: Tensor, y: Tensor) -> Tensor:
        """`log q(y | θ)` for columns `a` and as many columns `y`, or a single one."""
        results = []
        for start in range(0, a.shape[1], self.block_columns):
            block = slice(start, start + self.block_columns)
            _, z, log_jacobian = self.noise(a[:, block], y if y.shape[1] == 1 else y[:, block])
            results.append(log_sum_exp(self.joint_scores(a[:, block], z, log_jacobian)))
        return torch.cat(results)


def log_sum_exp(scores: Tensor) -> Tensor:
    """`logsumexp` over the first axis, cut off where terms would become slow denormal numbers."""
    if len(scores) == 1:
        return scores[0]
    peak = scores.detach().amax(0)
    return torch.exp2(((scores - peak) * (1 / math.log(2))).clamp_min(-30)).sum(0).log() + peak


def _rescale(values: Tensor, log_scale: Tensor, a: Tensor) -> tuple[Tensor, Tensor]:
    bound = MAX_LOG_SCALE / math.log(2)
    exponent = torch.nn.functional.hardtanh(
        linear(log_scale * (-1 / math.log(2)), a), -bound, bound
    )
    return values * exponent.exp2(), exponent.sum(1) * math.log(2)
