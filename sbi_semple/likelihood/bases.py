"""Orthonormal functions of `θ`, and of the columns that a law is conditioned on."""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.special import ndtr

from sbi_semple.gllim import cholesky, invert
from sbi_semple.inputs import robust_location_scale
from sbi_semple.kernels import as_array
from sbi_semple.summaries import Ranks, soft_clip

MAX_TERMS = 60
MAX_DEGREE = 6
# Whitened parameters grow only logarithmically beyond this, which tames extrapolation.
THETA_RANGE = 3.5
# Waves in a covariate's ranks: enough for a steep dose-response curve, or for twelve categories.
MAX_WAVES = 11
LOW_WAVES = 3
MAX_PAIRED_COVARIATES = 6
# A function is redundant if the earlier ones leave less than this share of its mean square.
MIN_NEW_SHARE = 1e-5


def orthonormaliser(values: Tensor, max_weight: float = math.inf) -> tuple[Tensor, list[int]]:
    """Gram-Schmidt on columns `(n, m)`: the weights `(m, k)`, and the columns that added any."""
    gram = as_array(values.double().T @ values.double()) / len(values)
    weights, kept = np.zeros((len(gram), 0)), []
    for index, unit in enumerate(np.eye(len(gram))):
        new = unit - weights @ (weights.T @ gram[index])
        least = max(MIN_NEW_SHARE * gram[index, index], (abs(new).max() / max_weight) ** 2)
        if (square := new @ gram @ new) > least + 1e-12:
            weights = np.column_stack([weights, new / math.sqrt(square)])
            kept.append(index)
    return torch.from_numpy(weights).to(values), kept


@dataclass(frozen=True)
class Polynomials:
    """Polynomials of `θ`, of as high a degree as `MAX_TERMS` allows.

    Attributes:
        whitener: The map from `(1, θ)` to `(1, whitened θ)`.
        powers: The entries of that whose product is each monomial.
        mixing: From the monomials to the orthonormal functions.
        degrees: The degree of each of those.
    """

    whitener: Tensor
    powers: Tensor
    mixing: Tensor
    degrees: Tensor

    @classmethod
    def fit(cls, theta: Tensor) -> "Polynomials":
        dim = theta.shape[1]
        terms: list[tuple[int, ...]] = [(), *((i,) for i in range(1, dim + 1))]
        for degree in range(2, MAX_DEGREE + 1):
            if math.comb(dim + degree, degree) > MAX_TERMS:
                terms += [(i,) * degree for i in range(1, dim + 1)] * (degree <= 3)
                break
            terms += itertools.combinations_with_replacement(range(1, dim + 1), degree)
        powers = torch.tensor(
            [(*t, *[0] * (len(terms[-1]) - len(t))) for t in terms], device=theta.device
        )
        a = pad(theta.double(), (1, 0), value=1.0)
        whitener = invert(cholesky(a.T @ a / len(a))).T.float()
        draft = cls(whitener, powers, torch.eye(len(terms)).to(whitener), powers)
        mixing, kept = orthonormaliser(draft(theta.float()))
        return cls(whitener, powers, mixing, powers.count_nonzero(1)[kept])

    def __call__(self, theta: Tensor) -> Tensor:
        """From `(..., L)` to `(..., F)`."""
        u = soft_clip(pad(theta, (1, 0), value=1.0) @ self.whitener, THETA_RANGE).movedim(-1, 0)
        monomials = math.prod(u.index_select(0, index) for index in self.powers.T)
        return torch.as_tensor(monomials).movedim(0, -1) @ self.mixing


@dataclass(frozen=True)
class Covariates:
    """Functions of some columns. With few levels they span every contrast among those.

    Attributes:
        bounds: Each column's range, shape `(2, C)`, beyond which the functions stay level.
        scaling: Its centre and scale.
        orders: 0 for the constant, 1 for the values, 2 for slow waves and products, 3 for the rest.
    """

    columns: Tensor
    bounds: Tensor
    scaling: Tensor
    ranks: tuple[Ranks, ...]
    mixing: Tensor
    orders: Tensor

    @classmethod
    def fit(cls, table: Tensor, columns: list[int]) -> "Covariates":
        index = torch.tensor(columns, dtype=torch.long, device=table.device)
        values = table[:, index]
        low, high = values.aminmax(dim=0)
        bounds = torch.stack([low - 0.1 * (high - low), high + 0.1 * (high - low)])
        scaling = torch.stack(robust_location_scale(values)) if columns else bounds
        draft = cls(index, bounds, scaling, tuple(map(Ranks.fit, values.T)), index, index)
        parts = draft.raw(table)
        mixing, kept = orthonormaliser(torch.cat(parts, 1))
        orders = torch.repeat_interleave(index.new_tensor([part.shape[1] for part in parts]))
        return replace(draft, mixing=mixing, orders=orders[kept])

    def raw(self, table: Tensor) -> list[Tensor]:
        """The functions of each order, before they are made orthonormal."""
        values, constant = table[:, self.columns].clamp(*self.bounds), torch.ones_like(table[:, :1])
        if not self.ranks:
            return [constant]
        plain = soft_clip((values - self.scaling[0]) / self.scaling[1], THETA_RANGE)
        shares = ndtr(
            torch.stack([ranks(v) for ranks, v in zip(self.ranks, values.T, strict=True)], 1)
        )
        waves = (
            math.pi * torch.arange(1, MAX_WAVES + 1).to(table)[:, None] * shares[:, None]
        ).cos()
        low, high = waves[:, :LOW_WAVES], waves[:, LOW_WAVES:]
        paired = min(len(self.ranks), MAX_PAIRED_COVARIATES)
        i, j = torch.triu_indices(paired, paired, 1)
        crossed = [low[..., i] * plain[:, None, j], low[..., j] * plain[:, None, i]]
        return [
            constant,
            plain,
            torch.cat([low.flatten(1), plain[:, i] * plain[:, j]], 1),
            torch.cat([high.flatten(1), *(part.flatten(1) for part in crossed)], 1),
        ]

    def __call__(self, table: Tensor) -> Tensor:
        """From rows of the table to `(n, G)` in float32."""
        return (torch.cat(self.raw(table), 1) @ self.mixing).float()
