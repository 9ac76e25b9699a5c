"""Observations with missing values, and simulations made to lack the same ones."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from sbi_semple.inputs.data import TrainingData, fewest_valid
from sbi_semple.inputs.layout import Layout, Observation, SummaryFn
from sbi_semple.inputs.undefined import holds_outcome, undefined_among
from sbi_semple.inputs.warning import ImpossibleError


def rows_with_gaps(
    layout: Layout, observation: Observation, summary_fn: SummaryFn | None
) -> Tensor:
    """The observation's flat rows, with NaN for all that depends on a missing value."""
    values, conditions = observation
    if layout.example is None or not (missing := values.isnan()).any():
        return layout.rows(observation, summary_fn)
    # A summary that skips NaN would no longer mean what it does in the simulations. So the gaps
    # are filled in several ways, and only what never changes is kept.
    size = 10 * values.nan_to_num(0.0).abs().max() + 1
    fills = [layout.example[0], layout.example[-1], size, -size]
    first, *others = (
        layout.rows(Observation(torch.where(missing, fill, values), conditions), summary_fn)
        for fill in fills
    )
    return torch.where((torch.stack(others) == first).all(0), first, math.nan)


def count_undefined(rows: Tensor, data: TrainingData) -> int:
    """How many NaN of an observation's flat rows are undefined, rather than missing at random."""
    absent, x = rows.isnan(), data.raw
    absent = absent[absent.any(1) & holds_outcome(rows, data.num_conditions)]
    if not len(absent) or not x.isnan().any():
        return 0
    pairs = zip(*absent.unique(dim=0, return_counts=True), strict=True)
    return sum(int(n * undefined_among(mask, x, data.theta.shape[1]).sum()) for mask, n in pairs)


@dataclass(frozen=True)
class Gaps:
    """One pattern of missing values. A function of what is left is still a valid summary.

    Attributes:
        kept: The flat columns that stay: all but the positions that lack every channel.
        missing: A mask of those that are missing all the same, and hold `fill`.
        shape: The shape of the structured values that stay.
        undefined: A mask of the gaps that the simulations must have too. Others are at random.
    """

    kept: Tensor
    missing: Tensor
    fill: Tensor
    shape: tuple[int, ...]
    undefined: Tensor

    @classmethod
    def of(cls, missing: Tensor, data: TrainingData) -> "Gaps":
        """From a mask over the flat columns."""
        if data.undefined is not None and torch.equal(missing, data.undefined):
            every = torch.arange(len(missing), device=missing.device)
            return cls(every, missing, torch.zeros_like(data.x[0]), data.shape, missing)
        undefined = undefined_among(missing, data.raw, dim := data.theta.shape[1])
        if (data := data.lacking(undefined)).valid.sum() < fewest_valid(dim):
            raise ImpossibleError(
                "Hardly any simulation has all the values that the observation has: the others "
                "hold NaN there. Check the simulator, or mark those values as missing."
            )
        length, size = (data.shape or (1,))[0], math.prod(data.shape)
        gone = missing[:size].view(length, -1).all(1)  # Never a trial of a session.
        dropped = torch.cat([gone.repeat_interleave(size // length), missing[size:]])
        kept = (~dropped).nonzero()[:, 0]
        fill = data.x[data.valid.nonzero()[:200, 0]][:, kept].median(0).values
        return cls(kept, missing[kept], fill, (int((~gone).sum()), *data.shape[1:]), undefined)

    def __call__(self, x: Tensor) -> Tensor:
        return torch.where(self.missing, self.fill, x[:, self.kept])

    def applied(self, data: TrainingData) -> TrainingData:
        """The simulations without these values. Those that failed stay failed."""
        data = data.lacking(self.undefined)
        return replace(data, x=self(data.x), shape=self.shape, undefined=None)
