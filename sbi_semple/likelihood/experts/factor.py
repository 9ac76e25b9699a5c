"""An average of mixtures of experts, as a factor of a likelihood."""

import itertools
import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from sbi_semple.likelihood.experts.model import Experts, log_sum_exp
from sbi_semple.likelihood.factors import Factor
from sbi_semple.summaries import Representation

# Where simulations are sparse, one member's scales can extrapolate to a spike that would take
# over the average. So it counts only up to this many nats above the next member.
MAX_LEAD = 1.5


@dataclass(frozen=True)
class ExpertFactor(Factor):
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

    @property
    def variant_weight(self) -> float:
        return 1 - 1 / len(self.members)

    @property
    def variant_step(self) -> float:
        return 1.0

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
