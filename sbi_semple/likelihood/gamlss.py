"""A factor for some of a table's columns: a family, on a product of two bases."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from sbi_semple.likelihood.bases import Basis, Polynomials
from sbi_semple.likelihood.factors import Factor
from sbi_semple.likelihood.families import Family, Levels

# A variant goes only this share of the way to its weights. Redundant weights are uncertain along a
# curved ridge, which a whole step would leave.
VARIANT_STEP = 0.1


def with_labels(table: Tensor, levels: Sequence[Levels]) -> Tensor:
    """The table, then the labels of some of its columns."""
    labels = [each.labels(table)[:, None].to(table) for each in levels]
    return torch.cat([table, *labels], 1) if labels else table


class Weighted(Factor):
    """A dataclass whose `weights` hold the fit, and then draws of its uncertainty."""

    weights: Tensor

    @property
    def variant_weight(self) -> float:
        return 1 / max(1, len(self.weights) - 1)

    @property
    def variant_step(self) -> float:
        return VARIANT_STEP

    def variants(self) -> list[Factor]:
        steps = self.weights[:1].lerp(self.weights[1:], VARIANT_STEP)
        return [replace(self, weights=weights[None]) for weights in steps]  # type: ignore[type-var]


@dataclass(frozen=True)
class Gamlss(Weighted):
    """The family's outputs are linear in `polynomials(θ) ⊗ covariates(table)`.

    Attributes:
        levels: Those whose labels the covariates see after the table's columns.
        weights: The fit, then its variants; shape `(1 + S, D, O, F, G)`.
    """

    family: Family
    levels: tuple[Levels, ...]
    polynomials: Polynomials
    covariates: Basis
    weights: Tensor

    @property
    def families(self) -> list[Family]:
        return [self.family]

    @property
    def num_parameters(self) -> int:
        return int(self.weights[0].count_nonzero())

    def accept(self, table: Tensor) -> None:
        self.family.accept(table)

    def encode(self, table: Tensor, spread: bool = False) -> Tensor:
        if (absent := table[:, 0].isnan()).any():  # Past the end of a series there is no value.
            width = self.weights.shape[4] + self.weights.shape[1] + 2
            rows = self.weights.new_zeros(len(table), width)
            return (
                rows
                if absent.all()
                else rows.index_put_((~absent,), self.encode(table[~absent], spread))
            )
        y, offset, applies = self.family.encode(table, spread)
        g = self.covariates(with_labels(table, self.levels))
        return torch.cat([g, y.T, offset[:, None], torch.ones_like(g[:, :1])], 1) * applies[:, None]

    @cached_property
    def natural_weights(self) -> Tensor:
        """Shape `(D, K, G, F)`."""
        modes = self.family.modes.to(self.weights)
        return torch.einsum("dko,dofg->dkgf", modes, self.weights[0]).contiguous()

    def natural(self, theta: Tensor, g: Tensor) -> Tensor:
        """The family's parameters `(D, K, M, T or 1, n)`, for contexts `(M, T, G)`."""
        weights, f = self.natural_weights, self.polynomials(theta)
        if g.shape[2] > 1 and g.shape[1] * f.shape[1] < min(g.shape[1], f.shape[1]) + 16:
            pairs = (g[:, :, None, :, None] * f[:, None, :, None]).flatten(3)
            flat = weights.flatten(0, 1).flatten(1) @ pairs.flatten(0, 2).T
            return flat.view(*weights.shape[:2], *pairs.shape[:3])
        by_theta = (weights.flatten(0, 2) @ f.flatten(0, 1).T).view(
            *weights.shape[:3], *f.shape[:2]
        )
        by_theta = by_theta.transpose(2, 3)
        return by_theta if g.shape[2] == 1 else g @ by_theta

    def log_prob(self, theta: Tensor, rows: Tensor) -> Tensor:
        g, y, offset, applies = rows.split([self.weights.shape[4], self.weights.shape[1], 1, 1], 2)
        log_prob = self.family.log_prob(self.natural(theta, g), y.permute(2, 0, 1)[..., None])
        return torch.addcmul(offset, log_prob.sum(0) if len(log_prob) > 1 else log_prob[0], applies)
