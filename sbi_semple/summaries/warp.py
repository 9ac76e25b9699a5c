"""Column-wise preparation of `x`. Every step commutes with a change of units or offset."""

from dataclasses import dataclass

import torch
from torch import Tensor

from sbi_semple.gllim import kmeans_labels
from sbi_semple.inputs import robust_location_scale, sorted_columns

# Beyond this many spreads from the median, values grow only logarithmically.
LINEAR_RANGE = 6.0
OUTLIER_RANGE = 100.0
MAX_OUTLIER_SHARE = 0.02
# A column is redundant when the earlier ones explain it to within this share of its spread.
REDUNDANCY = 1e-4
SOFTNESS_GRID = tuple(3.0**power for power in range(-11, 2))
MIN_GAIN = 0.03
BASIS_CELLS = 16
MAX_QUADRATIC_DIM = 12


def outlier_rows(x: Tensor) -> Tensor:
    """Which rows hold an enormous value, provided that such rows are few."""
    centre, scale = robust_location_scale(x)
    far = ((x < centre - OUTLIER_RANGE * scale) | (x > centre + OUTLIER_RANGE * scale)).any(1)
    return far & (far.sum() <= MAX_OUTLIER_SHARE * len(x))


def distinct_columns(x: Tensor) -> Tensor:
    """The indices of columns that are neither constant nor an affine function of earlier ones."""
    columns = (x != x[0]).any(0).nonzero()[:, 0]
    if len(x) < 2 * len(columns) or len(columns) < 2:
        return columns
    centre, scale = robust_location_scale(x[:, columns])
    z = torch.cat([torch.ones_like(x[:, :1]), (x[:, columns] - centre) / scale], 1)
    z = z / z.abs().amax(1, keepdim=True)  # Scaling a row keeps dependencies and tames outliers.
    unexplained = torch.linalg.qr(z, mode="r").R.diagonal().abs() / z.norm(dim=0)
    return columns[unexplained[1:] > REDUNDANCY]


def lattice_steps(x: Tensor) -> Tensor:
    """The spacing of each column whose values lie on a grid, such as counts; 0 for the others."""
    gaps = sorted_columns(x).diff(dim=0)
    step = torch.where(gaps > 0, gaps, torch.inf).amin(0)
    multiples = gaps / step
    on_grid = (((multiples - multiples.round()).abs() < 0.05) | (multiples > 20)).all(0)
    repeats = (gaps == 0).double().mean(0) > 0.25
    dense = (multiples > 20).sum(0) <= 0.5 * (gaps > 0).sum(0)
    return torch.where(on_grid & repeats & dense & step.isfinite(), step, 0.0)


def theta_basis(theta: Tensor, flexible: bool = True) -> Tensor:
    """Orthonormal, centred functions of standardised parameters, shape `(n, F)`."""
    theta = theta.clamp(-LINEAR_RANGE, LINEAR_RANGE)
    count, dim = theta.shape
    terms = [theta]
    if flexible:
        i, j = torch.triu_indices(dim, dim, device=theta.device)
        terms.append(theta[:, i] * theta[:, j] if dim <= MAX_QUADRATIC_DIM else theta.square())
        terms.append(torch.nn.functional.one_hot(kmeans_labels(theta, BASIS_CELLS)).to(theta))
    design = torch.cat(terms, 1)[:, : max(dim, count // 10)]
    design = design - design.mean(0)
    values, vectors = torch.linalg.eigh(design.T @ design)
    keep = values > 1e-9 * values[-1]
    return design @ (vectors[:, keep] * values[keep].rsqrt())


def _soft_log(values: Tensor, softness: Tensor | float) -> tuple[Tensor, Tensor]:
    """`log(1 + v/s)` above zero and `v/s` below, and its log derivative."""
    ratio = values / softness
    grown = ratio.clamp_min(0).log1p()
    return grown + ratio.clamp(max=0), -grown - torch.as_tensor(softness).log()


@dataclass(frozen=True)
class Warp:
    """A monotone map of each column to about unit scale, logarithmic where `sign` is not zero."""

    sign: Tensor
    edge: Tensor
    softness: Tensor
    centre: Tensor
    scale: Tensor

    @classmethod
    def plain(cls, x: Tensor) -> "Warp":
        """Standardise, and pull in the far tails."""
        zeros = torch.zeros_like(x[0])
        return cls(zeros, zeros, zeros + 1, *robust_location_scale(x))

    @classmethod
    def logarithmic(cls, x: Tensor, basis: Tensor, allowed: Tensor) -> "Warp":
        """Give each `allowed` column the logarithm that best suits a regression on `basis`."""

        def profile(y: Tensor, log_derivative: Tensor) -> Tensor:
            y = y - y.mean(0)
            squares = (y - basis @ (basis.T @ y)).square().sum(0)
            return log_derivative.mean(0) - 0.5 * squares.log()

        plain = cls.plain(x)
        if not allowed.any():
            return plain
        best = torch.where(allowed, profile(*plain(x)) + MIN_GAIN, torch.inf)
        sign, edge, softness = plain.sign, plain.edge, plain.softness
        for direction, end in ((1.0, x.amin(0)), (-1.0, x.amax(0))):
            for factor in SOFTNESS_GRID:
                score = profile(*_soft_log(direction * (x - end), factor * plain.scale))
                better, best = score > best, torch.fmax(score, best)
                sign, edge = torch.where(better, direction, sign), torch.where(better, end, edge)
                softness = torch.where(better, factor * plain.scale, softness)
        bent = cls(sign, edge, softness, plain.centre, plain.scale).bend(x)[0]
        return cls(sign, edge, softness, *robust_location_scale(bent))

    @property
    def description(self) -> str:
        return "log-warped columns" if self.sign.any() else "columns"

    def bend(self, x: Tensor) -> tuple[Tensor, Tensor | float]:
        """The logarithms alone, and their log derivative."""
        if not self.sign.any():
            return x, 0.0
        y, log_derivative = _soft_log(self.sign * (x - self.edge), self.softness)
        return torch.where(self.sign != 0, y, x), log_derivative

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The warped rows and the log derivative of each value."""
        y, log_derivative = self.bend(x)
        y = (y - self.centre) / self.scale
        if not (y.abs() > LINEAR_RANGE).any():
            return y, (log_derivative - self.scale.log()).expand_as(y)
        tail = (y.abs() - LINEAR_RANGE).clamp(0, 1e300).log1p()
        y = y.clamp(-LINEAR_RANGE, LINEAR_RANGE) + y.sign() * tail
        return y, log_derivative - tail - self.scale.log()
