"""The experts as corrections to an EM fit.

Each correction is expressed in its expert's own whitened coordinates and in standard errors, so
that L-BFGS needs few steps, and a Gaussian penalty pulls it back to zero.
"""

import itertools
import math
from collections.abc import Callable
from enum import Enum
from typing import Any

import numpy as np
import torch
from scipy.special import digamma, gammaln
from torch import Tensor

from sbi_semple.gllim import LOG_2PI, Mixture, invert, log_det
from sbi_semple.kernels import Floats, as_array
from sbi_semple.likelihood.experts.dependence import find_dependence
from sbi_semple.likelihood.experts.fused import Terms
from sbi_semple.likelihood.experts.model import Columns, Experts, Gates

# Prior standard deviations of the corrections, in whitened coordinates.
GATE_SD = 1.0
MEAN_SD = 0.9
SHAPE_SD = 0.3
# Four degrees of freedom then cost some 3.5 nats. Tails that only follow chance, or a little skew,
# reach the observation from far away, and a vague prior's volume makes a false mode of that.
TAILS_SD = 0.15
INITIAL_TAILS = 0.02
MIN_TAILS = 1e-3
MAX_TAILS = 0.7


class Noise(Enum):
    """What refinement may do to each expert's noise."""

    FIXED = "keep the EM fit's Gaussian covariance"
    CONSTANT = "refit the covariance and the weight of the tails"
    VARYING = "also let scales and correlations depend on θ"


def local_frames(marginal: Mixture) -> Tensor:
    """The maps from `(1, θ)` to each component's `(1, whitened θ)`, shape `(K, L + 1, L + 1)`."""
    inverse = invert(marginal.tril)
    frames = torch.cat([-(inverse @ marginal.means[..., None]), inverse], 2)
    top = torch.zeros_like(frames[:, :1])
    top[:, 0, 0] = 1
    return torch.cat([top, frames], 1).float()


def gates_of(marginal: Mixture, frames: Tensor) -> Gates:
    """The gates that a Gaussian mixture over `θ` implies."""
    constant = (marginal.log_weights - log_det(marginal.tril)).float()
    return Gates(constant[:, None] * frames[:, 0], frames[:, 1:])


def shift_gates(gates: Gates, frames: Tensor, correction: Tensor) -> Gates:
    """Add a correction of shape `(K, L + 1, L + 1)` in local coordinates."""
    correction = correction @ frames
    return Gates(gates.slope + correction[:, 0], gates.curvature + correction[:, 1:])


def _correlation_sd(expert: Experts, data: Columns) -> float:
    """How far a lone expert's whitened residuals are correlated beyond chance."""
    z = expert.noise(data.a, data.y)[1][0].clamp(-3, 3)
    dim, count = z.shape
    excess = (
        2 * float(z.corrcoef().nan_to_num().tril(-1).square().sum()) / (dim * (dim - 1)) - 1 / count
    )
    return min(SHAPE_SD, math.sqrt(max(excess, 0) + 0.05 / count))


