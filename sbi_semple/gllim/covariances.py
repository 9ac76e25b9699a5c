"""Families of noise covariances: each turns residual covariances into constrained ones."""

from dataclasses import dataclass

import torch
from torch import Tensor

from sbi_semple.gllim.mixture import cholesky


@dataclass(frozen=True)
class Full:
    """Unconstrained covariances, one per component or `shared` by all."""

    shared: bool = False
    cross_terms = True
    # A pooled shape counts as this many rows per column of x.
    strength = 0.0

    def size(self, dim: int) -> int:
        """The free values in one covariance."""
        return dim * (dim + 1) // 2

    def constrain(self, residual: Tensor, counts: Tensor, scale: Tensor) -> Tensor:
        """The Cholesky factors of the best covariances of this shape."""
        return cholesky(residual)

    def num_parameters(self, num_components: int, dim: int) -> int:
        """The free values in all covariances."""
        return self.size(dim) * (1 if self.shared else num_components)

    def estimate(self, residual: Tensor, counts: Tensor, scale: Tensor) -> Tensor:
        """The M step.

        Args:
            residual: Residual covariances of the standardised `x`, shape `(K, d, d)`.
            counts: Rows per component, shape `(K,)`.
            scale: What each column of `x` was divided by, shape `(d,)`.

        Returns:
            Cholesky factors, shape `(K, d, d)`, or `(1, d, d)` when shared.
        """
        if self.shared:
            residual = _pool(residual, counts)
        return self.constrain(residual, counts, scale)


class Diagonal(Full):
    """Independent noise in each column."""

    cross_terms = False

    def size(self, dim: int) -> int:
        return dim

    def constrain(self, residual: Tensor, counts: Tensor, scale: Tensor) -> Tensor:
        return torch.diag_embed(_variances(residual).sqrt())


class Isotropic(Full):
    """One variance for all columns, in the units in which `x` was given."""

    cross_terms = False

    def size(self, dim: int) -> int:
        return 1

    def constrain(self, residual: Tensor, counts: Tensor, scale: Tensor) -> Tensor:
        variance = (_variances(residual) * scale.square()).mean(1, keepdim=True)
        return torch.diag_embed(variance.sqrt() / scale)


class Shrunk(Full):
    """Full covariances pulled toward a pooled shape, each at its component's own size."""

    strength = 3.0


def _variances(covariance: Tensor) -> Tensor:
    return covariance.diagonal(dim1=1, dim2=2).clamp_min(1e-30)


def _pool(covariance: Tensor, counts: Tensor) -> Tensor:
    return (covariance * (counts / counts.sum())[:, None, None]).sum(0, keepdim=True)


FAMILIES = {
    "full": Full(),
    "diagonal": Diagonal(),
    "isotropic": Isotropic(),
    "shared_full": Full(shared=True),
    "shared_diagonal": Diagonal(shared=True),
    "shared_isotropic": Isotropic(shared=True),
}
