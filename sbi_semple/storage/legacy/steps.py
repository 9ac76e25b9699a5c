"""Sessions, and outputs whose length varies: series that end where a column of `x` says."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from sbi_semple.factorisations import Factorisation
from sbi_semple.storage.legacy.series import Series


@dataclass(frozen=True)
class Steps(Factorisation):
    """The rows of a series, each of which also knows the length. Those past its end are NaN.

    Items in no order are a series whose past tells nothing.
    """

    series: Series

    def at(self, x: Tensor, places: Tensor) -> Tensor:
        rows, length = self.series.at(x, places), x[:, self.series.columns.numel()]
        left = length - self.series.live[places, None]
        known = torch.stack(
            [length.log1p().expand_as(left), left.clamp_min(1).log(), left / length], 2
        )
        ours, given = rows.tensor_split([rows.shape[2] - self.num_given], 2)
        return torch.cat([ours, known, given], 2).masked_fill_(left[..., None] <= 0, math.nan)

    @property
    def description(self) -> str:
        if self.num_given:
            return "each trial of a session, given its past and its conditions"
        return "each item, given their number and those before it"

    @property
    def items(self) -> int:
        return self.series.items

    @property
    def num_given(self) -> int:
        return self.series.given
