"""The integral of a prior whose `log_prob` may lack its constant, by bridge sampling.

The evidence needs it, and so does every proposal that has the prior as one of its parts.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from sbi_semple.inputs.space import FreeSpace
from sbi_semple.kernels import chance

# Draws on each side of the bridge. In a few dimensions they give the constant to about 0.01.
NUM_DRAWS = 4_000
NUM_STEPS = 30
# An estimate within this many standard errors of zero is that of a normalised prior.
CHANCE = 4.0


class Constant(NamedTuple):
    """A log integral and its standard error, which is infinite if nothing could be told."""

    value: float
    error: float


def log_integral(
    log_prob: Callable[[Tensor], Tensor], sample: Callable[[int], Tensor], space: FreeSpace
) -> Constant:
    """Meng and Wong's (1996) estimate, between the prior and a Gaussian in free coordinates."""
    fitted, own = space(sample(2 * NUM_DRAWS)).chunk(2)
    centre = fitted.mean(0)
    tril, failed = torch.linalg.cholesky_ex(fitted.T.cov().view(space.dim, -1))
    if failed:
        return Constant(0.0, math.inf)
    gaussian = torch.distributions.MultivariateNormal(centre, scale_tril=tril, validate_args=False)

    def log_ratio(u: Tensor) -> Tensor:
        theta = space.inv(u)
        ratio = log_prob(theta) - space.log_abs_det_jacobian(theta, u) - gaussian.log_prob(u)
        return ratio.nan_to_num(-math.inf, -math.inf, -math.inf)

    ours, theirs = log_ratio(own), log_ratio(centre + chance.randn_like(own) @ tril.T)
    value = ours.median()
    for _ in range(NUM_STEPS):
        toward, back = (theirs - value).sigmoid(), (value - ours).sigmoid()
        value = value + toward.mean().log() - back.mean().log()
    error = math.sqrt(sum(float(p.var() / p.mean() ** 2) for p in (toward, back)) / NUM_DRAWS)
    if not math.isfinite(float(value) + error):
        return Constant(0.0, math.inf)
    return Constant(float(value) if abs(value) > CHANCE * error else 0.0, error)
