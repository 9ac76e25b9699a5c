"""Smooth functions of the parameters, on which one expert can be linear."""

import itertools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

# A bump is cut off this many nats down, before it would become a slow denormal number.
MIN_LOG_BUMP = -30.0


def monomials(dim: int, degree: int) -> Tensor:
    """The factors of each monomial of degree 2 to `degree`, as indices into `(1, u)`."""
    terms = [
        term + (0,) * (degree - order)
        for order in range(2, degree + 1)
        for term in itertools.combinations_with_replacement(range(1, dim + 1), order)
    ]
    return torch.tensor(terms, dtype=torch.long).view(len(terms), degree)


@dataclass(frozen=True)
class Expansion:
    """The map from columns `a = (1, θ)` to `a`, then monomials of `u`, then Gaussian bumps.

    Attributes:
        frame: The map from `a` to `(1, u)`.
        powers: The entries of that whose product is each monomial.
        bumps: The map from `a` to each bump's argument.
    """

    frame: Tensor
    powers: Tensor
    bumps: Tensor

    def __call__(self, a: Tensor) -> Tensor:
        u = self.frame.to(a) @ a
        products = math.prod(u.index_select(0, index) for index in self.powers.T)
        bumps = (-0.5 * (self.bumps.to(a) @ a).square()).clamp_min(MIN_LOG_BUMP).exp()
        return torch.cat([a, torch.as_tensor(products), bumps])

    def restricted(self, used: Tensor) -> "Expansion":
        """Only the functions in a mask over those that follow `a`."""
        first, second = used.tensor_split([len(self.powers)])
        return Expansion(self.frame, self.powers[first], self.bumps[second])
