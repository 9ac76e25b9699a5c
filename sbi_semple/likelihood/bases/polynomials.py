"""Orthonormal polynomials of `θ`."""

import itertools
import math
from dataclasses import dataclass
from functools import partial, reduce

import torch
from torch import Tensor
from torch.nn.functional import pad

from sbi_semple.gllim import cholesky, invert
from sbi_semple.likelihood.bases.terms import INPUT_RANGE, Terms
from sbi_semple.summaries import orthonormaliser, soft_clip

# Every product of two among ten parameters. Beyond it, only each one's square and cube are added.
MAX_TERMS = 70
MAX_DEGREE = 6


@dataclass(frozen=True)
class Polynomials:
    """Polynomials of as high a degree as `MAX_TERMS` allows.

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

    @property
    def terms(self) -> Terms:
        return Terms(self.degrees, self.degrees)

    def restricted(self, used: Tensor) -> "Polynomials":
        """Only the functions with these indices."""
        needed, degrees = self.mixing[:, used].any(1), self.degrees[used]
        powers = self.powers[needed, : max(1, int(degrees.max()))]
        return Polynomials(self.whitener, powers, self.mixing[needed][:, used], degrees)

    def __call__(self, theta: Tensor) -> Tensor:
        """From `(..., L)` to `(..., F)`."""
        u = soft_clip(pad(theta, (1, 0), value=1.0) @ self.whitener, INPUT_RANGE).movedim(-1, 0)
        factors = map(partial(u.contiguous().index_select, 0), self.powers.T)
        monomials = reduce(torch.mul if u.requires_grad else Tensor.mul_, factors)
        return monomials.movedim(0, -1) @ self.mixing
