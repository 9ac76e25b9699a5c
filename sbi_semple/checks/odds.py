"""The odds of several models at an observation, corrected by a classifier of their simulations.

Each surrogate gives every simulation an evidence. If all were exact, those would be the logits of
the best classifier. So a logistic regression starts from them, and departs from them as far as the
marginal likelihood asks for: by a constant, by their own differences, or by plain features of `x`.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from sbi_semple.gllim import cholesky, invert
from sbi_semple.summaries import soft_clip

# Nats beyond which a difference of evidences is believed only logarithmically.
EVIDENCE_RANGE = 6.0
NEWTON_STEPS = 12
# The prior variance of a weight that the simulations have not yet judged, and its bounds.
FIRST_VARIANCE, VARIANCES = 0.05, (1e-6, 1e4)
# No logit moves further than this in one step, which keeps Newton's method from overshooting.
MAX_STEP = 4.0


class Odds(NamedTuple):
    """Each model's logit, and a root `(·, K)` of their covariance."""

    logits: Tensor
    root: Tensor


def classified(evidences: Tensor, features: Tensor, labels: Tensor, comparable: bool) -> Odds:
    """From rows of evidences `(n + 1, K)` and features, the observation's last.

    The evidences are `comparable` if all models give them in the units of the same values.
    """
    count = evidences.shape[1]
    gaps = evidences.double().nan_to_num(-1e30, -1e30, -1e30)
    # In the units of different summaries, each model's evidences have a level of their own. In
    # common units, taking it out would move the clip's bend to where the odds are even.
    levels = torch.stack([gaps[:-1][labels == k, k].median() for k in range(count)])
    levels = torch.zeros_like(levels) if comparable else levels
    gaps = gaps - levels
    gaps = soft_clip((gaps - gaps.amax(1, keepdim=True)).clamp_min(-1e3), EVIDENCE_RANGE)
    start, slopes = (
        gaps + soft_clip(levels - levels.max(), EVIDENCE_RANGE),
        gaps - gaps.mean(1, keepdim=True),
    )
    parts = [
        torch.ones_like(gaps[:, :1]),
        (slopes - slopes.mean(0)) / EVIDENCE_RANGE,
        features.double(),
    ]
    design, hits = torch.cat(parts, 1), one_hot(labels, count).to(gaps)
    groups = torch.repeat_interleave(labels.new_tensor([p.shape[1] for p in parts])).repeat(count)
    variances = gaps.new_tensor([10.0, 1.0, FIRST_VARIANCE / max(1, features.shape[1])])
    weights = design.new_zeros(count, design.shape[1])
    for step in range(NEWTON_STEPS):
        shares = (start + design @ weights.T)[:-1].softmax(1)
        spread = (shares[..., None] * design[:-1, None]).flatten(1)
        curvature = (
            torch.block_diag(*(spread.T @ design[:-1]).split(design.shape[1])) - spread.T @ spread
        )
        root = invert(cholesky(curvature + (1 / variances[groups]).diag()))
        pull = ((hits - shares).T @ design[:-1]).flatten() - weights.flatten() / variances[groups]
        move = (root.T @ (root @ pull)).view_as(weights)
        weights = weights + move * min(
            1.0, MAX_STEP / float((design @ move.T).abs().quantile(0.99) + 1e-9)
        )
        if step < NEWTON_STEPS - 2:  # MacKay's (1992) update.
            fitted = groups.bincount(1 - root.square().sum(0) / variances[groups], 3)
            variances = (
                groups.bincount(weights.flatten().square(), 3) / fitted.clamp_min(1e-9)
            ).clamp(*VARIANCES)
    logits = start[-1] + weights @ design[-1]
    return Odds(logits, root.view(len(root), count, -1) @ design[-1])
