"""Observed levels that a model's simulations lack, and that may be merely rare under it.

In a comparison they must not rule the model out. They are left out of its likelihood, and its
evidence is multiplied by an estimate of their probability.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from sbi_semple.inputs import Layout, TrainingData
from sbi_semple.methods import latest_rows

# A column with more values than this has a distribution that reaches beyond them.
MAX_LEVELS = 8
# A level that no simulation has is not rare if it takes more than this share of the trials.
MAX_SHARE = 0.1
# Under Jeffreys' prior, a level that n draws lack has a Gamma(1/2, n) rate. These are the mean of
# n times that rate, and the SD of its logarithm.
UNSEEN_COUNT, LOG_RATE_SD = 0.5, math.pi / math.sqrt(2)


@dataclass(frozen=True)
class Rarities:
    """A mask of such values in an observation, and their estimated log probability.

    Attributes:
        unknown: Whether one is in no simulation at all, not only in none near the posterior.
    """

    mask: Tensor
    log_probability: float
    unknown: bool

    @property
    def count(self) -> int:
        return int(self.mask.sum())

    @classmethod
    def find(cls, observed: Tensor, data: TrainingData, layout: Layout) -> "Rarities | None":
        """Those of trials `(T, *shape)`, if there are any and they are few."""
        if layout.example is not None or (layout.packed and not layout.num_given):
            return None
        if not data.valid.any():
            return None
        width = len(layout.columns) if layout.columns else math.prod(layout.shape[layout.packed :])
        x = data.x[:, : math.prod(data.shape)].reshape(len(data.x), -1, width + layout.num_given)
        mask, total, unknown = torch.zeros_like(observed, dtype=torch.bool), 0.0, False
        near, items = x[data.valid & latest_rows(data)], slice(1 if layout.packed else 0, None)
        seen, marks = (part.view(len(observed), -1, width)[:, items] for part in (observed, mask))
        for column in (seen == seen.round()).flatten(0, 1).any(0).nonzero()[:, 0].tolist():
            levels, own = near[..., column].unique().cpu(), seen[..., column]
            if len(levels) > MAX_LEVELS or not torch.equal(levels, levels.round()):
                continue
            new = (own == own.round()) & ~torch.isin(own, levels)
            if 0 < (count := int(new.sum())) <= max(1, MAX_SHARE * own.numel()):
                marks[..., column] = new
                total += count * math.log(UNSEEN_COUNT / near[..., column].numel())
                unknown |= not torch.isin(own[new], x[..., column].cpu()).all()
        left = observed.masked_fill(mask, math.nan).isfinite().any()
        return cls(mask, total, unknown) if mask.any() and left else None
