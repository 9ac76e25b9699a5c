"""How widely the next round's parameters are spread.

At the posterior itself, simulations lie too close together to show the likelihood's slope, and a
fit that has missed some of it never finds out. So part of a round follows a tempered posterior.
"""

import math

import torch
from scipy.special import chdtri
from torch import Tensor

from sbi_semple.inputs import Prior
from sbi_semple.kernels import chance

# Of 300 trials, the wide part believes 13. The rest go to the posterior, to pin its level.
PROPOSAL_TEMPERING = 0.55
UNTEMPERED_SHARE = 0.25
# A fit's error would mislead a proposal that believed more than one trial in this many simulations,
# or a narrow one that believed this many times more.
SIMULATIONS_PER_TRIAL = 150
NEAR_TRUST = 20.0
# For a single trial, a round larger than this shows the slope as it is. In a smaller one, this
# share goes to a posterior some 1.7 times as wide.
SMALL_ROUND = 1_500
WIDE_SHARE = 0.35
WIDE_POWER = 0.35
# A wide draw is a stray if its tempered likelihood is as low as in this share of a Gaussian's.
# Heavy-tailed experts put a plateau only 12 nats below the peak, which a smaller share would miss.
STRAY_SHARE = 0.02
# Tails give some strays, which a fit needs. Beyond this share of wide draws, they are a plateau.
PLATEAU_SHARE = 1 / 3
# A discrete parameter has no slope, so a value is judged only by simulations at it.
STEPPED_SHARE = 0.3


def tempering(count: int, num_trials: float, num_simulations: int) -> list[tuple[float, int]]:
    """Powers of the likelihood, and how many of `count` parameters to draw at each."""
    most = max(1.0, num_simulations / SIMULATIONS_PER_TRIAL) / num_trials
    if num_trials > 1:
        wide, share = min(num_trials**-PROPOSAL_TEMPERING, most), 1 - UNTEMPERED_SHARE
    else:
        wide, share = WIDE_POWER, WIDE_SHARE * (count <= SMALL_ROUND)
    size = math.floor(share * count)
    parts = [(wide, size), (min(1.0, NEAR_TRUST * most), count - size)]
    return [part for part in parts if part[1]]


def on_a_plateau(log_likelihoods: Tensor, dim: int) -> Tensor:
    """A mask of the wide draws that only a vague prior's volume has put where they are.

    They show no slope, and would stretch the next fit over all of the plateau.
    """
    strays = log_likelihoods < log_likelihoods.max() - chdtri(dim, STRAY_SHARE) / 2
    return strays & (strays.double().mean() > PLATEAU_SHARE)


def stepped(theta: Tensor, prior: Prior) -> Tensor:
    """Parameters of which some have a discrete one moved to a neighbouring value, or drawn anew."""
    if prior.whole is None:
        return theta
    columns, uniform = prior.whole.nonzero()[:, 0], chance.rand_like(theta.new_empty(len(theta), 3))
    moves = torch.zeros_like(theta, dtype=torch.bool)
    moves[torch.arange(len(theta)), columns[chance.randint(len(columns), (len(theta),))]] = True
    anew = prior.rounded(prior.sample(len(theta)))
    other = torch.where(uniform[:, :1] < 0.5, theta + (uniform[:, 1:2] - 0.5).sign(), anew)
    moved = torch.where(moves & (uniform[:, 2:] < STEPPED_SHARE), other, theta)
    return torch.where(prior.log_prob(moved.double()).isfinite()[:, None], moved, theta)
