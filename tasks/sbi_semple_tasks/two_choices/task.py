"""Choices with reaction times: a race between two runners with log-normal times."""

from pathlib import Path

import torch
from torch import Tensor
from torch.special import log_ndtr

from sbi_semple_tasks._base import SimulatorTask, box
from sbi_semple_tasks._samplers import tempered_mcmc

NUM_TRIALS = 300


class TwoChoices(SimulatorTask):
    """A simulation is one trial, its time and then its choice. An observation is 300 of them."""

    fixed_parameters = ((-0.7, -0.3, 0.5, 0.3),)

    def __init__(self) -> None:
        prior = box([-1.5, -1.5, 0.2, 0.1], [0.5, 0.5, 1.0, 0.5])
        labels = [r"$\mu_0$", r"$\mu_1$", r"$\sigma$", "delay"]
        super().__init__(Path(__file__).parent, "Two choices", prior, labels, 2, num_observations=1)

    def simulate(self, theta: Tensor) -> Tensor:
        times = (theta[:, :2] + theta[:, 2:3] * torch.randn_like(theta[:, :2])).exp()
        return torch.stack([times.amin(1) + theta[:, 3], times.argmin(1)], 1)

    def make_observation(self, num_observation: int) -> tuple[Tensor, Tensor]:
        theta = super().make_observation(num_observation)[0]
        return theta, self.get_simulator()(theta.repeat(NUM_TRIALS, 1))

    def sample_reference(self, observation: Tensor, num_samples: int) -> Tensor:
        times, choices = observation.reshape(-1, 2).T

        def log_likelihood(theta: Tensor) -> Tensor:
            log_times, spread = (times - theta[:, 3:]).log(), theta[:, 2:3]
            won, lost = ((log_times - theta[:, c.long()]) / spread for c in (choices, 1 - choices))
            return (log_ndtr(-lost) - 0.5 * won.square() - log_times - spread.log()).sum(1)

        return tempered_mcmc(self.prior_dist, log_likelihood, num_samples, num_steps=100)
