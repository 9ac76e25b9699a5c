"""One surrogate as the likelihood of many individuals, each with its own parameters."""

from dataclasses import dataclass

import torch
from torch import Tensor

from sbi_semple.likelihood import BLOCK_PAIRS, Factor
from sbi_semple.methods.fitted import AutomaticSurrogate
from sbi_semple.methods.refits import fits_of
from sbi_semple.methods.surrogate import Surrogate


@dataclass(frozen=True)
class Stack:
    """A factor's distinct rows by individual, padded to shape `(m, T, ·)`, and their counts.

    Attributes:
        members: The `m` individuals that have any.
    """

    fit: AutomaticSurrogate
    factor: Factor
    members: Tensor
    rows: Tensor
    counts: Tensor

    @classmethod
    def of(cls, fit: AutomaticSurrogate, factor: Factor, table: Tensor, owners: Tensor) -> "Stack":
        encoded = factor.encode(table)
        labelled = torch.cat(
            [owners.repeat(len(encoded) // len(owners))[:, None].float(), encoded], 1
        )
        rows, counts = labelled.unique(dim=0, return_counts=True)
        members, sizes = rows[:, 0].long().unique_consecutive(return_counts=True)
        steps = torch.arange(int(sizes.max()), device=sizes.device)
        index = (sizes.cumsum(0) - sizes)[:, None] + steps.minimum(sizes[:, None] - 1)
        return cls(
            fit,
            factor,
            members,
            rows[index, 1:],
            (counts[index] * (steps < sizes[:, None])).double(),
        )

    def log_prob(self, theta: Tensor, factor: Factor | None = None) -> Tensor:
        """Of this factor or a variant, at parameters `(M, n, P)`; shape `(m, n)`."""
        theta = self.fit.standardised(self.fit.z(theta[self.members]))
        size = max(1, 4 * BLOCK_PAIRS // (theta.shape[1] * self.rows.shape[1]))
        blocks = zip(theta.split(size), self.rows.split(size), self.counts.split(size), strict=True)
        terms = [
            (counts[:, None] @ (factor or self.factor).log_prob(at, rows).double())[:, 0]
            for at, rows, counts in blocks
        ]
        return torch.cat(terms)


@dataclass(frozen=True)
class Successes(Factor):
    """The chance that a simulation succeeds, as a factor of a table's conditions."""

    fit: AutomaticSurrogate
    num_parameters: int = 0
    variant_step: float = 1.0
    variant_weight: float = 0.0

    def encode(self, table: Tensor) -> Tensor:
        known = table[:, table.shape[1] - self.fit.num_conditions :]
        return (known - self.fit.validity.shift[len(self.fit.shift) :]).float()

    def log_prob(self, theta: Tensor, rows: Tensor) -> Tensor:
        shape, z = (*rows.shape[:2], theta.shape[1], -1), self.fit.shift + self.fit.scale * theta
        known = rows + self.fit.validity.shift[len(self.fit.shift) :]
        inputs = torch.cat([z[:, None].expand(shape), known[:, :, None].expand(shape)], 3)
        return self.fit.validity.log_prob(inputs.flatten(0, 2)).view(shape[:3])

    def variants(self) -> list[Factor]:
        return []


class Individuals:
    """The log likelihoods of individuals who own the flat rows `x`.

    Attributes:
        sizes: Each one's number of rows.
    """

    def __init__(self, surrogate: Surrogate, x: Tensor, owners: Tensor, count: int) -> None:
        self.surrogate, self.x, self.owners, self.stacks = surrogate, x, owners, list[Stack]()
        self.sizes = owners.bincount(minlength=count)
        for gaps, fit, index in fits_of(surrogate, x):
            rows = gaps(x[index]) if gaps else x[index]
            self.stacks += [Stack.of(fit, factor, rows, owners[index]) for factor in fit.factors]
            if fit.validity.gates is not None:
                self.stacks.append(Stack.of(fit, Successes(fit), rows, owners[index]))

    def __call__(self, theta: Tensor) -> Tensor:
        """From parameters `(M, n, P)` to `(M, n)`."""
        guard = self.surrogate.guard(theta.flatten(0, 1))
        total = (guard * torch.ones_like(theta[..., 0].flatten())).view(
            len(theta), -1
        ) * self.sizes[:, None]
        for stack in self.stacks:
            total.index_add_(0, stack.members, stack.log_prob(theta))
        return total
