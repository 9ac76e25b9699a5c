"""How far simulations lie from an observation, on a scale that no wild value can spoil."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from sbi_semple.inputs.arrays import sorted_columns, take_columns

# This many columns know a mean of logarithms to 0.1, whatever the length of `x`.
MAX_COLUMNS = 128
# A gap is small if this share of some round's simulations has a smaller one.
CLOSE_SHARE = 0.1
MAX_LOG = math.log(torch.finfo(torch.float64).max)


@dataclass(frozen=True)
class Threshold:
    """The mean of `log(1 + |x − centre| / unit)` over some columns, and a limit on it.

    Simulations beyond the limit count as failures. That leaves the likelihood of anything within it
    as it is, since the chance of failing is modelled.

    Attributes:
        amounts: A mask of the columns that are never negative. A gap cannot show that such a value
            has collapsed, so its unit shrinks with it. A hundredth is then as far as 100 times.
    """

    columns: Tensor
    centre: Tensor
    unit: Tensor
    limit: float = math.inf
    amounts: Tensor | None = None

    @classmethod
    def around(cls, observed: Tensor, x: Tensor, rounds: list[Tensor]) -> "Threshold":
        """From an observation's flat trials, flat simulations, and a mask of each round."""
        columns = observed.isfinite().any(0).nonzero()[:, 0]
        columns = columns[:: math.ceil(len(columns) / MAX_COLUMNS)]
        centre, units, x = observed[:, columns].nanmedian(0).values, [], take_columns(x, columns)
        for mask in rounds:
            gaps = (x[mask] - centre).abs()
            skipped = int(CLOSE_SHARE * (~gaps.isnan().all(1)).sum())
            gaps = sorted_columns(gaps.nan_to_num(math.inf, math.inf))[skipped:]
            # Among counts, a small gap is the least that is not zero.
            units.append(gaps.masked_fill(gaps == 0, math.inf).amin(0))
        spread = (observed[:, columns] - centre).abs().nanmedian(0).values
        return cls(columns, centre, (torch.stack(units).amin(0) + spread).clamp(max=1e300))

    def distances(self, x: Tensor) -> Tensor:
        """Those of flat rows; NaN for a row that holds nothing else."""
        gaps = ((x := take_columns(x, self.columns)) - self.centre).abs_().div_(self.unit)
        if self.amounts is not None and self.amounts.any():
            shrinkage = (self.centre.abs() + self.unit) / (x.abs() + self.unit)
            gaps *= shrinkage.mul_(self.amounts).clamp_min_(1)
        return gaps.log1p_().clamp_(max=MAX_LOG).nanmean(1)

    def within(self, x: Tensor) -> Tensor:
        """A mask of the flat rows that are no further than the limit."""
        return self.distances(x) <= self.limit

    def squares(self, x: Tensor, among: Tensor) -> Tensor:
        """Mean squared gaps of flat rows, in units of the scatter `among` some; NaN is infinite."""
        x = x[:, self.columns]
        scatter = (x[among] - x[among].nanmedian(0).values).abs().nanmedian(0).values
        gaps = (x - self.centre) / scatter.where(scatter > 0, self.unit)
        return gaps.square().nanmean(1).nan_to_num(math.inf, math.inf)

    def rank_gaps(self, x: Tensor) -> Tensor:
        """How many of these flat rows lie between each and the observation, on average."""
        gaps = (x[:, self.columns] - self.centre).nan_to_num(math.inf, math.inf, -math.inf)
        ranks = gaps.argsort(dim=0, stable=True).argsort(0)
        return (ranks - (gaps < 0).sum(0) + 0.5).abs().mean(1)
