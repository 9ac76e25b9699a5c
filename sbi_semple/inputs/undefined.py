"""Features that some simulations leave undefined, such as the interval between no spikes.

Which features are NaN is then part of the data. A fit is made to the simulations with one such
pattern, and all others count as its failures, so that its likelihood includes `P(pattern | θ)`.
"""

import torch
from torch import Tensor

from sbi_semple.inputs.arrays import finite_rows

# A pattern in fewer simulations than this, beside two for each parameter, cannot be fitted.
MIN_SHARING = 20


def holds_outcome(x: Tensor, num_conditions: int) -> Tensor:
    """A mask of the flat rows in which any outcome is not NaN."""
    return ~x[:, : x.shape[1] - num_conditions].isnan().all(1)


def _patterns(absent: Tensor, dim: int) -> tuple[Tensor, Tensor]:
    """Those of these rows that recur often enough for a fit, and their counts."""
    if not len(absent):
        return absent, absent.new_zeros(0, dtype=torch.long)
    patterns, counts = absent.unique(dim=0, return_counts=True)
    common = counts >= MIN_SHARING + 2 * dim
    return patterns[common], counts[common]


def undefined_among(missing: Tensor, x: Tensor, dim: int) -> Tensor:
    """The largest part of a trial's `missing` columns that simulations `x` often lack as well."""
    absent = x.isnan()
    patterns, _ = _patterns(absent[absent.any(1) & ~(absent & ~missing).any(1)], dim)
    return patterns[patterns.sum(1).argmax()] if len(patterns) else torch.zeros_like(missing)


def usual_pattern(
    x: Tensor, num_conditions: int, dim: int, observed: Tensor | None
) -> Tensor | None:
    """That of the main fit: the observed trials' commonest, or else one that can be fitted.

    None stands for complete rows.
    """
    if observed is not None and len(observed):
        masks, counts = observed.isnan().unique(dim=0, return_counts=True)
        if (pattern := undefined_among(masks[counts.argmax()], x, dim)).any():
            return pattern
    patterns, counts = _patterns(x.isnan()[holds_outcome(x, num_conditions)], dim)
    return patterns[counts.argmax()] if len(patterns) and patterns.any(1).all() else None


def matching(x: Tensor, pattern: Tensor | None) -> tuple[Tensor, Tensor]:
    """Rows with zero for the NaN of those that have this pattern, and a mask of those."""
    if pattern is None or not pattern.any():
        return x, finite_rows(x)
    alike = torch.where(pattern, x.isnan(), x.isfinite()).all(1)
    return x.masked_fill(alike[:, None] & pattern, 0.0), alike


def num_sharing(incomplete: Tensor, num_conditions: int, dim: int) -> int:
    """How many of these rows only lack some outcomes, and the same ones as many others."""
    partial = holds_outcome(incomplete, num_conditions) & ~incomplete.isinf().any(1)
    return int(_patterns(incomplete[partial].isnan(), dim)[1].sum())
