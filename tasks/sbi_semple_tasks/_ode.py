"""sbibm's two ODE tasks with a compiled Runge-Kutta solver in place of Julia.

Priors and noise follow sbibm's definitions; observations and references are its installed files.
"""

import math
from pathlib import Path

import numpy as np
import sbibm
import torch
from pyro import distributions as pdist
from torch import Tensor

from sbi_semple_tasks._base import SimulatorTask
from sbi_semple_tasks._compiled import compiled, map_rows

SBIBM_TASKS = Path(sbibm.__file__).parent / "tasks"
NUM_TIMES = 10
STEPS_PER_INTERVAL = 200
POPULATION = 1e6


@compiled
def _solve(system: np.ndarray, out: np.ndarray) -> None:
    """Solve `u' = a + b·eᵛ`, `v' = c + d·eᵘ` by classical RK4, and store `(eᵘ, eᵛ)`.

    Both models take this form in log coordinates, which keep tiny populations accurate.
    """
    for row in range(len(system)):
        a, b, c, d, u, v, interval = system[row]
        h = interval / STEPS_PER_INTERVAL
        out[row, 0, 0], out[row, 1, 0] = math.exp(u), math.exp(v)
        for index in range(1, NUM_TIMES):
            for _ in range(STEPS_PER_INTERVAL):
                du, dv, sum_u, sum_v = 0.0, 0.0, 0.0, 0.0
                for ahead, weight in ((0.0, 1.0), (0.5, 2.0), (0.5, 2.0), (1.0, 1.0)):
                    next_u, next_v = u + ahead * h * du, v + ahead * h * dv
                    du, dv = a + b * math.exp(next_v), c + d * math.exp(next_u)
                    sum_u, sum_v = sum_u + weight * du, sum_v + weight * dv
                u, v = u + h / 6 * sum_u, v + h / 6 * sum_v
            out[row, 0, index], out[row, 1, index] = math.exp(u), math.exp(v)


def _populations(rates: list[Tensor], start: tuple[float, float], interval: float) -> Tensor:
    constants = rates[0].new_tensor([*map(math.log, start), interval]).expand(len(rates[0]), 3)
    return map_rows(_solve, (2, NUM_TIMES), torch.cat([torch.stack(rates, 1), constants], 1))


def _log_normal(loc: list[float], scale: list[float]) -> pdist.Distribution:
    return pdist.LogNormal(torch.tensor(loc), torch.tensor(scale), validate_args=False).to_event(1)


class SIR(SimulatorTask):
    """How many of 1,000 people tested are infected, every 17 days."""

    def __init__(self) -> None:
        prior = _log_normal([math.log(0.4), math.log(0.125)], [0.5, 0.2])
        super().__init__(SBIBM_TASKS / "sir", "SIR", prior, [r"$\beta$", r"$\gamma$"], NUM_TIMES)

    def trajectory(self, theta: Tensor) -> Tensor:
        """The infected share of the population, shape `(n, 10)`."""
        beta, gamma = theta.T
        start = (1 - 1 / POPULATION, 1 / POPULATION)
        return _populations([torch.zeros_like(beta), -beta, -gamma, beta], start, 17.0)[:, 1]

    def simulate(self, theta: Tensor) -> Tensor:
        share = self.trajectory(theta)
        counts = torch.binomial(torch.full_like(share, 1_000), share.nan_to_num().clamp(0, 1))
        return torch.where(share.isnan(), share, counts)


class LotkaVolterra(SimulatorTask):
    """Prey, then predators, at ten times 2.1 apart, with log-normal noise."""

    def __init__(self) -> None:
        prior = _log_normal([-0.125, -3.0, -0.125, -3.0], [0.5] * 4)
        labels = [r"$\alpha$", r"$\beta$", r"$\gamma$", r"$\delta$"]
        path = SBIBM_TASKS / "lotka_volterra"
        super().__init__(path, "Lotka-Volterra", prior, labels, 2 * NUM_TIMES)

    def trajectory(self, theta: Tensor) -> Tensor:
        """The populations without noise, shape `(n, 20)`."""
        alpha, beta, gamma, delta = theta.T
        return _populations([alpha, -beta, -gamma, delta], (30.0, 1.0), 2.1).flatten(1)

    def simulate(self, theta: Tensor) -> Tensor:
        populations = self.trajectory(theta).clamp(1e-10, 1e4)
        return populations * torch.exp(0.1 * torch.randn_like(populations))
