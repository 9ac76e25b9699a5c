"""The feature matrix that turns both halves of EM into matrix products.

With `a = (1, z)`, let `Φ` hold the upper triangle of `aaᵀ` for every row. Each component's log
density is linear in `Φ`, so the E step is `WΦ`, and all sufficient statistics are `RΦᵀ`.
"""

import math
from typing import Any

import numpy as np
from torch import Tensor

from sbi_semple.gllim.mixture import LOG_2PI, Mixture
from sbi_semple.gllim.steps import Doubles, fill_products, share_doubles, share_singles, whiteners
from sbi_semple.inputs import robust_location_scale
from sbi_semple.kernels import as_array, in_threads

# Blocks of Φ are kept between iterations up to this size, and rebuilt beyond it.
CACHE_BYTES = 250_000_000
# A Φ with more values than this is multiplied in float32, at twice the speed, for as long as
# rounding moves no component's log density by more than the tolerance.
SINGLE_PRECISION_VALUES = 1_000_000
SINGLE_PRECISION_TOLERANCE = 3e-3
ROUGH_TOLERANCE = 3e-2
# A block is used for both products in turn, so it should fit a core's share of the cache.
BLOCK_VALUES = 500_000
MAX_BLOCK_ROWS = 1_024
# Blocks are summed in this many parts at most, each of which can go to a thread. A part is worth
# that from this many multiplications.
MAX_PARTS = 16
PART_WORK = 2_000_000
MAX_COLUMNS = 500


def check_columns(count: int) -> None:
    """Refuse more columns than one mixture takes."""
    if count > MAX_COLUMNS:
        raise ValueError(
            f"theta and x have {count:,} columns together, and a mixture takes at most "
            f"{MAX_COLUMNS}. Use summary statistics, or let SeMPLE(prior) reduce x."
        )


class Features:
    """Standardised rows `z = (θ, x)` and their matrix `Φ`.

    Args:
        rows: Shape `(N, D)`.
        dim_theta: How many leading columns are parameters.
        cross_terms: Whether products of two different columns of `x` are needed.
        weights: Optional row weights, shape `(N,)`.
        rough: The fit is only a start, so use float32 at any size and tolerate more rounding.
    """

    def __init__(
        self,
        rows: Tensor,
        dim_theta: int,
        cross_terms: bool = True,
        weights: Tensor | None = None,
        rough: bool = False,
    ) -> None:
        check_columns(rows.shape[1])
        self.shift, self.scale = robust_location_scale(rows)
        self.z = (rows - self.shift).div_(self.scale)
        self.dim_theta = dim_theta
        self.weights = weights
        self.total = len(rows) if weights is None else float(weights.sum())
        size = rows.shape[1] + 1
        i, j = np.triu_indices(size)
        used = (i <= (size if cross_terms else dim_theta)) | (i == j)
        self._i, self._j = i[used], j[used]
        self._multiplicity = np.where(self._i == self._j, -0.5, -1.0)
        # Where each entry of aaᵀ lies in Φ. Entries left out read entry 0 and are never used.
        self._square = np.zeros((size, size), int)
        self._square[self._i, self._j] = self._square[self._j, self._i] = np.arange(used.sum())
        self._rows = as_array(self.z)
        self._weights = np.ones(len(rows)) if weights is None else as_array(weights.double())
        step = min(MAX_BLOCK_ROWS, max(16, BLOCK_VALUES // len(self._i)))
        self._blocks = [slice(start, start + step) for start in range(0, len(rows), step)]
        self._cache: dict[int, Any] = {}
        self.single_precision = rough or len(rows) * len(self._i) > SINGLE_PRECISION_VALUES
        self._tolerance = ROUGH_TOLERANCE if rough else SINGLE_PRECISION_TOLERANCE

    def _phi(self, index: int, dtype: Any) -> Any:
        if (phi := self._cache.get(index)) is None:
            z = self._rows[self._blocks[index]]
            a, phi = (
                np.ones((1 + z.shape[1], len(z)), dtype),
                np.empty((len(self._i), len(z)), dtype),
            )
            a[1:] = z.T
            fill_products(a, self._i, self._j, phi)
            if (index + 1) * phi.nbytes <= CACHE_BYTES:
                self._cache[index] = phi
        return phi

    def use_double_precision(self) -> None:
        """Multiply in float64 from now on."""
        if self.single_precision:
            self.single_precision, self._cache = False, {}

    def _check_precision(self, mixture: Mixture, coefficients: Doubles) -> None:
        """Leave float32 for good once a component is so tight or far off that its terms cancel."""
        size, tril = np.ones((len(mixture), self.z.shape[1] + 1)), as_array(mixture.tril)
        size[:, 1:] = as_array(mixture.means) ** 2 + np.einsum("kij,kij->ki", tril, tril)
        terms = coefficients**2 * size.take(self._i, 1) * size.take(self._j, 1)
        if not np.finfo(np.float32).eps * np.sqrt(terms.sum(1).max()) < self._tolerance:
            self.use_double_precision()

    def _coefficients(self, mixture: Mixture) -> Doubles:
        maps = whiteners(as_array(mixture.means), tril := as_array(mixture.tril))
        quadratic = (maps.swapaxes(1, 2) @ maps).reshape(len(maps), -1)
        coefficients = quadratic.take(self._i * len(self._square) + self._j, 1) * self._multiplicity
        log_dets = np.log(np.einsum("kii->ki", tril)).sum(1)
        coefficients[:, 0] += as_array(mixture.log_weights) - log_dets
        return coefficients

    def label_moments(self, labels: Tensor, num_components: int) -> Doubles:
        """`Σₙ aₙaₙᵀ` within each label, shape `(K, D + 1, D + 1)`."""
        moments, numbers = np.zeros((num_components, *self._square.shape)), as_array(labels)
        for label, total in enumerate(moments):
            own = np.flatnonzero(numbers == label)
            a = np.column_stack([np.ones(len(own)), self._rows[own]])
            total += a.T @ (a * self._weights[own, None])
        return moments

    @np.errstate(all="ignore")  # The M step reports an overflow.
    def expected_moments(self, mixture: Mixture) -> tuple[Doubles, float]:
        """One E step: `Σₙ rₙₖ aₙaₙᵀ`, and the mean log likelihood of `z` under `mixture`."""
        coefficients = self._coefficients(mixture)
        if self.single_precision:
            self._check_precision(mixture, coefficients)
        share = share_singles if self.single_precision else share_doubles
        coefficients = coefficients.astype(np.float32 if self.single_precision else np.float64)
        count = min(MAX_PARTS, math.ceil(len(self.z) * coefficients.size / PART_WORK))

        def part(first: int, _lane: int) -> tuple[Doubles, float]:
            statistics, value = np.zeros(coefficients.shape), 0.0
            for index in range(first, len(self._blocks), count):
                scores = coefficients @ (phi := self._phi(index, coefficients.dtype))
                value += share(scores, self._weights[self._blocks[index]])
                statistics += scores @ phi.T
            return statistics, value

        parts, values = zip(*in_threads(part, min(count, len(self._blocks))), strict=True)
        statistics = sum(parts[1:], parts[0])
        # With too few rows to span the space, a component's moments cancel.
        sizes = statistics[:, 0]
        if self.single_precision and ((sizes > 0.1) & (sizes <= self.z.shape[1])).any():
            self.use_double_precision()
            return self.expected_moments(mixture)
        mean = sum(values) / self.total - 0.5 * self.z.shape[1] * LOG_2PI
        return statistics.take(self._square, 1), mean
