"""Locating a sound source from one of two microphone pairs (Forbes et al., 2022)."""

from pathlib import Path

import torch
from torch import Tensor

from sbi_semple_tasks._base import SimulatorTask, box
from sbi_semple_tasks._samplers import rejection

MICROPHONES = torch.tensor([[-0.5, 0], [0.5, 0], [0, -0.5], [0, 0.5]], dtype=torch.float64)
DIM_DATA = 10
DEGREES_OF_FREEDOM = 3
SCALE = 0.1


def _delays(theta: Tensor) -> Tensor:
    distances = (theta[:, None] - MICROPHONES).norm(dim=2)
    return (distances[:, ::2] - distances[:, 1::2]).abs()


def _log_student(x_o: Tensor, location: Tensor) -> Tensor:
    squares = (x_o - location[..., None]).square().sum(-1) / SCALE**2
    return -0.5 * (DEGREES_OF_FREEDOM + DIM_DATA) * torch.log1p(squares / DEGREES_OF_FREEDOM)


class Hyperboloid(SimulatorTask):
    """Ten Student-t readings of the absolute delay at a microphone pair picked at random."""

    fixed_parameters = ((1.5, 1.0),)

    def __init__(self) -> None:
        prior = box([-2.0, -2.0], [2.0, 2.0])
        labels = [r"$\theta_1$", r"$\theta_2$"]
        super().__init__(Path(__file__).parent, "Hyperboloid", prior, labels, DIM_DATA)

    def simulate(self, theta: Tensor) -> Tensor:
        n = len(theta)
        location = _delays(theta).gather(1, torch.randint(2, (n, 1)))
        precision = torch.randn(n, DEGREES_OF_FREEDOM).square().mean(1, keepdim=True)
        return location + SCALE * torch.randn(n, DIM_DATA) / precision.sqrt()

    def sample_reference(self, observation: Tensor, num_samples: int) -> Tensor:
        # A delay lies in [0, 1], and the density is largest at the one nearest the mean.
        bound = _log_student(observation, observation.mean().clamp(0, 1))

        def propose() -> tuple[Tensor, Tensor]:
            theta = self.prior_dist.sample((100_000,)).double()
            return theta, (_log_student(observation, _delays(theta)) - bound).exp().mean(1).log()

        return rejection(propose, num_samples)
