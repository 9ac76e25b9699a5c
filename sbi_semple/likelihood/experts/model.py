"""A mixture of locally linear experts whose noise may depend on the parameters.

With `a = (1, θ)`, expert `k` has weight `softmax(gₖ·a − ½‖Gₖa‖²)` and treats

    z = exp(−Vₖa) ⊙ (Uₖ + Cₖ(a)) (exp(−Sₖa) ⊙ (y − Aₖa))

as standard Student-t noise. `Uₖ` is lower triangular, and `Cₖ(a)` is linear in `a` at a few
entries below the diagonal. Without `S`, `C`, `V` and heavy tails, this is GLLiM's likelihood.
"""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import hardtanh, pad

from sbi_semple.gllim import LOG_2PI, log_det
from sbi_semple.kernels import Floats, as_array, in_threads
from sbi_semple.likelihood.bases.expansion import Expansion
from sbi_semple.likelihood.experts.fused import (
    DENSE_ROWS,
    MAX_LOG_SCALE,
    Form,
    Terms,
    dense_log_prob,
)

BLOCK_VALUES = 500_000
# This many blocks of rows take long enough to be worth handing to a thread.
TASK_BLOCKS = 8


def augment(theta: Tensor) -> Tensor:
    """Rows `(n, L)` as float32 columns `(1, θ)`, shape `(L + 1, n)`."""
    return torch.cat([torch.ones_like(theta.T[:1]), theta.T]).float()


@dataclass(frozen=True)
class Columns:
    """Simulations as float32 columns: `a = (1, θ)`, shape `(L + 1, n)`, and `y`, shape `(d, n)`."""

    a: Tensor
    y: Tensor

    def __len__(self) -> int:
        return self.a.shape[1]

    def __getitem__(self, index: Tensor | slice) -> "Columns":
        return Columns(self.a[:, index], self.y[:, index])


def linear(maps: Tensor, a: Tensor) -> Tensor:
    """Apply maps `(K, m, L + 1)` to columns `(L + 1, n)`; shape `(K, m, n)`."""
    return (maps.flatten(0, 1) @ a).unflatten(0, maps.shape[:2])


