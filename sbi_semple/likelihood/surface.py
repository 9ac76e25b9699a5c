"""The mean of every value of a curve or an image, as a smooth function of `θ`.

It is a kernel ridge regression on `Bumps`. Its error grows with the number of values, so they share
strength: each frequency has its own ridge, and the fit is cut to a few patterns, each of which
keeps only the frequencies or the places where it stands above its noise.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from scipy import fft
from torch import Tensor

from sbi_semple.kernels import as_array, chance
from sbi_semple.likelihood.bases import Bumps
from sbi_semple.likelihood.lattice import smoothed
from sbi_semple.likelihood.solver import ENTRY_GAIN, ROWS_PER_WEIGHT
from sbi_semple.summaries import gram_matrix

# The rows, the bumps and the frequencies with which the bumps' widths are chosen.
PILOT_ROWS, PILOT_BUMPS, PILOT_COLUMNS = 1_200, 96, 192
MAX_BUMPS = 320
# Inverse widths, in SDs of θ: the first, and one for a feature that moves by many times its size.
FIRST_RATE, SHARP_RATE = 0.5, 8.0
# An evaluation costs a multiplication for each pattern and value.
MAX_PATTERNS = 96
# A local mean square must pass its noise by this factor, which chance does one time in five.
NOISE_MARGIN = 1.4


@dataclass(frozen=True)
class Surface:
    """The map `inputs ↦ mean + bumps(inputs) @ weights @ patterns`."""

    bumps: Bumps
    weights: Tensor
    patterns: Tensor
    mean: Tensor

    @classmethod
    def flat(cls, mean: Tensor) -> "Surface":
        """One that ignores its inputs."""
        return cls(
            Bumps(*mean.new_zeros(2, 0)), mean.new_zeros(0, 0), mean.new_zeros(0, len(mean)), mean
        )

    def __call__(self, inputs: Tensor) -> Tensor:
        """From `(n, L)` to `(D, n)`."""
        if not len(self.patterns):
            return self.mean[:, None].expand(-1, len(inputs))
        amounts = (self.bumps(inputs) @ self.weights).float()
        return torch.addmm(self.mean[:, None], self.patterns.T, amounts.T)

    def toward(self, other: "Surface", share: float) -> "Surface":
        """This share of the way to another fit on the same bumps."""
        weights = torch.cat([(1 - share) * self.weights, share * other.weights], 1)
        return replace(self, weights=weights, patterns=torch.cat([self.patterns, other.patterns]))


class _Projection:
    """Weighted rows of some bumps, in the axes along which their weights are independent.

    Attributes:
        sizes: The information about each weight.
        axes: From the amounts of the orthonormal functions to the bumps' weights.
        values: Those functions at the rows, times the rows' `trust`.
    """

    def __init__(self, bumps: Bumps, inputs: Tensor, trust: Tensor) -> None:
        raw, root = bumps(inputs), bumps.prior_root()
        centre = trust.double().square() @ raw / trust.square().sum()
        design = (((raw - centre) @ root) * trust[:, None]).float()
        sizes, axes = torch.linalg.eigh(gram_matrix(design))
        kept = sizes > 1e-6 * sizes[-1]  # Float32 resolves no more.
        axes = axes[:, kept] / sizes[kept].sqrt()
        self.sizes, self.values = sizes[kept].float(), design @ axes.float()
        self.axes = root @ axes
        self.axes[-1] = -centre @ self.axes

    @property
    def ratios(self) -> Tensor:
        """Signal over noise along each axis, for each of a range of ridges; shape `(·, K)`."""
        return torch.logspace(-1.5, 8, 20).to(self.sizes)[:, None] * self.sizes / self.sizes.max()


def _waves(values: Tensor, shape: tuple[int, ...], inverse: bool = False) -> Tensor:
    """The orthonormal cosine transform of rows that hold `(*grid, channels)`."""
    grid, axes = as_array(values).reshape(-1, *shape), range(1, len(shape))
    result = (fft.idctn if inverse else fft.dctn)(grid, axes=tuple(axes), norm="ortho")
    return torch.from_numpy(result).to(values).view_as(values)


def _climb(evidence: Callable[[Tensor], float], dim: int, rough: bool) -> Tensor | None:
    """The best rate for each input, one at a time. None if no rates explain anything."""
    rates = torch.full((dim,), FIRST_RATE, dtype=torch.float64)
    best = evidence(rates)

    def moves(axis: int, factor: float) -> bool:
        nonlocal rates, best
        trial = rates.clone()
        trial[axis] *= factor
        if better := (value := evidence(trial)) > best + ENTRY_GAIN + 1e-3 * best:
            rates, best = trial, value
        return better

    for step in (3.0,) if rough else (3.0, 1.7):
        for axis in range(dim):
            if moves(axis, step):
                any(not moves(axis, step) for _ in range(3))
            elif not (best < 50 * ENTRY_GAIN and moves(axis, SHARP_RATE / float(rates[axis]))):
                moves(axis, 1 / step)
        if best < 5 * ENTRY_GAIN:
            return None
    return rates


def _frame(inputs: Tensor, waves: Tensor, trust: Tensor, rough: bool) -> Tensor | None:
    """The bumps' frame with the highest marginal likelihood for these weighted values."""
    sizes, axes = torch.linalg.eigh(inputs.double().T.cov().view(inputs.shape[1], -1))
    # The symmetric root keeps each axis as near to one input as it can be.
    whitener = axes / (sizes + 1e-6 * sizes[-1]).sqrt() @ axes.T
    waves = waves[:, waves.square().sum(0).topk(min(PILOT_COLUMNS, waves.shape[1])).indices]
    waves, count = waves / (waves.norm(dim=0) + 1e-30), min(PILOT_BUMPS, len(inputs) // 4)

    def evidence(rates: Tensor) -> float:
        with chance.stream(0):  # Rivals then differ in their widths, and not by luck.
            fit = _Projection(Bumps.spanning(inputs, whitener * rates, count), inputs, trust)
        explained = (fit.ratios / (1 + fit.ratios)) @ (fit.values.T @ waves).square()
        gains = -len(waves) * (1 - explained).clamp_min(1e-6).log()
        gains = 0.5 * (gains - fit.ratios.log1p().sum(1, keepdim=True)).amax(0)
        return float((gains - 2 * ENTRY_GAIN).clamp_min(0).sum())

    rates = _climb(evidence, inputs.shape[1], rough)
    return None if rates is None else whitener * rates


class SurfaceFit:
    """The regression of values `(n, D)` that hold `(*grid, channels)` on inputs `(n, L)`.

    A `rough` one knows the bumps' widths only to a factor of three.

    Attributes:
        surface: The result, which is level if the inputs explain nothing.
    """

    def __init__(self, inputs: Tensor, values: Tensor, shape: tuple[int, ...], rough: bool) -> None:
        self._shape, some = shape, slice(PILOT_ROWS)
        # Rough rows are noisy ones, and count for less. So do those that explode.
        roughness = values.view(len(values), *shape).diff(dim=1).flatten(1).norm(dim=1)
        trust = 1 / (roughness / (roughness.median() + 1e-30)).clamp_min(0.3)
        mean = trust.square() @ values / trust.square().sum()
        values = (values - mean).mul_(trust[:, None])
        frame = _frame(inputs[some], _waves(values[some], shape), trust[some], rough)
        if frame is None:
            self.surface = Surface.flat(mean)
            return
        count = min(MAX_BUMPS, max(len(inputs) // ROWS_PER_WEIGHT * 2, min(len(inputs) // 4, 96)))
        bumps = Bumps.spanning(inputs[: 3 * PILOT_ROWS], frame, count)
        self._fit = fit = _Projection(bumps, inputs, trust)
        amounts = fit.values.T @ values
        noise = values[some] - fit.values[some] @ amounts
        noise /= math.sqrt(1 - len(amounts) / len(values))
        self._by_place = self._spread(noise)
        self._by_wave = self._spread(_waves(noise / self._by_place, shape))
        self.surface = Surface(bumps, fit.axes, amounts, mean)
        amounts = _waves(amounts / self._by_place, shape) / self._by_wave
        self.surface, self._clean = self._denoised(amounts)

    def _spread(self, noise: Tensor) -> Tensor:
        squares = smoothed(noise.square().mean(0, keepdim=True), self._shape)[0]
        return (squares + 1e-6 * squares.mean() + 1e-30).sqrt()

    def _denoised(self, amounts: Tensor) -> tuple[Surface, Tensor]:
        """From each function's amount of each wave, `(K, D)` with unit noise; also those, clean."""
        ratios, shape = self._fit.ratios, self._shape
        gains = smoothed(
            (ratios / (1 + ratios)) @ amounts.square() - ratios.log1p().sum(1)[:, None], shape
        )
        kept = ((ratios / (1 + ratios))[gains.argmax(0)] * (gains.amax(0) > 0)[:, None]).T
        sizes, axes = torch.linalg.eigh(gram_matrix((kept * amounts).T))
        # No direction of such noise alone is longer than this.
        edge = sum(kept.square().sum(axis).max().sqrt() for axis in (0, 1))
        axes = axes[:, sizes > 0.8 * edge**2][:, -MAX_PATTERNS:].float()
        patterns = waves = axes.T @ amounts
        if len(waves):
            places = _waves(waves, shape, inverse=True)
            by_wave, by_place = (
                (1 - NOISE_MARGIN / smoothed(each.square(), shape)).clamp_min(0)
                for each in (waves, places)
            )
            # The sum of the shares kept estimates the error that is left.
            local = (by_place.sum(1) < by_wave.sum(1))[:, None]
            waves = torch.where(local, _waves(places * by_place, shape), waves * by_wave)
            patterns = _waves(waves * self._by_wave, shape, inverse=True) * self._by_place
        weights = self._fit.axes @ axes.double()
        return replace(self.surface, weights=weights, patterns=patterns), axes @ waves

    def variant(self) -> Surface:
        """The fit that fresh simulations might have given, if this one were the truth."""
        surface = self.surface
        if not len(surface.patterns):
            return surface
        return self._denoised(self._clean + chance.randn_like(self._clean))[0]
