"""`sbi-semple demo`: the two-moons problem of Greenberg, Nonnenmacher and Macke (2019)."""

import math
import time
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor
from torch.distributions import Distribution, Independent, Uniform

from sbi_semple.inference import infer

OBSERVATION = torch.zeros(1, 2)
NUM_SIMULATIONS = 10_000
NUM_SAMPLES = 10_000


def two_moons_prior() -> Distribution:
    """Uniform on `[−1, 1]²`."""
    return Independent(Uniform(-torch.ones(2), torch.ones(2)), 1)


def _crescent(count: int) -> Tensor:
    angle, radius = math.pi * (torch.rand(count) - 0.5), 0.1 + 0.01 * torch.randn(count)
    return torch.stack([radius * angle.cos() + 0.25, radius * angle.sin()], 1)


def two_moons(theta: Tensor) -> Tensor:
    """A noisy crescent, shifted by a folded rotation of the parameters."""
    first, second = theta.T / math.sqrt(2)
    return _crescent(len(theta)) + torch.stack([-(first + second).abs(), second - first], 1)


def exact_posterior(count: int) -> Tensor:
    """Draws given `OBSERVATION`, by solving the simulator for its parameters."""
    folded, difference = (OBSERVATION - _crescent(count)).T
    total = folded * torch.randn(count).sign()
    return torch.stack([total - difference, total + difference], 1) / math.sqrt(2)


def run(output: Path, seed: int, quiet: bool) -> None:
    """Infer the posterior, print how it went, and plot it beside the exact one."""
    output.parent.mkdir(parents=True, exist_ok=True)
    torch.manual_seed(seed)
    start = time.perf_counter()
    posterior = infer(
        two_moons, two_moons_prior(), OBSERVATION, NUM_SIMULATIONS, show_progress_bars=not quiet
    )
    samples = posterior.sample((NUM_SAMPLES,))
    seconds, chain = time.perf_counter() - start, posterior.diagnostics
    print(posterior.summary())
    print(f"\nTwo moons: {NUM_SIMULATIONS:,} simulations, {NUM_SAMPLES:,} draws in {seconds:.1f} s")
    print(
        f"Acceptance rate {chain.acceptance_rate:.2f}, ESS {chain.ess:,.0f}, "
        f"R-hat {chain.r_hat:.3f}, distinct draws {chain.distinct_share:.1%}"
    )
    figure = Figure(figsize=(8, 4.2), layout="constrained")
    panels = {"SeMPLE": samples, "Exact posterior": exact_posterior(NUM_SAMPLES)}
    axes = figure.subplots(1, 2, sharex=True, sharey=True)
    for axis, (title, draws) in zip(axes, panels.items(), strict=True):
        axis.scatter(*draws.T, s=1, alpha=0.3, linewidths=0)
        axis.set(title=title, xlabel=r"$\theta_1$", ylabel=r"$\theta_2$", aspect="equal")
    figure.savefig(output, dpi=150)
    print(f"Saved {output}")
