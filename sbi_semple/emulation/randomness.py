"""Whether a simulator that was taken to be deterministic is random, by runs that it repeated."""

import torch

from sbi_semple.emulation.likelihood import Emulated
from sbi_semple.emulation.runs import Runs

# A simulator's variance is summed over its values, in units of the stated noise. Below the first
# it is rounding. Up to the second, the emulator can take it for Gaussian and constant.
ROUNDING_VARIANCE, SLIGHT_VARIANCE = 1e-3, 0.5
# A run far from the data may be large, and its rounding with it.
RELATIVE_ROUNDING = 1e-4


def own_variance(runs: Runs, fit: Emulated) -> float:
    """The simulator's; zero unless repeated runs differ."""
    theta = runs.theta[runs.valid, : runs.prior.dim - runs.noise.num_parameters]
    groups, rows = theta.unique(dim=0, return_inverse=True)[1].sort(stable=True)
    levels, twins = runs.levels[runs.valid][rows], groups.diff() == 0
    first, second = levels[:-1][twins], levels[1:][twins]
    gaps = (first - second) * ~torch.isclose(first, second, RELATIVE_ROUNDING, 0)
    if not gaps.any():
        return 0.0
    information, emulator = fit.information(), fit.emulator
    # The pair that is nearest to the best run speaks for the posterior.
    gap = gaps[information(first - emulator.link.best).norm(dim=1).argmin(), None]
    variance = float(information(gap).square().sum()) / 2
    # One pair can be close by chance. What the emulator cannot explain then tells the size.
    unexplained = emulator.process.kernel.nugget * float(emulator.shares.sum())
    return max(variance, unexplained * (variance > ROUNDING_VARIANCE))
