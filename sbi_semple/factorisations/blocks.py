"""Finding the parts of a flat row: stretches in which each column is like the one a period on."""

import math

import torch
from torch import Tensor

from sbi_semple.inputs import doubled_midranks, sorted_columns
from sbi_semple.summaries import MIN_LENGTH, residuals

MAX_PERIOD = 8
# Standard errors by which like columns differ less than once in a million comparisons.
LIKENESS = 5.0
# A row in more pieces than this is one curve that changes too fast to look like itself.
MAX_BLOCKS, MAX_LOOSE = 4, 12


class _Columns:
    """Simulated columns `(n, d)`, compared by their margins and by how they follow `θ`."""

    def __init__(self, x: Tensor, theta: Tensor) -> None:
        self._sorted = sorted_columns(x).T
        scores = doubled_midranks(x).float() / len(x) - 1
        self._curves = curves = _unit(torch.cat([theta, theta.abs()], 1).float())
        self._links = torch.cat([_unit(part).T @ curves for part in (scores, scores.abs())], 1)
        self._noise, self._count = residuals(scores, curves), len(x)
        self._deciles = self._sorted[:, len(x) // 20 :: max(1, len(x) // 10)].contiguous()

    def distances(self, period: int) -> Tensor:
        """From each column to the one `period` later, in standard errors."""
        below = [
            torch.searchsorted(part, self._deciles[:-period], right=True)
            for part in (self._sorted[:-period], self._sorted[period:])
        ]
        margins = (below[0] - below[1]).abs().amax(1) / math.sqrt(self._count / 2)
        links = (self._links[:-period] - self._links[period:]).abs().amax(1)
        return margins.maximum(links * math.sqrt(self._count / 2))

    def runs_on(self, column: int) -> bool:
        """Whether its noise goes with the last column's, at least half as well as that did."""
        own = _unit(self._noise[:, column - 2 : column + 1])
        before, across = (own[:, :-1] * own[:, 1:]).sum(0).abs().tolist()
        return across > max(before / 2, LIKENESS / math.sqrt(self._count))

    def dependence(self, first: Tensor, second: Tensor) -> float:
        """How clearly the noise of some columns goes with that of their partners, at any `θ`.

        The last of `second`, which may be longer, is held against the first column's partner.
        """
        one, other = (_unit(self._noise[:, columns]) for columns in (first, second))
        pairs = [(a, b) for a in (one, _unit(one.abs())) for b in (other, _unit(other.abs()))]
        strangers = [(a * (b - b.roll(1, 1))[:, : len(first)]).sum(1) for a, b in pairs]
        factors = torch.cat([one[:, :1] ** 0, self._curves * math.sqrt(self._count)], 1)
        products = torch.stack(strangers, 1)[:, :, None] * factors[:, None]
        # Along one curve the terms cancel, but for those at its ends: about one correlation.
        sums = products.sum(0).abs() - float(len(first) > 1)
        return float((sums / (products.square().sum(0).sqrt() + 1e-30)).max())


def _unit(values: Tensor) -> Tensor:
    return (values := values - values.mean(0)) / (values.norm(dim=0) + 1e-6)


def _longest(linked: Tensor) -> tuple[int, int]:
    """The start and length of the longest run."""
    values, counts = linked.unique_consecutive(return_counts=True)
    best = int((counts * values).argmax())
    return int(counts[:best].sum()), int(counts[best] * values[best])


def _with_channels(columns: _Columns, block: Tensor) -> Tensor:
    """A block whose channels have one law shows them only by the noise that they share."""
    for count in (count for count in (2, 3) if block.shape[1] == 1 and not len(block) % count):
        beside, after = block.view(-1, count), block.view(count, -1).T
        within = columns.dependence(beside[:, 0], beside[:, 1])
        if within > LIKENESS > columns.dependence(beside[:-1, -1], beside[1:, 0]):
            return beside
        # A wave is also like itself much later, but it runs on across the seam.
        apart = not columns.runs_on(int(after[0, 1]))
        if apart and columns.dependence(after[:, 0], after[:, 1]) > LIKENESS > within:
            return after
    return block


def find_blocks(x: Tensor, theta: Tensor) -> list[Tensor]:
    """The columns `(length, channels)` of each long part of simulations `(n, d)`; perhaps none."""
    columns, width, blocks = _Columns(x, theta), x.shape[1], list[Tensor]()
    periods = range(1, min(MAX_PERIOD, width // MIN_LENGTH) + 1)
    distances = [columns.distances(period) for period in periods]
    # Along a curve, neighbours differ for real. An edge stands out from that as well.
    usual = min((float(each.median()) for each in distances), default=0.0)
    links = [each < LIKENESS + usual * (usual > LIKENESS / 2) for each in distances]
    free = torch.ones(width, dtype=torch.bool, device=x.device)
    for _ in range(MAX_BLOCKS):
        best = free.nonzero()[:0]
        for period, linked in zip(periods, links, strict=True):
            start, count = _longest(linked & free[:-period] & free[period:])
            length = count // period + 1
            if length >= MIN_LENGTH and length * period > best.numel() + period:
                best = start + torch.arange(length * period, device=x.device).view(length, period)
        if not best.numel():
            break
        # A series' start is not yet like the rest, but is fixed or passes its noise on.
        for _ in range(MAX_LOOSE):
            row = best[0] - best.shape[1]
            if row[0] < 0 or not free[row].all():
                break
            fixed = (x[:, row] == x[0, row]).all()
            if not fixed and columns.dependence(row[:1], best[[0, -1], 0]) < LIKENESS:
                break
            best = torch.cat([row[None], best])
        free[best] = False
        blocks.append(best)
    if free.sum() > MAX_LOOSE:
        return []
    merged = list[Tensor]()
    for block in sorted(blocks, key=lambda each: int(each[0, 0])):
        last = merged[-1] if merged else block[:0]
        if len(last) == len(block) and columns.dependence(last[:, 0], block[:, 0]) > LIKENESS:
            merged[-1] = torch.cat([last, block], 1)
        else:
            merged.append(_with_channels(columns, block))
    return merged
