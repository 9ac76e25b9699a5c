"""Simulation-based calibration (Talts et al., 2018), and what a design can identify.

Under exact inference, the rank of a truth from the prior among its posterior's draws is uniform.
Its normal score z = Φ⁻¹(rank) then has mean zero and variance one.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import torch
from scipy.special import chdtri, ndtri
from torch import Tensor

from sbi_semple.checks.report import Finding, Verdict
from sbi_semple.kernels import chance

# The chance that exact inference fails any test of any parameter.
FALSE_ALARMS = 0.01
# With enough data sets any approximation shows. Less than this bias in SDs, or this factor in the
# SD, changes no conclusion. A posterior that is too wide misleads less, and may be more so.
SLIGHT_BIAS, SLIGHT_NARROWING, SLIGHT_WIDENING = 0.15, 1.15, 1.3
# The joint density is hurt by the error in every direction at once.
SLIGHT_SHORTFALL = 0.4
# Among a thousand draws, no score can be told beyond this.
MAX_SCORE = 3.2
# The plot's band holds all of a calibrated parameter's curve with this chance.
BAND_LEVEL, NUM_BAND_POINTS, NUM_BAND_DRAWS = 0.95, 50, 4_000
# With a smaller contraction, the data take less than a tenth off a parameter's spread.
MIN_CONTRACTION = 0.2
# Two parameters whose sum alone is known each have a contraction of a half. They are tied if the
# others explain this share of their variance.
MAX_TIED_CONTRACTION, MIN_TIED_SHARE = 0.65, 0.7
REMEDY = "Use more simulations, and leave num_components and covariance at their defaults."


def ranks_of(truth: Tensor, draws: Tensor) -> Tensor:
    """Of `truth` `(L,)` among `draws` `(n, L)`, from 0 to 1. Ties are broken at random."""
    below, equal = (draws < truth).sum(0), (draws == truth).sum(0)
    return (below + chance.rand_like(truth.double()) * (equal + 1)) / (len(draws) + 1)


def learning(draws: Tensor, prior_draws: Tensor) -> tuple[Tensor, Tensor]:
    """Each parameter's contraction, and the share of its variance that the others explain.

    The contraction is one less the ratio of the posterior's variance to the prior's. Both figures
    are of the prior's quantiles, so that they exist under any prior and ignore a change of scale.
    """
    ordered = prior_draws.T.double().sort(1).values.contiguous()

    def quantiles(theta: Tensor) -> Tensor:
        theta = theta.T.double().contiguous()
        ends = torch.searchsorted(ordered, theta) + torch.searchsorted(ordered, theta, right=True)
        return ends.double() / (2 * ordered.shape[1])

    after = quantiles(draws)
    links = torch.atleast_2d(_scores(after).corrcoef()).nan_to_num().fill_diagonal_(1 + 1e-6)
    explained = 1 - 1 / torch.linalg.inv(links).diagonal()
    return 1 - after.var(1) / quantiles(prior_draws).var(1), explained


def unidentified(contractions: Tensor, explained: Tensor, names: Sequence[str]) -> dict[str, str]:
    """By name, why a parameter is not identified, from `learning` on each data set `(n, L)`."""
    found = {}
    medians = explained.median(0).values
    for name, own, share in zip(names, contractions.mean(0), medians, strict=True):
        if own < MAX_TIED_CONTRACTION and share > MIN_TIED_SHARE:
            found[name] = "a trade-off with others, along a ridge or between modes"
        elif own < MIN_CONTRACTION:
            found[name] = "too little effect on the data"
    return found


def _scores(ranks: Tensor) -> Tensor:
    return torch.special.ndtri(ranks).clamp(-MAX_SCORE, MAX_SCORE)


def rank_verdicts(ranks: Tensor, heights: Tensor, names: Sequence[str]) -> list[Verdict]:
    """From the `ranks` `(n, L)` of the truths, and those `(n,)` of their log densities."""
    count, rate = len(ranks), FALSE_ALARMS / (4 * len(names) + 1)
    error = -float(ndtri(rate)) / math.sqrt(count)
    wide, narrow = (math.log(chdtri(count - 1, p) / (count - 1)) / 2 for p in (1 - rate, rate))
    verdicts = []
    for name, z in zip(names, _scores(ranks).T, strict=True):
        bias, spread = float(z.mean()), max(1e-3, float(z.std()))
        inside = (
            f"its 90% intervals hold {float((z.abs() < 1.645).double().mean()):.0%} of the truths"
        )
        side = "low" if bias > 0 else "high"
        biased = f"The posterior of {name} lies too {side}, by {abs(bias):.1f} of its SDs. {REMEDY}"
        sharp = f"The posterior of {name} is too narrow: {inside}. {REMEDY}"
        blunt = f"The posterior of {name} is too wide, by a factor of {1 / spread:.1f}. {REMEDY}"
        verdicts += [
            Verdict("bias", abs(bias) / max(SLIGHT_BIAS, error), Finding(biased, "bias")),
            Verdict(
                "overconfidence",
                max(0.0, math.log(spread)) / max(math.log(SLIGHT_NARROWING), narrow),
                Finding(sharp, "bias"),
            ),
            Verdict(
                "underconfidence",
                max(0.0, -math.log(spread)) / max(math.log(SLIGHT_WIDENING), -wide),
                Finding(blunt, "information"),
            ),
        ]
    # A posterior can have the right margins and miss a thin ridge (Modrák et al., 2023).
    missed = (
        f"The posterior is too narrow in some direction: its 90% regions hold "
        f"{float((heights > 0.1).double().mean()):.0%} of the truths. {REMEDY}"
    )
    shortfall = max(0.0, -float(_scores(heights).mean())) / max(SLIGHT_SHORTFALL, error)
    return [*verdicts, Verdict("joint coverage", shortfall, Finding(missed, "bias"))]


@lru_cache
def rank_band(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Points from 0 to 1, and how far the ECDF of so many uniform ranks may stray at each."""
    points = np.linspace(0, 1, NUM_BAND_POINTS + 1)
    sizes = np.random.default_rng(0).multinomial(count, np.diff(points), NUM_BAND_DRAWS)
    errors = np.sqrt(points * (1 - points) / count)
    strays = abs(sizes.cumsum(1)[:, :-1] / count - points[1:-1]) / errors[1:-1]
    return points, np.quantile(strays.max(1), BAND_LEVEL) * errors
