"""The feature matrix that turns both halves of EM into matrix products.

With `a = (1, z)`, let `Φ` hold the upper triangle of `aaᵀ` for every row. Each component's log
density is linear in `Φ`, so the E step is `WΦ`, and all sufficient statistics are `RΦᵀ`.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from sbi_semple.gllim.mixture import LOG_2PI, Mixture, invert, log_det
from sbi_semple.inputs import robust_location_scale

# Blocks of Φ are kept between iterations up to this size, and rebuilt beyond it.
CACHE_BYTES = 250_000_000
# A Φ with more values than this is multiplied in float32, at twice the speed, for as long as
# rounding moves no component's log density by more than the tolerance.
SINGLE_PRECISION_VALUES = 1_000_000
SINGLE_PRECISION_TOLERANCE = 3e-3
ROUGH_TOLERANCE = 3e-2
# A block is used for both products in turn, so it should fit the last-level cache.
BLOCK_VALUES = 1_500_000
MAX_BLOCK_ROWS = 8_192
# Responsibilities below 2⁻⁶⁰ change no sum, and smaller ones become slow denormal numbers.
MIN_LOG2_RESPONSIBILITY = -60.0
MAX_COLUMNS = 500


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
        self._multiplicity = torch.where(i == j, -0.5, -1.0).to(rows)
        # Where each entry of aaᵀ lies in Φ. Entries left out read entry 0 and are never used.
        self._square = i.new_zeros(size, size)
        self._square[i, j] = self._square[j, i] = torch.arange(len(i), device=rows.device)
        # A block has one lane per thread: separate small products beat one shared product.
        self._lanes = torch.get_num_threads()
        num_blocks = math.ceil(len(rows) / min(MAX_BLOCK_ROWS, max(16, BLOCK_VALUES // len(i))))
        self._lane_rows = math.ceil(len(rows) / (num_blocks * self._lanes))
        self._weights = self._deal(rows.new_ones(len(rows)) if weights is None else weights)
        self._cache: list[Tensor] = []
        self._shares = rows.new_empty(0)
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

    def _choose_precision(self, mixture: Mixture, coefficients: Tensor) -> torch.dtype:
        """Leave float32 for good once a component is so tight or far off that its terms cancel."""
        if self.single_precision:
            size = pad(mixture.means.square() + mixture.tril.square().sum(2), (1, 0), value=1.0)
            typical = (size[:, :, None] * size[:, None]).flatten(1)[:, self._upper].sqrt()
            error = torch.finfo(torch.float32).eps * (coefficients * typical).norm(dim=1).max()
            if not error < self._tolerance:
                self.use_double_precision()
        return torch.float32 if self.single_precision else torch.float64

    def _has_singular(self, counts: Tensor) -> bool:
        """Whether a component has too few rows to span the space, so that its moments cancel."""
        return bool(((counts > 0.1) & (counts <= self.z.shape[1])).any())

    def _unpack(self, statistics: Tensor) -> Tensor:
        square = statistics.sum(0).index_select(1, self._square.view(-1))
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
        statistics = self.z.new_zeros(self._lanes, num_components, len(self._upper))
        components = torch.arange(num_components, device=labels.device)[:, None]
        blocks = self._blocks(torch.float64)
        for (phi, weights), block in zip(blocks, self._deal(labels), strict=True):
            statistics.baddbmm_((block == components) * weights, phi.mT)
        return self._unpack(statistics)

    def expected_moments(self, mixture: Mixture) -> tuple[Tensor, float]:
        """One E step: `Σₙ rₙₖ aₙaₙᵀ`, and the mean log likelihood of `z` under `mixture`."""
        coefficients = self._coefficients(mixture)
        dtype = self._choose_precision(mixture, coefficients)
        statistics = coefficients.new_zeros(self._lanes, *coefficients.shape)
        # Base 2, because exp2 takes half the time of exp.
        coefficients = coefficients.div_(math.log(2)).to(dtype).repeat(self._lanes, 1, 1)
        # Reused, because fresh memory of this size costs as much as the arithmetic on it.
        shares = self._shares = self._shares.to(dtype).resize_(
            self._lanes, len(mixture), self._lane_rows
        )
        log_likelihood = 0.0
        for phi, weights in self._blocks(dtype):
            torch.bmm(coefficients, phi, out=shares)
            peak = shares.amax(1, keepdim=True)
            shares.sub_(peak).clamp_(min=MIN_LOG2_RESPONSIBILITY).exp2_()
            total = shares.sum(1, keepdim=True)
            factor = weights.to(dtype) / total
            if phi.shape[1] < shares.shape[1]:  # Normalise whichever matrix is smaller.
                statistics += torch.bmm(phi * factor, shares.mT).mT
            else:
                statistics += torch.bmm(shares.mul_(factor), phi.mT)
            log_likelihood += float((total.log2_().add_(peak) * weights).sum())
        if self.single_precision and self._has_singular(statistics[..., 0].sum(0)):
            self.use_double_precision()
            return self.expected_moments(mixture)
        mean = math.log(2) * log_likelihood / self.total - 0.5 * self.z.shape[1] * LOG_2PI
        return self._unpack(statistics), mean
