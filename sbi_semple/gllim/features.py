"""The feature matrix that turns both halves of EM into matrix products.

With `a = (1, z)`, let `Φ` hold the upper triangle of `aaᵀ` for every row. Each component's log
density is linear in `Φ`, so the E step is `WΦ`, and all sufficient statistics are `RΦᵀ`.
"""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from sbi_semple.gllim.mixture import LOG_2PI, Mixture
from sbi_semple.gllim.steps import Doubles, responsibilities, whiteners
from sbi_semple.inputs import robust_location_scale
from sbi_semple.kernels import as_array

# Blocks of Φ are kept between iterations up to this size, and rebuilt beyond it.
CACHE_BYTES = 250_000_000
# A Φ with more values than this is multiplied in float32, at twice the speed, for as long as
# rounding moves no component's log density by more than the tolerance.
SINGLE_PRECISION_VALUES = 1_000_000
SINGLE_PRECISION_TOLERANCE = 3e-3
ROUGH_TOLERANCE = 3e-2
# A block is used for both products in turn, so it should fit the last-level cache.
BLOCK_VALUES = 1_500_000
MAX_LANE_ROWS = 2_048
# Smaller responsibilities change no sum, and would become slow denormal numbers.
MIN_LOG_RESPONSIBILITY = -42.0
MAX_COLUMNS = 500