class Corrections:
    """The experts as a function of one flat vector of scaled corrections."""

    def __init__(self, joint: Mixture, data: Columns, noise_model: Noise) -> None:
        size = len(data.a)
        marginal, noise = joint.head(size - 1), joint.tril[:, size - 1 :, size - 1 :]
        self.frames, self.noise = local_frames(marginal), noise.float()
        self.spread = self.noise.norm(dim=2)
        affine = torch.cat(
            [joint.means[:, size - 1 :, None], joint.tril[:, size - 1 :, : size - 1]], 2
        )
        self.base = Experts(
            gates_of(marginal, self.frames), affine.float() @ self.frames, invert(noise).float()
        )
        self.pairs: Tensor | None = None
        count, dim = self.spread.shape
        constant = self.spread.new_full
        # The prior standard deviation of each correction, and its information per row.
        parts = {"mean": (constant((count, dim, size), MEAN_SD), 1.0)}
        if count > 1:
            parts["gates"] = (constant((count, size, size), GATE_SD), 0.2)
        if noise_model is not Noise.FIXED:
            parts["whitener"] = (constant((count, dim, dim), SHAPE_SD).tril(), 1.5)
            if count == 1 and dim > 1:
                parts["whitener"][0].tril_(-1).mul_(
                    _correlation_sd(self.base, data) / SHAPE_SD
                ).diagonal(dim1=1, dim2=2).fill_(SHAPE_SD)
            parts["tails"] = (constant((count, 1, 1), TAILS_SD), 0.1 * dim)
        if noise_model is Noise.VARYING:
            variances, self.pairs = find_dependence(self.base, self.frames, self.spread, data)
            for name, variance in variances.items():
                widths = variance.sqrt()[:, None].repeat(count, 1, size)
                widths[:, :, 0] = 0.0  # The constant part belongs to the whitener.
                parts[name] = (widths, 1.0 if name == "coupling" else 2.0)
        counts = (joint.log_weights.exp().float() * len(data))[:, None, None]
        steps = {
            name: (counts * information + sd.pow(-2)).rsqrt()
            for name, (sd, information) in parts.items()
        }
        penalties = [
            (steps[name] / sd).nan_to_num(0.0).flatten() for name, (sd, _) in parts.items()
        ]
        self.penalty = as_array(torch.cat(penalties).square())
        self._steps = as_array(torch.cat([step.flatten() for step in steps.values()]))
        ends = itertools.accumulate(step.numel() for step in steps.values())
        self._places = {
            name: (slice(end - step.numel(), end), tuple(step.shape))
            for (name, step), end in zip(steps.items(), ends, strict=True)
        }
        self._varying = [
            name for name in ("outer_scale", "inner_scale", "coupling") if name in steps
        ]
        self._prepare()

    def _prepare(self) -> None:
        """Keep as arrays all that each step needs."""
        base, size = self.base, self.frames.shape[1]
        self._frames, self._noise, self._mean, self._whitener = map(
            as_array, (self.frames, self.noise, base.mean, base.whitener)
        )
        self._gates = as_array(torch.cat([base.gates.slope[:, None], base.gates.curvature], 1))
        self._log_det = as_array(log_det(base.whitener))
        self._units = (
            1.0 if self.pairs is None else as_array(1 / self.spread[:, self.pairs[1], None])
        )
        self._i, self._j = np.triu_indices(size)
        self._multiplicity = np.where(self._i == self._j, -0.5, -1).astype(np.float32)
        self._square = np.zeros((size, size), int)
        self._square[self._i, self._j] = self._square[self._j, self._i] = np.arange(len(self._i))
        self._diagonal = np.arange(self._mean.shape[1])
        ends = list(
            itertools.accumulate(self._places[name][1][1] for name in ["mean", *self._varying])
        )
        self._rows = {name: slice(*ends[k : k + 2]) for k, name in enumerate(self._varying)}

    def _split(self, vector: Floats) -> dict[str, Floats]:
        return {name: vector[place].reshape(shape) for name, (place, shape) in self._places.items()}

    def terms(self, vector: Floats) -> tuple[Terms, Callable[[Terms], Floats]]:
        """The experts at `vector`, and the map from a gradient by them to that by `vector`."""
        delta, frames, dim = self._split(vector * self._steps), self._frames, len(self._diagonal)
        gates = self._gates + delta["gates"] @ frames if "gates" in delta else self._gates
        coefficients = (_t(gates[:, 1:]) @ gates[:, 1:])[:, self._i, self._j] * self._multiplicity
        coefficients[:, : frames.shape[1]] += gates[:, 0]
        if "coupling" in delta:
            delta["coupling"] *= self._units
        maps = (
            np.concatenate(
                [self._noise @ delta["mean"], *(delta[name] for name in self._varying)], 1
            )
            @ frames
        )
        maps[:, :dim] += self._mean
        whitener, tails, constant = (
            self._whitener,
            0 * self._log_det,
            self._log_det - dim / 2 * LOG_2PI,
        )
        if "whitener" in delta:
            log_diagonal = delta["whitener"][:, self._diagonal, self._diagonal]
            delta["whitener"][:, self._diagonal, self._diagonal] = diagonal = np.exp(log_diagonal)
            whitener = delta["whitener"] @ whitener
            tails, log_mass, tails_slope, mass_slope = _tails(delta["tails"].ravel(), dim)
            constant = constant + log_diagonal.sum(1) + log_mass

        def pull_back(by: Terms) -> Floats:
            gradient = np.empty_like(vector)
            out, by_maps = self._split(gradient), by.maps @ _t(frames)
            out["mean"][:] = _t(self._noise) @ by_maps[:, :dim]
            for name, rows in self._rows.items():
                out[name][:] = (
                    by_maps[:, rows] * self._units if name == "coupling" else by_maps[:, rows]
                )
            if "gates" in out:
                by_curvature = -(gates[:, 1:] @ by.gates[:, self._square])
                out["gates"][:] = np.concatenate(
                    [by.gates[:, None, : frames.shape[1]], by_curvature], 1
                ) @ _t(frames)
            if "whitener" in out:
                out["whitener"][:] = by.whitener @ _t(self._whitener)
                on_diagonal = out["whitener"][:, self._diagonal, self._diagonal]
                out["whitener"][:, self._diagonal, self._diagonal] = (
                    on_diagonal * diagonal + by.constant[:, None]
                )
                out["tails"][:, 0, 0] = (by.tails + by.constant * mass_slope) * tails_slope
            return gradient * self._steps

        parts = (coefficients, maps, whitener, tails, constant)
        return Terms(*(np.ascontiguousarray(part, np.float32) for part in parts)), pull_back

    def experts(self, vector: Floats) -> Experts:
        """The experts at `vector`."""
        _, maps, whitener, tails, _ = (
            torch.from_numpy(part).to(self.frames) for part in self.terms(vector)[0]
        )
        gates, delta = self.base.gates, self._split(vector * self._steps)
        if "gates" in delta:
            gates = shift_gates(
                gates, self.frames, torch.from_numpy(delta["gates"]).to(self.frames)
            )
        varying: dict[str, Any] = {
            name: maps[:, rows].contiguous() for name, rows in self._rows.items()
        }
        mean = maps[:, : len(self._diagonal)].contiguous()
        return Experts(
            gates, mean, whitener, tails if "tails" in delta else None, pairs=self.pairs, **varying
        )


def _t(matrices: Floats) -> Floats:
    return matrices.swapaxes(1, 2)


def _tails(delta: Floats, dim: int) -> tuple[Any, Any, Any, Any]:
    """The tails and their log normalising constant; their slope, and that constant's by them."""
    root = math.sqrt(INITIAL_TAILS) + delta.astype(float)
    damping = 1 / (1 + root**2 / MAX_TAILS)
    tails = MIN_TAILS + root**2 * damping
    half = 0.5 / tails
    log_mass = gammaln(half + dim / 2) - gammaln(half) - dim / 2 * np.log(half)
    mass_slope = (dim / 2 / half + digamma(half) - digamma(half + dim / 2)) * half / tails
    return tails, log_mass, 2 * root * damping**2, mass_slope
