"""Whether the posterior is too wide, by new simulations in pairs that share their parameters.

Under an exact posterior, the draws add no more to the variance of a prediction than the
simulator's own noise does. Far more means that the data could tell those draws apart.
"""

import math

import torch
from torch import Tensor

from sbi_semple.checks.calibration import CHANCE
from sbi_semple.checks.report import Finding, Verdict

# The ratio of the variances is at most 2 for an exact posterior, and 5 for one twice as wide.
MAX_SPREAD_RATIO = 3.0
MIN_PAIRS = 4


def spread_verdicts(x: Tensor, valid: Tensor) -> list[Verdict]:
    """From flat rows, whose second half repeats the parameters of the first."""
    first, second = (half[valid.view(2, -1).all(0)] for half in x.chunk(2))
    if len(first) < MIN_PAIRS:
        return []
    within, across = (first - second).abs(), (first - second.roll(1, 0)).abs()
    unit = torch.cat([within, across]).mean(0)
    within, across = ((gaps / unit)[:, unit > 0].square().mean(1) for gaps in (within, across))
    if not (within > 0).any():  # Without noise there is nothing to hold the spread against.
        return []
    floor = 0.1 * within.mean()  # Counts can tie.
    logs = ((across + floor) / (within + floor)).log()
    sure = float(logs.mean() - CHANCE * logs.std() / math.sqrt(len(logs)))
    text = (
        f"The posterior is too wide: predictions vary {logs.mean().exp():.0f} times as much "
        "between its draws as between repeats at one draw, so the data say more than the fit "
        "has learned. Use four times the simulations."
    )
    level = max(0.0, sure) / math.log(MAX_SPREAD_RATIO)
    return [Verdict("spread of predictions", level, Finding(text, "information"))]
