"""Finding columns that are repeated measurements of the same things."""

import torch
from scipy.optimize import linear_sum_assignment
from scipy.special import chdtri
from torch import Tensor

from sbi_semple.kernels import as_array
from sbi_semple.summaries.ranks import MAX_SCORE, Ranks
from sbi_semple.summaries.reduction import informative_columns
from sbi_semple.summaries.warp import distinct_columns, theta_basis

# The chance that two columns with one law are taken to differ.
DIFFERENCE_RATE = 1e-5
MAX_REPEATED_COLUMNS = 64
# The search ends after this many columns that have no like, since each costs a test of all.
MAX_LONE_COLUMNS = 6


def _dependence(values: Tensor, basis: Tensor) -> Tensor:
    """For each column, a χ² statistic against a mean of zero at every `θ`."""
    return (
        (basis.T @ values).square() / (basis.square().T @ values.square()).clamp_min(1e-30)
    ).sum(0)


def _classes(x: Tensor, basis: Tensor) -> list[Tensor] | None:
    """Sets of equally many columns that share their law given `θ`; None if they are a minority."""
    left, classes = torch.arange(x.shape[1], device=x.device), list[Tensor]()
    limit = float(chdtri(2 * basis.shape[1], DIFFERENCE_RATE))
    while len(left):
        scores = Ranks.fit(x[:, left[0]])(x[:, left]).clamp(-MAX_SCORE, MAX_SCORE)
        gaps = (scores - scores[:, :1], scores.abs() - scores[:, :1].abs())
        alike = _dependence(gaps[0], basis) + _dependence(gaps[1], basis) < limit
        classes.append(left[alike])
        left = left[~alike]
        if sum(len(each) == 1 for each in classes) > min(x.shape[1] / 2, MAX_LONE_COLUMNS):
            return None
    size = max(map(len, classes))
    classes = [each for each in classes if len(each) == size]
    return classes if size > 1 and 2 * size * len(classes) >= x.shape[1] else None


def find_repeats(x: Tensor, theta: Tensor) -> tuple[Tensor, Tensor] | None:
    """Columns `(r, m)` of `r` items with the same law, and the others that tell `θ`; or None.

    Whether the items are independent is for held-out simulations to judge.
    """
    columns, basis = distinct_columns(x), theta_basis(theta)
    if len(columns) > 1:
        columns = columns[informative_columns(x[:, columns], basis)]
    basis = torch.cat([torch.full_like(basis[:, :1], len(x) ** -0.5), basis], 1)
    if (
        not 1 < len(columns) <= MAX_REPEATED_COLUMNS
        or (classes := _classes(x[:, columns], basis)) is None
    ):
        return None
    items, residuals = [], list[Tensor]()
    for members in (columns[each] for each in classes):
        scores = Ranks.fit(x[:, members].flatten())(x[:, members]).clamp(-MAX_SCORE, MAX_SCORE)
        residual = scores - basis @ (basis.T @ scores)
        if residuals:  # A column joins the item whose noise it shares.
            products = [
                (earlier[:, :, None] * residual[:, None]).flatten(1) for earlier in residuals
            ]
            links = torch.stack([_dependence(each, basis) for each in products]).sum(0)
            order = linear_sum_assignment(as_array(links.view(len(members), -1)), maximize=True)[1]
            members, residual = members[order], residual[:, order]
        items.append(members)
        residuals.append(residual)
    repeats = torch.stack(items, 1)
    return repeats, columns[~torch.isin(columns, repeats)]
