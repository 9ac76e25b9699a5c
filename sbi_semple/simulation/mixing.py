"""Whether simulations at one parameter set follow the same law in different company."""

from statistics import NormalDist

import torch
from torch import Tensor

from sbi_semple.inputs import doubled_midranks

# The chance that independent rows are taken for mixed ones, which costs only time.
FALSE_ALARM = 2e-3


def _midranks(values: Tensor) -> Tensor:
    values = values.reshape(len(values), -1).double()
    ranks = doubled_midranks(values.nan_to_num(torch.finfo(torch.float64).max)).double()
    return ranks - ranks.mean(0)


def far_apart(results: Tensor) -> list[int]:
    """The two of several sets whose `results` `(sets, repeats, ...)` differ most in rank."""
    ranks = _midranks(results.flatten(0, 1)).unflatten(0, results.shape[:2]).mean(1)
    return list(divmod(int(torch.cdist(ranks, ranks).triu(1).argmax()), len(ranks)))


def laws_differ(first: Tensor, second: Tensor) -> bool:
    """Rank tests of two equally large groups of results, on each column and on their sum."""
    ranks = _midranks(torch.cat([first, second]))
    # Each of the two tests gets half the chance, however many columns the first has.
    for scores in (ranks, _midranks(ranks.sum(1, keepdim=True))):
        errors = (scores.square().sum(0) * len(first) / (2 * len(scores) - 2)).sqrt()
        limit = -NormalDist().inv_cdf(FALSE_ALARM / 8 / scores.shape[1])
        if (scores[: len(first)].sum(0).abs() > limit * errors + 1e-9).any():
            return True
    return False
