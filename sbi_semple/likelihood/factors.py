"""What the factors of a likelihood have in common, and the score by which they are compared."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor

from sbi_semple.likelihood.model import Experts, log_sum_exp
from sbi_semple.summaries import Representation

CONTRAST_GROUP = 32
MAX_CONTRAST_ROWS = 1_500
MIN_LOG_CHANCE = -20.0
# An advantage of this many standard errors is not noise.
CLEAR = 2.0
# Pairs of a row and a set of parameters whose temporaries stay in the processor's cache.
BLOCK_PAIRS = 50_000
# A variant of a law goes only this share of the way to its weights. Redundant weights are
# uncertain along a curved ridge, which a whole step would leave.
VARIANT_STEP = 0.1
# Where simulations are sparse, one member's scales can extrapolate to a spike that would take
# over the average. So it counts only up to this many nats above the next member.
MAX_LEAD = 1.5


class Factor(Protocol):
    """The law of some columns of a table, given `θ` and other columns."""

    @property
    def num_parameters(self) -> int: ...

    def encode(self, table: Tensor) -> Tensor:
        """All that the factor needs of each row, in float32, and nothing else."""

    def log_prob(self, theta: Tensor, rows: Tensor) -> Tensor:
        """In each of `M` groups, all encoded rows `(M, T, ·)` under all parameters `(M, n, L)`.

        The result has shape `(M, T, n)`.
        """

    def variants(self) -> list["Factor"]:
        """Other fits that the simulations would have allowed, or steps toward them."""


@dataclass(frozen=True)
class ExpertFactor:
    """An average of mixtures of experts. Their inputs are `θ`, and `inputs` of the table."""

    representation: Representation
    inputs: Representation | None
    members: tuple[Experts, ...]
    max_lead: float = MAX_LEAD

    @property
    def num_parameters(self) -> int:
        return sum(member.num_parameters for member in self.members)

    def encode(self, table: Tensor) -> Tensor:
        y, offset = self.representation(table)
        given = table[:, :0] if self.inputs is None else self.inputs(table)[0]
        return torch.cat([given, y, offset[:, None]], 1).float()

    def log_prob(self, theta: Tensor, rows: Tensor) -> Tensor:
        shape, dim = (*rows.shape[:2], theta.shape[1]), self.members[0].mean.shape[1]
        given, y = (
            rows[..., :-1].permute(2, 0, 1)[..., None].expand(-1, *shape).tensor_split([-dim])
        )
        parameters = theta.permute(2, 0, 1)[:, :, None].expand(-1, *shape)
        a = torch.cat([torch.ones_like(y[:1]), parameters, given]).flatten(1)
        each = _without_spikes(
            [member.log_prob(a, y.flatten(1)) for member in self.members], self.max_lead
        )
        return (log_sum_exp(each) - math.log(len(each))).view(shape) + rows[..., -1:]

    def variants(self) -> list[Factor]:
        """The averages that leave one member out."""
        rests = itertools.combinations(self.members, len(self.members) - 1)
        return [replace(self, members=rest or self.members) for rest in rests]


def _without_spikes(members: list[Tensor], max_lead: float) -> Tensor:
    """Stacked log densities. Of three or more, none may lead all others by more."""
    if len(members) < 3:
        return torch.stack(members)
    first, second = members[0].maximum(members[1]), members[0].minimum(members[1])
    for member in members[2:]:
        first, second = first.maximum(member), second.maximum(first.minimum(member))
    return torch.stack(members).minimum(second + max_lead)


def contrast(factors: Sequence[Factor], theta: Tensor, table: Tensor, held: Tensor) -> Tensor:
    """For each held-out simulation, the log chance of picking its own `θ` from a group of others.

    Unlike the likelihood, this compares models of different summaries. The table may hold several
    items of each simulation, the first of all and then the second.
    """
    size = min(CONTRAST_GROUP, len(held))
    held = held[: min(len(held), MAX_CONTRAST_ROWS) // size * size]
    groups = theta[held].float().unflatten(0, (-1, size))
    scores = groups.new_zeros(len(groups), size, size)
    for items, factor in itertools.product(table.split(len(theta)), factors):
        scores += factor.log_prob(groups, factor.encode(items[held]).unflatten(0, (-1, size)))
    chances = scores.log_softmax(2).diagonal(dim1=1, dim2=2).flatten()
    return chances.nan_to_num(MIN_LOG_CHANCE).clamp_min(MIN_LOG_CHANCE)


def advantage(first: Tensor, second: Tensor) -> float:
    """By how many standard errors the first row-wise scores beat the second."""
    gain = (first - second).nan_to_num(0.0, 50.0, -50.0)
    return float(gain.mean() / (gain.std() / math.sqrt(len(gain)) + 1e-9))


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
