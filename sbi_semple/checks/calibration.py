"""Whether the surrogate is biased or overconfident, by the two identities of a true likelihood.

At its own parameters, a simulation's score has mean zero, and a variance equal to the curvature.
"""

import math

import torch
from torch import Tensor

from sbi_semple.checks.nearby import Nearby
from sbi_semple.checks.report import Finding, Verdict

# Differences are taken over this share of the width that one trial leaves.
STEP = 0.1
# Modes this many times narrower than the whole posterior get steps that fit their own width.
MAX_SHARPNESS = 2.0
MAX_TESTED_DIRECTIONS = 10
# Standard errors that are taken off a statistic before it is held against its limit.
CHANCE = 2.5
MAX_BIAS = 0.4
# The variance of the score over the curvature; a posterior's SD is too small by the root of it.
MAX_OVERCONFIDENCE = 1.7
# Single scores are cut at this many of their typical sizes.
SCORE_RANGE = 8.0


def _derivatives(nearby: Nearby, directions: Tensor, steps: Tensor) -> tuple[Tensor, Tensor]:
    """Each simulation's score and curvature along each direction, by central differences."""
    moves = steps[:, None] * directions
    values = nearby.paired(nearby.theta[:, None] + torch.cat([0 * moves[:1], moves, -moves]))
    at, up, down = values.double().nan_to_num().split([1, len(moves), len(moves)], 1)
    return (up - down) / (2 * steps), (2 * at - up - down) / steps**2


def calibration_verdicts(nearby: Nearby, covariance: Tensor, num_trials: int) -> list[Verdict]:
    """Test along the axes of a posterior's `covariance`, in the units of `nearby.theta`."""
    variances, axes = torch.linalg.eigh(covariance)
    directions = (
        (axes * (num_trials * variances.clamp_min(1e-14)).sqrt()).T[:MAX_TESTED_DIRECTIONS].float()
    )
    scores, bends = _derivatives(nearby, directions, torch.full_like(directions[:, 0], STEP))
    if (sharpness := scores.square().mean(0).sqrt()).max() > MAX_SHARPNESS:
        scores, bends = _derivatives(nearby, directions, STEP / sharpness.clamp_min(1).float())
    typical = scores.abs().mean(0) + 1e-9
    scores = scores.clamp(-SCORE_RANGE * typical, SCORE_RANGE * typical)
    bends = bends.clamp(-((SCORE_RANGE * typical) ** 2), (SCORE_RANGE * typical) ** 2)
    chance = CHANCE / math.sqrt(len(scores))
    # Several modes make a posterior wider than its curvature, which must not magnify the score.
    information = scores.square().mean(0)
    bias = (
        math.sqrt(num_trials)
        * (scores.mean(0).abs() - chance * scores.std(0))
        / information.clamp_min(1)
    )
    excess = scores.square() - bends
    share = (excess.mean(0) - chance * excess.std(0)) / information.clamp_min(0.5)
    overconfidence = 1 / (1 - float(share.max().clamp(0, 0.99)))
    remedy = (
        "Add a round of simulations, and leave num_components and covariance at their defaults."
    )
    biased = (
        f"The surrogate is biased near this posterior, by {float(bias.max()):.1f} posterior SDs "
        f"or more. {remedy}"
    )
    narrow = (
        f"The surrogate is overconfident: the posterior is {overconfidence**0.5:.1f} times too "
        f"narrow, or more. {remedy}"
    )
    return [
        Verdict("bias", max(0.0, float(bias.max())) / MAX_BIAS, Finding(biased, "bias")),
        Verdict(
            "overconfidence", math.log(overconfidence, MAX_OVERCONFIDENCE), Finding(narrow, "bias")
        ),
    ]