@dataclass(frozen=True)
class Gates:
    """Scores quadratic in `θ`: `g`, shape `(K, L + 1)`, and `G`, shape `(K, L, L + 1)`."""

    slope: Tensor
    curvature: Tensor

    @classmethod
    def none(cls, maps: Tensor) -> "Gates":
        """Those of a lone expert with these maps `(·, L + 1)`."""
        return cls(torch.zeros_like(maps[:1]), maps[None, :0].clone())

    def scores(self, a: Tensor) -> Tensor:
        """`g·a − ½‖Ga‖²`, shape `(K, n)`."""
        return torch.addmm(linear(self.curvature, a).square().sum(1), self.slope, a, beta=-0.5)

    def coefficients(self) -> Tensor:
        """The scores' coefficients on the upper triangle of `aaᵀ`, row by row."""
        size = self.slope.shape[1]
        i, j = torch.triu_indices(size, size, device=self.slope.device)
        form = (self.curvature.mT @ self.curvature).flatten(1).index_select(1, i * size + j)
        return form * torch.where(i == j, -0.5, -1.0) + pad(self.slope, (0, len(i) - size))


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
        expansion: For a lone expert, the functions of `a` that take its place in those maps.
    """

    gates: Gates
    mean: Tensor
    whitener: Tensor
    tails: Tensor | None = None
    outer_scale: Tensor | None = None
    inner_scale: Tensor | None = None
    pairs: Tensor | None = None
    coupling: Tensor | None = None
    expansion: Expansion | None = None

    def __len__(self) -> int:
        return len(self.mean)

    @property
    def num_parameters(self) -> int:
        """The number of free values."""
        count, dim, size = self.mean.shape
        parts = (self.mean, self.tails, self.outer_scale, self.inner_scale, self.coupling)
        fixed = (count - 1) * size * (size + 1) // 2 + count * dim * (dim + 1) // 2
        return fixed + sum(int(part.count_nonzero()) for part in parts if part is not None)

    @property
    def is_additive(self) -> bool:
        return self.expansion is not None and len(self.expansion.bumps) > 0

    @property
    def pieces(self) -> float:
        """How many linear experts are about as flexible. A trend's weights are mostly shrunk."""
        if self.expansion is None:
            return len(self)
        return 1 + len(self.expansion.bumps) / len(self.expansion.frame)

    @property
    def varying_parts(self) -> list[str]:
        """The parts of the noise that depend on `θ`."""
        scales = self.inner_scale is not None or self.outer_scale is not None
        return ["scales"] * scales + ["correlations"] * (self.pairs is not None)

    @property
    def block_columns(self) -> int:
        """How many columns to evaluate at once."""
        return max(256, BLOCK_VALUES // (len(self) * max(self.mean.shape[1:])))

    def log_constant(self) -> Tensor:
        """The part of each expert's log density that depends on neither `θ` nor `y`."""
        dim = self.mean.shape[1]
        if self.tails is None:
            return log_det(self.whitener) - dim / 2 * LOG_2PI
        half = 0.5 / self.tails.double()
        constant = (half + dim / 2).lgamma() - half.lgamma() - dim / 2 * (half.log() + LOG_2PI)
        return log_det(self.whitener) + constant.float()

    def noise(self, a: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Scaled residuals and `z`, both `(K, d, n)`, and `log q(k, y | θ)`, shape `(K, n)`."""
        residual, scores = y - linear(self.mean, a), self.log_constant()[:, None]
        if self.outer_scale is not None:
            residual, log_factor = _rescale(residual, self.outer_scale, a)
            scores = scores + log_factor
        z = self.whitener @ residual
        if self.pairs is not None and self.coupling is not None:
            coupled = linear(self.coupling, a) * residual.index_select(1, self.pairs[1])
            z = z.index_add_(1, self.pairs[0], coupled)
        if self.inner_scale is not None:
            z, log_factor = _rescale(z, self.inner_scale, a)
            scores = scores + log_factor
        squares = (z * z).sum(1)
        if self.tails is None:
            scores = scores - 0.5 * squares
        else:
            tails = self.tails[:, None]
            decay = torch.log1p(tails * squares)
            scores = torch.addcmul(scores, 0.5 / tails + z.shape[1] / 2, decay, value=-1)
        if len(self) > 1:
            scores = scores + self.gates.scores(a).log_softmax(0)
        return residual, z, scores

    def scores(self, a: Tensor, y: Tensor) -> Tensor:
        """`log q(k, y | θ)`, shape `(K, n)`."""
        return self.noise(a, y)[2]

    @cached_property
    def compiled(self) -> tuple[Terms, Form]:
        """These experts as the compiled loops take them."""
        parts = [self.mean, self.outer_scale, self.inner_scale, self.coupling]
        ends = itertools.accumulate(0 if part is None else part.shape[1] for part in parts)
        outer, inner, coupling = (
            end * (part is not None) for end, part in zip(ends, parts[1:], strict=False)
        )
        pairs = np.zeros((2, 0), np.int64) if self.pairs is None else as_array(self.pairs)
        maps = torch.cat([part for part in parts if part is not None], 1)
        constant = self.log_constant()
        tails = torch.zeros_like(constant) if self.tails is None else self.tails
        terms = (self.gates.coefficients(), maps, self.whitener, tails, constant)
        return Terms(*(as_array(term.float()) for term in terms)), Form(
            outer, inner, coupling, pairs
        )

    def log_prob(self, a: Tensor, y: Tensor) -> Tensor:
        """`log q(y | θ)` for columns `a` and as many columns `y`, or a single one."""
        y = y.expand(-1, a.shape[1])
        if self.expansion is None:
            return self._log_prob(a, y)
        blocks = zip(a.split(self.block_columns, 1), y.split(self.block_columns, 1), strict=True)
        return torch.cat([self._log_prob(self.expansion(some), own) for some, own in blocks])

    def _log_prob(self, a: Tensor, y: Tensor) -> Tensor:
        if not a.requires_grad and not self.mean.requires_grad and a.is_cpu:
            return torch.from_numpy(log_prob_of(*self.compiled, as_array(a), as_array(y)))
        blocks = zip(a.split(self.block_columns, 1), y.split(self.block_columns, 1), strict=True)
        return torch.cat([log_sum_exp(self.scores(*block)) for block in blocks])


def log_prob_of(terms: Terms, form: Form, a: Floats, y: Floats) -> Floats:
    """`Experts.log_prob` on arrays."""
    result = np.empty(a.shape[1], np.float32)
    size, nothing = DENSE_ROWS * TASK_BLOCKS, np.empty((0, 0), np.bool_)

    def fill(index: int, _lane: int) -> None:
        part = slice(index * size, (index + 1) * size)
        dense_log_prob(
            terms, form, a[:, part].copy(), y[:, part].copy(), 0.0, result[part], nothing
        )

    in_threads(fill, math.ceil(len(result) / size))
    return result


def log_sum_exp(scores: Tensor) -> Tensor:
    """`logsumexp` over the first axis, cut off where terms would become slow denormal numbers."""
    if len(scores) == 1:
        return scores[0]
    peak = scores.detach().amax(0)
    return torch.exp2(((scores - peak) * (1 / math.log(2))).clamp_min(-30)).sum(0).log() + peak


def _rescale(values: Tensor, log_scale: Tensor, a: Tensor) -> tuple[Tensor, Tensor]:
    bound = MAX_LOG_SCALE / math.log(2)
    exponent = hardtanh(linear(log_scale * (-1 / math.log(2)), a), -bound, bound)
    return values * exponent.exp2(), exponent.sum(1) * math.log(2)
