"""A quick Gaussian fit that tells which readings of the same values deserve a draft."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from sbi_semple.inputs import robust_location_scale
from sbi_semple.likelihood import Table
from sbi_semple.summaries import fit_pilot, soft_clip

# The rows to fit and to judge. The score then errs by some 0.002 nats a value.
PILOT_ROWS = 20_000
# The fit knows no law but the normal one, so a reading that trails by this much may be as good.
SCREEN_MARGIN = 0.01
# The most products of two known things that it picks, and the χ² that each must reach.
NUM_PRODUCTS, MIN_PULL = 24, 15.0


def _standardised(values: Tensor, count: int) -> tuple[Tensor, Tensor]:
    centre, scale = robust_location_scale(values[:count])
    return ((values - centre) / scale).clamp(-1e15, 1e15).float(), scale


def _fitted(y: Tensor, design: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The residuals in their own scale, and its logarithm, by a fit to the first `count` rows."""
    mean, log_scale = fit_pilot(y[:count], design[:count].T[None]) @ design.T
    log_scale = log_scale.clamp(-5, 5)
    return ((y - mean) * (-log_scale).exp()).clamp(-5, 5), log_scale


def pilot_score(
    read: Callable[[Tensor, Tensor], Tensor],
    items: int,
    columns: list[int],
    known: int,
    table: Table,
) -> float:
    """The log density of a held-out simulation.

    Args:
        read: Gives the rows at some of the `items` of some simulations.
        items: How many rows a simulation has.
        columns: The modelled ones.
        known: The first column that is known.
        table: The simulations.
    """
    some = table.itemised(read, items, 0, PILOT_ROWS)
    judges, count = table.held[: max(8, PILOT_ROWS // items)], len(some.train)
    theta = torch.cat([some.theta[some.train], table.theta[judges].repeat(items, 1)]).float()
    values = torch.cat([some.values[some.train], read(judges, torch.arange(items).to(judges))])
    (values, scales), total = _standardised(values, count), 0.0
    for done, column in enumerate(columns):
        y, context = (
            values[:, column],
            soft_clip(values[:, [*columns[:done], *range(known, values.shape[1])]], 5),
        )
        design = pad(torch.cat([theta, theta.square(), context], 1), (1, 0), value=1.0)
        z = _fitted(y, design, count)[0][:count, None]
        factors = torch.cat([theta, context], 1)
        factors = factors - factors[:count].mean(0)
        own = factors[:count]
        sizes = (z.abs() - z.abs().mean()) / (z.abs().std() + 1e-9)
        pulls = torch.stack([(own * v).T @ own for v in (z, sizes)]).square().sum(0)
        pulls = (pulls / (own.square().T @ own.square() + 1)).triu()
        best = pulls.flatten().topk(min(NUM_PRODUCTS, int((pulls > MIN_PULL).sum()))).indices
        products = factors[:, best // len(pulls)] * factors[:, best % len(pulls)]
        z, log_scale = _fitted(y, torch.cat([design, products], 1), count)
        total -= float((0.5 * z.square() + log_scale + scales[column].log())[count:].sum())
    return total / len(judges)
