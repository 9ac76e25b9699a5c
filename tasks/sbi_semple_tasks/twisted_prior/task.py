"""A Gaussian location model under the twisted prior of Haario, Saksman and Tamminen (1999)."""

import math
from pathlib import Path
from typing import Any

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import constraints

from sbi_semple_tasks._base import SimulatorTask
from sbi_semple_tasks._samplers import rejection

DIM = 20
TWIST = 0.1
FIRST_VARIANCE = 100.0


def _bend(first: Tensor) -> Tensor:
    return TWIST * (first.square() - FIRST_VARIANCE)


class TwistedNormal(TorchDistribution):
    """`θ₁ ~ N(0, 100)`, `θ₂ ~ N(0.1·θ₁² − 10, 1)` and 18 standard normals."""

    arg_constraints: dict[str, Any] = {}
    support = constraints.real_vector

    def __init__(self, batch_shape: tuple[int, ...] = ()) -> None:
        super().__init__(torch.Size(batch_shape), torch.Size([DIM]), validate_args=False)

    def expand(self, batch_shape: tuple[int, ...], _instance: Any = None) -> "TwistedNormal":
        return TwistedNormal(batch_shape)

    @property
    def mean(self) -> Tensor:
        return torch.zeros(self._extended_shape())

    @property
    def variance(self) -> Tensor:
        second = 1 + 2 * (TWIST * FIRST_VARIANCE) ** 2
        return torch.tensor([FIRST_VARIANCE, second] + [1.0] * (DIM - 2)).expand(self.mean.shape)

    def sample(self, sample_shape: tuple[int, ...] = ()) -> Tensor:
        theta = torch.randn(self._extended_shape(sample_shape))
        theta[..., 0] *= math.sqrt(FIRST_VARIANCE)
        theta[..., 1] += _bend(theta[..., 0])
        return theta

    def log_prob(self, value: Tensor) -> Tensor:
        first, second = value[..., 0], value[..., 1]
        squares = first.square() / FIRST_VARIANCE + (second - _bend(first)).square()
        squares = squares + value[..., 2:].square().sum(-1)
        return -0.5 * (squares + math.log(FIRST_VARIANCE) + DIM * math.log(2 * math.pi))


class TwistedPrior(SimulatorTask):
    """`x ~ N(θ, I)` with 20 parameters, whose dependence comes from the prior alone."""

    def __init__(self) -> None:
        labels = [rf"$\theta_{{{i + 1}}}$" for i in range(DIM)]
        super().__init__(Path(__file__).parent, "Twisted prior", TwistedNormal(), labels, DIM)

    def simulate(self, theta: Tensor) -> Tensor:
        return theta + torch.randn_like(theta)

    def make_observation(self, num_observation: int) -> tuple[Tensor, Tensor]:
        if num_observation > 1:
            return super().make_observation(num_observation)
        # The paper sets this observation without simulating; it stands in for the parameters too.
        x_o = torch.tensor([[10.0] + [0.0] * (DIM - 1)])
        return x_o, x_o

    def sample_reference(self, observation: Tensor, num_samples: int) -> Tensor:
        shrink = FIRST_VARIANCE / (FIRST_VARIANCE + 1)

        def propose() -> tuple[Tensor, Tensor]:
            # With θ₂ integrated out, x₂ ~ N(bend(θ₁), 2).
            first = shrink * observation[0] + math.sqrt(shrink) * torch.randn(100_000).double()
            return first, -0.25 * (observation[1] - _bend(first)).square()

        theta = observation / 2 + math.sqrt(0.5) * torch.randn(num_samples, DIM)
        theta[:, 0] = rejection(propose, num_samples)
        theta[:, 1] += _bend(theta[:, 0]) / 2
        return theta
