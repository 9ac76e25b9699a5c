"""What the factors of a likelihood have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

# Pairs of a row and a set of parameters whose temporaries stay in the processor's cache.
BLOCK_PAIRS = 50_000


class Factor(ABC):
    """The law of some columns of a table, given `θ` and other columns."""

    @property
    @abstractmethod
    def num_parameters(self) -> int:
        """The number of fitted values."""

    @property
    @abstractmethod
    def variant_step(self) -> float:
        """The share of the way to another fit that a variant goes."""

    @property
    @abstractmethod
    def variant_weight(self) -> float:
        """What turns the summed squares of those other fits' effects into this fit's variance."""

    @abstractmethod
    def encode(self, table: Tensor) -> Tensor:
        """All that the factor needs of each row, in float32, and nothing else."""

    @abstractmethod
    def log_prob(self, theta: Tensor, rows: Tensor) -> Tensor:
        """In each of `M` groups, all encoded rows `(M, T, ·)` under all parameters `(M, n, L)`.

        The result has shape `(M, T, n)`.
        """

    def accept(self, table: Tensor) -> None:  # noqa: B027
        """Raise at a value that has no probability, if its row and column can be named."""

    @abstractmethod
    def variants(self) -> list["Factor"]:
        """Other fits that the simulations would have allowed, or steps toward them."""


def crossed_log_prob(factor: Factor, theta: Tensor, rows: Tensor) -> Tensor:
    """`log_prob` for rows `(M, T, items, ·)`, summed over their items and in bounded memory."""
    pairs = rows.shape[2] * theta.shape[1]
    length = max(1, 4 * BLOCK_PAIRS // pairs)
    size = max(1, length // rows.shape[1])

    def block(at: Tensor, some: Tensor) -> Tensor:
        return factor.log_prob(at, some.flatten(1, 2)).unflatten(1, some.shape[1:3]).sum(2)

    groups = zip(theta.split(size), rows.split(size), strict=True)
    return torch.cat(
        [torch.cat([block(at, r) for r in own.split(length, 1)], 1) for at, own in groups]
    )


def paired_log_prob(factors: Sequence[Factor], theta: Tensor, table: Tensor) -> Tensor:
    """The log probability of each row of the table under its own parameters."""
    terms = [
        f.log_prob(theta.float()[:, None], f.encode(table)[:, None]).flatten() for f in factors
    ]
    return torch.stack(terms).double().sum(0)


def summed_log_prob(factors: Sequence[Factor], table: Tensor) -> Callable[[Tensor], Tensor]:
    """`θ ↦` the log probability of a whole table. Each factor sees equal rows once."""
    distinct = [factor.encode(table).unique(dim=0, return_counts=True) for factor in factors]

    def log_prob(theta: Tensor) -> Tensor:
        total = theta.new_zeros(len(theta), dtype=torch.float64)
        for factor, (rows, counts) in zip(factors, distinct, strict=True):
            blocks = theta.float().split(max(16, BLOCK_PAIRS // len(rows)))
            terms = [
                counts.double() @ factor.log_prob(block[None], rows[None])[0].double()
                for block in blocks
            ]
            total = total + torch.cat(terms)
        return total

    return log_prob
