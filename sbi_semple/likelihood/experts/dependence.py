"""Score tests for which parts of the experts' noise depend on `θ`."""

import torch
from scipy.special import chdtri
from torch import Tensor

from sbi_semple.likelihood.experts.model import Columns, Experts, linear

# The chance that a score test finds dependence on θ where there is none. The second rate
# is for correlations, and is shared among all pairs of columns.
FALSE_ALARM_RATE = 1e-3
PAIR_FALSE_ALARM_RATE = 0.02
MAX_PAIRS_PER_COLUMN = 3
# The test sees an effect only to first order and row by row, so its estimate is widened, and
# each row borrows from the others.
VARIANCE_FACTOR = 3.0
POOLED_SHARE = 0.3
# The multiplications that the tests may take, of which each value's own passes cost this many.
TEST_BUDGET = 400_000_000
TEST_OVERHEAD = 1_000
MIN_TEST_ROWS = 2_000


def _signal_variance(score: Tensor, information: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's effect variance and χ² statistic, from scores and variances `(K, rows, L)`."""
    statistic = (score.square() / information.clamp_min(1e-6)).sum((0, 2))
    excess = (statistic - score.shape[0] * score.shape[2]).clamp_min(0)
    return excess / information.sum((0, 2)).clamp_min(1.0), statistic


def find_dependence(
    experts: Experts, frames: Tensor, spread: Tensor, data: Columns
) -> tuple[dict[str, Tensor], Tensor | None]:
    """Test experts with constant noise, and estimate the size of what was found.

    Args:
        experts: The fit to test.
        frames: Each expert's map to its own coordinates of `θ`.
        spread: Each expert's noise scale by column, shape `(K, d)`.
        data: The simulations.

    Returns:
        For each field of `Experts` that is needed, the prior variance of each row's slopes, by
        empirical Bayes; and the `pairs` that go with `coupling`.
    """
    count, dim = spread.shape
    work = count * dim * (TEST_OVERHEAD + dim * len(data.a))
    data = data[: max(MIN_TEST_ROWS, TEST_BUDGET // work)]
    residual, z, log_shares = experts.noise(data.a, data.y)
    shares = log_shares.softmax(0)
    u = linear(frames[:, 1:], data.a) * torch.where(shares > 1e-4, shares, 0.0)[:, None]
    z = z.clamp(-5, 5)
    found, pairs, dof = {}, None, count * u.shape[1]
    scores = {"inner_scale": z.square() - 1}
    if dim > 1:
        scores["outer_scale"] = (residual * (experts.whitener.mT @ z)).clamp(-50, 50) - 1
    for name, score in scores.items():
        variance, by_row = _signal_variance(score @ u.mT, score.square() @ u.square().mT)
        overall = by_row.sum() > chdtri(dof * dim, FALSE_ALARM_RATE)
        if overall or by_row.max() > chdtri(dof, FALSE_ALARM_RATE / dim):
            found[name] = VARIANCE_FACTOR * (POOLED_SHARE * variance.mean() + variance)
    if dim > 1:
        residual = (residual / spread[..., None]).clamp(-5, 5)
        squares = residual.square().mT
        sums = [
            ((w @ residual.mT).flatten(1), (w.square() @ squares).flatten(1))
            for w in (z * column[:, None] for column in u.unbind(1))
        ]
        score, information = (torch.stack(part, 2) for part in zip(*sums, strict=True))
        variance, by_pair = _signal_variance(score, information)
        by_pair = by_pair.view(dim, dim).tril(-1).flatten()
        strength, index = by_pair.topk(min(MAX_PAIRS_PER_COLUMN * dim, len(by_pair)))
        if len(index := index[strength > chdtri(dof, PAIR_FALSE_ALARM_RATE / dim**2)]):
            pairs = torch.stack([index // dim, index % dim])
            found["coupling"] = VARIANCE_FACTOR * variance[index]
    return found, pairs
