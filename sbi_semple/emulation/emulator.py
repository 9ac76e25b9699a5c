"""The simulator's output as a function of its parameters, with the uncertainty of that."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from sbi_semple.emulation.noise import Information
from sbi_semple.emulation.process import Kernel, Process, most_telling, tuned

LINKS = ("identity", "asinh")
# A prediction costs the square of the runs that are kept, and tuning the cube of those it uses.
MAX_RUNS, MAX_TUNED = 800, 200
# Errors are tracked in so many directions. Each costs a product with every output.
MAX_PATTERNS = 48
# A run that has exploded is drawn in to this many SDs of the noise, so that squares stay finite.
MAX_DISTANCE = 1e12
# The errors are calibrated on left-out runs near the posterior, and with this weight on all.
FAR_WEIGHT = 0.1
# An error of fewer SDs of the noise counts as none.
NEGLIGIBLE = 0.01
# The first runs come from the prior, and so many show its usual output.
NUM_USUAL = 24
# A prediction may come this many times nearer to zero, or to one, than any run has.
BEYOND = 100.0


@dataclass(frozen=True)
class Link:
    """The scale on which outputs are emulated: `asinh(level / unit)` or the level, less the best's.

    Attributes:
        bounds: Zero or one where no run has passed them, since a noise may need them kept.
    """

    best: Tensor
    unit: Tensor | None
    bounds: Tensor

    @classmethod
    def of(cls, name: str, levels: Tensor, best: Tensor, information: Information) -> "Link":
        low, high = levels.amin(0), levels.amax(0)
        signed = bool((low < 0).any())
        shares = not signed and bool((high <= 1).all())
        bounds = torch.stack(
            [
                torch.full_like(low, -math.inf) if signed else low / BEYOND,
                1 - (1 - high) / BEYOND if shares else torch.full_like(low, math.inf),
            ]
        )
        unit = information.sd.minimum(levels.abs().amax(0)).clamp_min(1e-100)
        return cls(best, unit if name == "asinh" else None, bounds)

    def __call__(self, levels: Tensor) -> Tensor:
        if self.unit is None:
            return levels - self.best
        return (levels / self.unit).asinh() - (self.best / self.unit).asinh()

    def inverse(self, y: Tensor) -> Tensor:
        if self.unit is None:
            return (y + self.best).clamp(*self.bounds)
        rising = (y + (self.best / self.unit).asinh()).clamp(-200, 200).exp()
        return ((rising - 1 / rising) * (self.unit / 2)).clamp(*self.bounds)

    @property
    def slopes(self) -> Tensor:
        """Those of the level along this scale, at the best run."""
        return torch.ones_like(self.best) if self.unit is None else self.best.hypot(self.unit)


@dataclass(frozen=True)
class Emulator:
    """`link(level) ~ N(mean(z), variance(z) · Σₖ shareₖ patternₖ patternₖᵀ)`.

    Attributes:
        centre: The mean far from all runs: the usual output under the prior.
        weights: The whitened outputs of the runs, less that.
        patterns: The shapes `(K, D)` of its errors, orthonormal in units of the noise.
        duals: Rows whose products with an output give its amount of each pattern.
        error: The typical size of a left-out run's error near the posterior, in those units.
    """

    link: Link
    process: Process
    centre: Tensor
    weights: Tensor
    patterns: Tensor
    duals: Tensor
    shares: Tensor
    error: float

    @classmethod
    def fit(
        cls,
        link: Link,
        information: Information,
        z: Tensor,
        levels: Tensor,
        nearness: Tensor,
        kernel: Kernel | None,
        max_steps: int,
    ) -> "Emulator":
        """To runs whose `nearness` to the posterior is from 0 to 1."""
        in_units, y = information.scaled(link.slopes), link(levels)
        y = y * (MAX_DISTANCE / in_units(y).norm(dim=1, keepdim=True)).clamp(max=1).nan_to_num()
        distances, centre = in_units(y).norm(dim=1), y[:NUM_USUAL].median(0).values
        units = in_units(y - centre)
        kernel = kernel or Kernel.usual(z.shape[1], distances)
        rows = torch.arange(len(z), device=z.device)
        if len(z) > MAX_TUNED:
            scales = kernel.errors(distances) + NEGLIGIBLE**2 / nearness**1.5
            rows = most_telling(kernel, z, scales, MAX_TUNED, min(MAX_RUNS, len(z)))
            # A kernel that is too smooth would drop the very runs that could correct it.
            nearest = nearness.argsort(stable=True)[-MAX_TUNED // 2 :]
            rows = torch.cat([nearest, rows[~torch.isin(rows, nearest)]])
        some = rows[torch.linspace(0, len(rows) - 1, min(len(rows), MAX_TUNED)).long()]
        kernel = tuned(kernel, z[some], units[some], distances[some], max_steps)
        process = Process(kernel, z[rows], kernel.errors(distances[rows]))
        errors, variances = process.left_out(y[rows] - centre)
        near = nearness[rows] / nearness[rows].sum()
        weights = (1 - FAR_WEIGHT) * near + FAR_WEIGHT / len(rows)
        scaled = errors * (weights / variances).sqrt()[:, None]
        shares, vectors = torch.linalg.eigh((own := in_units(scaled)) @ own.T)
        kept = (shares > 1e-6 * shares[-1]).nonzero()[-MAX_PATTERNS:, 0]
        patterns = (vectors[:, kept] / shares[kept].sqrt()).T @ scaled
        missed = information(link.inverse(y[rows] - errors) - levels[rows]).norm(dim=1)
        error = float(
            (near @ missed.nan_to_num(MAX_DISTANCE).clamp(NEGLIGIBLE, MAX_DISTANCE).log()).exp()
        )
        duals = in_units.transposed(in_units(patterns))
        return cls(
            link,
            process,
            centre,
            process.whitener @ (y[rows] - centre),
            patterns,
            duals,
            shares[kept],
            error,
        )

    @cached_property
    def _coefficients(self) -> Tensor:
        return self.process.whitener.T @ self.weights

    def mean(self, z: Tensor) -> Tensor:
        """That of `predict`, without the work for its variance."""
        return self.centre.addmm(self.process.kernel(z, self.process.z), self._coefficients)

    def predict(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Means `(n, D)` on the link's scale, and the variance of each pattern `(n, K)`."""
        features = self.process.features(z)
        return self.centre.addmm(features, self.weights), self.process.variance(features)[
            :, None
        ] * self.shares