def _share_out(scores: Tensor, weights: Tensor, shares: Tensor) -> float:
    """Write the weighted responsibilities, and return the weighted log likelihood."""
    if scores.is_cpu and scores.dtype == torch.float32:
        return sum(map(responsibilities, scores.numpy(), weights.numpy()[:, 0], shares.numpy()))
    peak = scores.amax(1, keepdim=True)
    # Base 2, because exp2 takes half the time of exp.
    torch.sub(scores, peak, out=shares).clamp_(min=MIN_LOG_RESPONSIBILITY).div_(math.log(2)).exp2_()
    total = shares.sum(1, keepdim=True)
    shares *= weights / total
    return float((total.log_().add_(peak) * weights).sum())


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
        if rows.shape[1] > MAX_COLUMNS:
            raise ValueError(
                f"theta and x have {rows.shape[1]:,} columns together, and a mixture takes at most "
                f"{MAX_COLUMNS}. Use summary statistics, or let SeMPLE(prior) reduce x."
            )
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
        self._i, self._j = as_array(i), as_array(j)
        self._multiplicity = np.where(self._i == self._j, -0.5, -1.0)
        # Where each entry of aaᵀ lies in Φ. Entries left out read entry 0 and are never used.
        self._square = i.new_zeros(size, size)
        self._square[i, j] = self._square[j, i] = torch.arange(len(i), device=rows.device)
        # A block has one lane per thread: separate small products beat one shared product.
        self._lanes = torch.get_num_threads()
        num_blocks = math.ceil(
            len(rows) / min(MAX_LANE_ROWS * self._lanes, max(16, BLOCK_VALUES // len(i)))
        )
        self._lane_rows = math.ceil(len(rows) / (num_blocks * self._lanes))
        self._weights = self._deal(rows.new_ones(len(rows)) if weights is None else weights)
        self._cache: list[Tensor] = []
        self.single_precision = rough or len(rows) * len(i) > SINGLE_PRECISION_VALUES
        self._tolerance = ROUGH_TOLERANCE if rough else SINGLE_PRECISION_TOLERANCE

    def _deal(self, values: Tensor) -> Tensor:
        """One value a row, padded with zeros to shape `(blocks, lanes, 1, rows)`."""
        padded = pad(values, (0, -len(values) % (self._lanes * self._lane_rows)))
        return padded.view(-1, self._lanes, 1, self._lane_rows)

    def _build(self, index: int, dtype: torch.dtype) -> Tensor:
        num_rows = self._lanes * self._lane_rows
        z = self.z[index * num_rows : (index + 1) * num_rows].to(dtype)
        z = pad(z, (0, 0, 0, num_rows - len(z))).view(self._lanes, self._lane_rows, -1)
        a = torch.cat([torch.ones_like(z.mT[:, :1]), z.mT], 1)
        phi = z.new_empty(self._lanes, len(self._upper), self._lane_rows)
        start = 0
        for i in range(self._num_dense):
            stop = start + a.shape[1] - i
            torch.mul(a[:, i : i + 1], a[:, i:], out=phi[:, start:stop])
            start = stop
        phi[:, start:] = a[:, self._num_dense :].square()
        return phi

    def _blocks(self, dtype: torch.dtype) -> Iterator[tuple[Tensor, Tensor]]:
        cached = (dtype == torch.float32) == self.single_precision
        for index, weights in enumerate(self._weights):
            if cached and index < len(self._cache):
                yield self._cache[index], weights
                continue
            phi = self._build(index, dtype)
            if cached and (index + 1) * phi.nbytes <= CACHE_BYTES:
                self._cache.append(phi)
            yield phi, weights

    def use_double_precision(self) -> None:
        """Multiply in float64 from now on."""
        if self.single_precision:
            self.single_precision, self._cache = False, []

    def _choose_precision(self, mixture: Mixture, coefficients: Doubles) -> torch.dtype:
        """Leave float32 for good once a component is so tight or far off that its terms cancel."""
        if self.single_precision:
            size, tril = np.ones((len(mixture), self.z.shape[1] + 1)), as_array(mixture.tril)
            size[:, 1:] = as_array(mixture.means) ** 2 + np.einsum("kij,kij->ki", tril, tril)
            terms = coefficients**2 * size.take(self._i, 1) * size.take(self._j, 1)
            if not np.finfo(np.float32).eps * np.sqrt(terms.sum(1).max()) < self._tolerance:
                self.use_double_precision()
        return torch.float32 if self.single_precision else torch.float64

    def _has_singular(self, counts: Tensor) -> bool:
        """Whether a component has too few rows to span the space, so that its moments cancel."""
        return any(0.1 < count <= self.z.shape[1] for count in counts.tolist())

    def _unpack(self, statistics: Tensor) -> Tensor:
        square = statistics.sum(0).index_select(1, self._square.view(-1))
        return square.view(-1, *self._square.shape)

    def _coefficients(self, mixture: Mixture) -> Doubles:
        maps = whiteners(as_array(mixture.means), tril := as_array(mixture.tril))
        quadratic = (maps.swapaxes(1, 2) @ maps).reshape(len(maps), -1)
        coefficients = quadratic.take(as_array(self._upper), 1) * self._multiplicity
        coefficients[:, 0] += as_array(mixture.log_weights) - np.log(
            np.einsum("kii->ki", tril)
        ).sum(1)
        return coefficients

    def label_moments(self, labels: Tensor, num_components: int) -> Tensor:
        """`Σₙ aₙaₙᵀ` within each label, shape `(K, D + 1, D + 1)`."""
        statistics = self.z.new_zeros(self._lanes, num_components, len(self._upper))
        components = torch.arange(num_components, device=labels.device)[:, None]
        blocks = self._blocks(torch.float64)
        for (phi, weights), block in zip(blocks, self._deal(labels), strict=True):
            statistics.baddbmm_((block == components) * weights, phi.mT)
        return self._unpack(statistics)

    def expected_moments(self, mixture: Mixture) -> tuple[Tensor, float]:
        """One E step: `Σₙ rₙₖ aₙaₙᵀ`, and the mean log likelihood of `z` under `mixture`."""
        exact = self._coefficients(mixture)
        dtype, device = self._choose_precision(mixture, exact), self.z.device
        statistics = self.z.new_zeros(self._lanes, *exact.shape)
        coefficients = torch.from_numpy(exact).to(device, dtype).expand_as(statistics)
        scores, shares = coefficients.new_empty(2, self._lanes, len(mixture), self._lane_rows)
        log_likelihood = 0.0
        for phi, weights in self._blocks(dtype):
            torch.bmm(coefficients, phi, out=scores)
            log_likelihood += _share_out(scores, weights, shares)
            statistics += torch.bmm(shares, phi.mT)
        if self.single_precision and self._has_singular(statistics[..., 0].sum(0)):
            self.use_double_precision()
            return self.expected_moments(mixture)
        mean = log_likelihood / self.total - 0.5 * self.z.shape[1] * LOG_2PI
        return self._unpack(statistics), mean
