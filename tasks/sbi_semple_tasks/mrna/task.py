"""Translation kinetics after mRNA transfection (Pieschner, Hasenauer and Fuchs, 2022)."""

import math
from pathlib import Path

import torch
from pyro import distributions as pdist
from torch import Tensor

from sbi_semple_tasks._base import SimulatorTask
from sbi_semple_tasks._compiled import map_rows, row_seeds
from sbi_semple_tasks._samplers import tempered_mcmc
from sbi_semple_tasks.mrna.kinetics import NUM_TIMES, log_likelihoods, signals

NAMES = (r"\delta", r"\gamma", "k", "m_0", r"\mathrm{scale}", "t_0", r"\mathrm{offset}", r"\sigma")
PRIOR_MEAN = (-0.694, -3.0, 0.027, 5.704, 0.751, -0.164, 2.079, -2.0)
PRIOR_VARIANCE = 0.5


class MRNA(SimulatorTask):
    """Eight log parameters from 60 noisy log fluorescence readings."""

    reference_is_exact = False
    fixed_parameters = (
        PRIOR_MEAN,
        (-1.827, -3.138, -0.426, 6.869, 0.697, 0.465, 2.787, -1.993),
        (-1.153, -3.501, -0.181, 4.601, 0.386, -2.121, 2.185, -2.578),
        (-1.297, -2.134, 1.118, 5.577, 0.938, 0.12, 1.122, -2.854),
        (-0.243, -4.596, 0.168, 5.573, -0.086, 1.234, 1.392, -1.655),
    )

    def __init__(self) -> None:
        prior = pdist.Normal(torch.tensor(PRIOR_MEAN), math.sqrt(PRIOR_VARIANCE)).to_event(1)
        labels = [rf"$\log {name}$" for name in NAMES]
        name = "mRNA transfection"
        super().__init__(Path(__file__).parent, name, prior, labels, NUM_TIMES, num_observations=5)

    def simulate(self, theta: Tensor) -> Tensor:
        signal = map_rows(signals, (NUM_TIMES,), theta.exp(), row_seeds(theta))
        return signal + theta[:, 7:].exp() * torch.randn_like(signal)

    def sample_reference(
        self, observation: Tensor, num_samples: int, num_chains: int = 1_000
    ) -> Tensor:
        y = observation.repeat(num_chains, 1)

        def log_likelihood(theta: Tensor) -> Tensor:
            return map_rows(log_likelihoods, (), theta.exp(), y)

        return tempered_mcmc(self.prior_dist, log_likelihood, num_samples, num_chains)
