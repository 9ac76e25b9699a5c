"""The Ornstein-Uhlenbeck process `dX = −β(X − α)dt + σ dW`, from `X₀ = 0`."""

from pathlib import Path

import torch
from torch import Tensor

from sbi_semple_tasks._base import SimulatorTask, box
from sbi_semple_tasks._samplers import tempered_mcmc

NUM_STEPS = 50
STEP = 0.2


def _transition(theta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The intercept, slope and standard deviation of one exact step."""
    alpha, beta, sigma = theta.T
    beta = beta.clamp_min(1e-12)
    slope = torch.exp(-beta * STEP)
    return alpha * (1 - slope), slope, sigma * (-torch.expm1(-2 * beta * STEP) / (2 * beta)).sqrt()


class OrnsteinUhlenbeck(SimulatorTask):
    """A path at the 51 times 0, 0.2, …, 10. Its first value is always 0."""

    fixed_parameters = ((3.0, 1.0, 0.5),)

    def __init__(self) -> None:
        prior = box([0.0, 0.0, 0.0], [10.0, 5.0, 2.0])
        labels = [r"$\alpha$", r"$\beta$", r"$\sigma$"]
        super().__init__(Path(__file__).parent, "Ornstein-Uhlenbeck", prior, labels, NUM_STEPS + 1)

    def simulate(self, theta: Tensor) -> Tensor:
        intercept, slope, spread = _transition(theta)
        path = [torch.zeros_like(slope)]
        for _ in range(NUM_STEPS):
            path.append(intercept + slope * path[-1] + spread * torch.randn_like(slope))
        return torch.stack(path, 1)

    def sample_reference(self, observation: Tensor, num_samples: int) -> Tensor:
        columns = torch.stack([torch.ones(NUM_STEPS), observation[:-1], observation[1:]])
        gram = columns @ columns.T

        def log_likelihood(theta: Tensor) -> Tensor:
            intercept, slope, spread = _transition(theta)
            weights = torch.stack([intercept, slope, -torch.ones_like(slope)], 1)
            squares = (weights @ gram * weights).sum(1)
            return -0.5 * squares / spread.square() - NUM_STEPS * spread.log()

        return tempered_mcmc(self.prior_dist, log_likelihood, num_samples)
