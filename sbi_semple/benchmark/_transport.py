"""The exact 2-Wasserstein distance by POT, without the full cost matrix.

POT solves the problem on a sparse set of pairs. Its dual solution then shows which missing pairs
could lower the cost. When none can, the solution is optimal among all pairs.
"""

import math

import torch
from scipy.sparse import coo_array
from torch import Tensor

PAIRS_PER_POINT = 16
BLOCK_ROWS = 200
MAX_PASSES = 200
TOLERANCE = 1e-7


def _cheapest(p: Tensor, q: Tensor, p_duals: Tensor, q_duals: Tensor) -> tuple[float, Tensor]:
    """The lowest reduced cost of any pair, and each point of `p`'s cheapest partners in `q`."""
    q_terms, count = q.square().sum(1) - q_duals, min(PAIRS_PER_POINT, len(q))
    found = [
        torch.addmm(q_terms, block, q.T, alpha=-2).topk(count, largest=False, sorted=False)
        for block in p.split(BLOCK_ROWS)
    ]
    costs, partners = map(torch.cat, zip(*found, strict=True))
    return float((costs.amin(1) + p.square().sum(1) - p_duals).min()), partners


def w2(first: Tensor, second: Tensor) -> float:
    """The 2-Wasserstein distance between two sets of equally many draws."""
    import ot

    # A shift of the means adds to the squared distance, and changes no pairing.
    first, second = first.double(), second.double()
    shift = float((first.mean(0) - second.mean(0)).square().sum())
    unit = float((first.var(0) + second.var(0)).sum().sqrt()) or 1.0
    (a, a_counts), (b, b_counts) = (
        ((draws - draws.mean(0)) / unit).unique(dim=0, return_counts=True)
        for draws in (first, second)
    )
    rows, columns = torch.arange(len(a))[:, None], torch.arange(len(b))[:, None]
    # Pairs are coded as i·len(b) + j. The sorted matching makes the sparse problem feasible.
    pairs = torch.repeat_interleave(a_counts) * len(b) + torch.repeat_interleave(b_counts)
    u, v, cost = a.new_zeros(len(a)), b.new_zeros(len(b)), None
    for _ in range(MAX_PASSES):
        lowest, partners = _cheapest(a, b, u, v)
        if cost is not None and lowest > -TOLERANCE:
            return math.sqrt(max(0.0, cost) * unit**2 / len(first) + shift)
        reverse = _cheapest(b, a, v, u)[1] * len(b) + columns
        pairs = torch.cat([pairs, (rows * len(b) + partners).flatten(), reverse.flatten()]).unique()
        i, j = pairs // len(b), pairs % len(b)
        costs = coo_array(((a[i] - b[j]).square().sum(1).numpy(), (i.numpy(), j.numpy())))
        masses = a_counts.double().numpy(), b_counts.double().numpy()
        cost, log = ot.emd2(*masses, costs, numItermax=10**9, log=True)
        u, v = torch.as_tensor(log["u"]), torch.as_tensor(log["v"])
    raise RuntimeError("The transport problem was not solved. Score with another metric.")
