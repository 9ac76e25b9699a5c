"""The feature matrix that turns both halves of EM into matrix products.

With `a = (1, z)`, let `Φ` hold the upper triangle of `aaᵀ` for every row. Each component's log
density is linear in `Φ`, so the E step is `WΦ`, and all sufficient statistics are `RΦᵀ`.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from sbi_semple.gllim.mixture import LOG_2PI, Mixture, invert, log_det

# Blocks of Φ are kept between iterations up to this many values (400 MB), and rebuilt beyond.
CACHE_VALUES = 50_000_000
# A block is used for both products in turn, so it should fit the last-level cache.
BLOCK_VALUES = 1_500_000
MAX_BLOCK_ROWS = 8_192
# Responsibilities below 2⁻⁹⁰ change no sum, and smaller ones become slow denormal numbers.
MIN_LOG2_RESPONSIBILITY = -90.0
SCALE_ROWS = 2_048


def robust_location_scale(values: Tensor) -> tuple[Tensor, Tensor]:
    """Per column, the median and a positive spread that a few outliers do not move."""
    sample = values[:: max(1, len(values) // SCALE_ROWS)]
    levels = values.new_tensor([0.05, 0.5, 0.95])
    low, median, high = sample.quantile(levels, dim=0, interpolation="nearest")
    scale = (high - low) / 3.29  # The standard deviation, for a Gaussian.
    flat = scale == 0
    if flat.any():
        scale[flat] = values[:, flat].std(0, correction=0)
        scale[(values == values[0]).all(0) | (scale == 0)] = 1.0
    return median, scale


class Features:
    """Standardised rows `z = (θ, x)` and their matrix `Φ`, in float64.

    Args:
        rows: Shape `(N, D)`.
        dim_theta: How many leading columns are parameters.
        cross_terms: Whether products of two different columns of `x` are needed.
        weights: Optional row weights, shape `(N,)`.
    """

    def __init__(
        self, rows: Tensor, dim_theta: int, cross_terms: bool = True, weights: Tensor | None = None
    ) -> None:
        self.shift, self.scale = robust_location_scale(rows)
        self.z = (rows - self.shift).div_(self.scale)
        self.dim_theta = dim_theta
        self.weights = weights
        self.total = len(rows) if weights is None else float(weights.sum())
        size = rows.shape[1] + 1
        self._num_dense = size if cross_terms else dim_theta + 1
        i, j = torch.triu_indices(size, size, device=rows.device)
        used = (i < self._num_dense) | (i == j)
        i, j = i[used], j[used]
        self._upper = i * size + j
        self._multiplicity = torch.where(i == j, -0.5, -1.0).to(rows)
        # Where each entry of aaᵀ lies in Φ. Entries left out read entry 0 and are never used.
        self._square = i.new_zeros(size, size)
        self._square[i, j] = self._square[j, i] = torch.arange(len(i), device=rows.device)
        self._block_rows = min(MAX_BLOCK_ROWS, max(16, BLOCK_VALUES // len(i)))
        self._cache: list[Tensor] = []

    def _build(self, z: Tensor) -> Tensor:
        a = torch.cat([z.new_ones(1, len(z)), z.T])
        phi = z.new_empty(len(self._upper), len(z))
        start = 0
        for i in range(self._num_dense):
            torch.mul(a[i], a[i:], out=phi[start : start + len(a) - i])
            start += len(a) - i
        phi[start:] = a[self._num_dense :].square()
        return phi

    def _blocks(self) -> Iterator[tuple[slice, Tensor]]:
        for index, start in enumerate(range(0, len(self.z), self._block_rows)):
            rows = slice(start, start + self._block_rows)
            if index < len(self._cache):
                yield rows, self._cache[index]
                continue
            phi = self._build(self.z[rows])
            if (index + 1) * self._block_rows * len(phi) <= CACHE_VALUES:
                self._cache.append(phi)
            yield rows, phi

    def _unpack(self, statistics: Tensor) -> Tensor:
        square = statistics.index_select(1, self._square.view(-1))
        return square.view(-1, *self._square.shape)

    def _coefficients(self, mixture: Mixture) -> Tensor:
        inverse = invert(mixture.tril)
        whitener = torch.cat([-(inverse @ mixture.means[..., None]), inverse], 2)
        quadratic = (whitener.mT @ whitener).flatten(1)
        coefficients = quadratic.index_select(1, self._upper).mul_(self._multiplicity)
        coefficients[:, 0] += mixture.log_weights - log_det(mixture.tril)
        return coefficients

    def label_moments(self, labels: Tensor, num_components: int) -> Tensor:
        """`Σₙ aₙaₙᵀ` within each label, shape `(K, D + 1, D + 1)`."""
        statistics = self.z.new_zeros(len(self._upper), num_components)
        for rows, phi in self._blocks():
            weighted = phi if self.weights is None else phi * self.weights[rows]
            statistics.index_add_(1, labels[rows], weighted)
        return self._unpack(statistics.T)

    def expected_moments(self, mixture: Mixture) -> tuple[Tensor, float]:
        """One E step: `Σₙ rₙₖ aₙaₙᵀ`, and the mean log likelihood of `z` under `mixture`."""
        # Base 2, because exp2 takes half the time of exp.
        coefficients = self._coefficients(mixture).div_(math.log(2))
        statistics = torch.zeros_like(coefficients)
        log_likelihood = 0.0
        for rows, phi in self._blocks():
            shares = coefficients @ phi
            peak = shares.amax(0)
            shares.sub_(peak).clamp_(min=MIN_LOG2_RESPONSIBILITY).exp2_()
            total = shares.sum(0)
            log_density = total.log().add_(peak, alpha=math.log(2))
            factor = total.reciprocal_()
            if self.weights is not None:
                log_density *= self.weights[rows]
                factor *= self.weights[rows]
            statistics.addmm_(shares.mul_(factor), phi.T)
            log_likelihood += float(log_density.sum())
        mean = log_likelihood / self.total - 0.5 * self.z.shape[1] * LOG_2PI
        return self._unpack(statistics), mean
