"""Least squares and the marginal-likelihood update, which every fit in the package shares."""

import math

import numpy as np
import torch
from scipy.linalg.lapack import dpotrf, dtrtri
from torch import Tensor

from sbi_semple.gllim import cholesky, invert
from sbi_semple.kernels import as_array

# A function is redundant if the earlier ones leave less than this share of its mean square.
MIN_NEW_SHARE = 1e-5


def gram_matrix(rows: Tensor) -> Tensor:
    """`rowsᵀ rows` in float64. NumPy uses the symmetry, and so takes half of torch's time."""
    array = rows.cpu().numpy()
    return torch.from_numpy(array.swapaxes(-1, -2) @ array).to(rows.device, torch.float64)


def covariance_root(information: Tensor, penalties: Tensor) -> Tensor:
    """`R` such that `RᵀR` is the weights' covariance, from their information and penalties."""
    roots = np.array(as_array(information), np.float64)
    np.einsum("...ii->...i", roots)[...] += as_array(penalties)
    # LAPACK reads each transpose in place, which takes half of torch's time.
    for upper in roots.reshape(-1, *roots.shape[-2:]).swapaxes(1, 2) if roots.size else ():
        if dpotrf(upper, overwrite_a=True)[1] or not np.isfinite(upper[-1, -1]):
            return invert(cholesky(information + penalties.diag_embed()))
        dtrtri(upper, overwrite_c=True)
    return torch.from_numpy(roots).to(information)


class LeastSquares:
    """Regressions on one design `(n, P)`.

    Args:
        design: The functions to regress on.
        penalties: The prior precision of each weight; by default just enough for a solution.
        weights: Those of the rows.

    Attributes:
        root: The `covariance_root` of the coefficients.
    """

    def __init__(
        self, design: Tensor, penalties: Tensor | None = None, weights: Tensor | None = None
    ) -> None:
        self._weighted = design if weights is None else design * weights[:, None]
        gram = gram_matrix(design if weights is None else design * weights[:, None].sqrt())
        least = MIN_NEW_SHARE / 10 * (gram.diagonal() + 1)
        self.root = covariance_root(gram, least if penalties is None else penalties.to(gram))

    def __call__(self, targets: Tensor) -> Tensor:
        """The coefficients `(P, ...)` for targets `(n, ...)`."""
        cross = (self._weighted.T @ targets.to(self._weighted)).double()
        return (self.root.T @ (self.root @ cross)).to(targets)


def residuals(values: Tensor, design: Tensor) -> Tensor:
    """What a regression on `design` leaves of `values`."""
    return values - design.to(values) @ LeastSquares(design)(values)


def evidence_update(
    root: Tensor, squares: Tensor, penalties: Tensor, groups: Tensor
) -> tuple[Tensor, Tensor]:
    """MacKay's (1992) step toward the penalties that maximise the marginal likelihood.

    Args:
        root: The `covariance_root`, or a batch of them for fits that share their penalties.
        squares: The mean square of each weight over those fits.
        penalties: The present one of each group.
        groups: The group of each weight.

    Returns:
        Each group's new penalty, and its effective number of weights.
    """
    variances = root.square().sum(-2).reshape(-1, len(groups)).mean(0)
    effective = groups.bincount(1 - penalties[groups] * variances, len(penalties))
    return effective / groups.bincount(squares, len(penalties)).clamp_min(1e-30), effective


def orthonormaliser(values: Tensor, max_weight: float = math.inf) -> tuple[Tensor, list[int]]:
    """Gram-Schmidt on columns `(n, m)`: the weights `(m, k)`, and the columns that added any."""
    gram = as_array(gram_matrix(values.double())) / len(values)
    weights, kept = np.zeros_like(gram), list[int]()
    for index, unit in enumerate(np.eye(len(gram))):
        known, part = weights[: len(kept), : index + 1], gram[: index + 1, : index + 1]
        new = unit[: index + 1] - (overlaps := known @ part[index]) @ known
        least = max(MIN_NEW_SHARE * part[index, index], (abs(new).max() / max_weight) ** 2)
        if (square := part[index, index] - overlaps @ overlaps) > least + 1e-12:
            weights[len(kept), : index + 1] = new / math.sqrt(square)
            kept.append(index)
    return torch.from_numpy(weights[: len(kept)].T.copy()).to(values), kept
