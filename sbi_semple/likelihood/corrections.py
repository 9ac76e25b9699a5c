"""The experts as corrections to an EM fit.

Each correction is expressed in its expert's own whitened coordinates and in standard errors, so
that L-BFGS needs few steps, and a Gaussian penalty pulls it back to zero.
"""

import math
from enum import Enum

import torch
from torch import Tensor

from sbi_semple.gllim import Mixture, invert, log_det
from sbi_semple.likelihood.dependence import find_dependence
from sbi_semple.likelihood.model import Columns, Experts, Gates

# Prior standard deviations of the corrections, in whitened coordinates.
GATE_SD = 1.0
MEAN_SD = 0.9
SHAPE_SD = 0.3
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
            parts["tails"] = (constant((count, 1, 1), 1.0), 0.1 * dim)
        if noise_model is Noise.VARYING:
            variances, self.pairs = find_dependence(self.base, self.frames, self.spread, data)
            for name, variance in variances.items():
                widths = variance.sqrt()[:, None].repeat(count, 1, size)
                widths[:, :, 0] = 0.0  # The constant part belongs to the whitener.
                parts[name] = (widths, 1.0 if name == "coupling" else 2.0)
        counts = (joint.log_weights.exp().float() * len(data))[:, None, None]
        self.steps = {
            name: (counts * information + sd.pow(-2)).rsqrt()
            for name, (sd, information) in parts.items()
        }
        penalties = [
            (self.steps[name] / sd).nan_to_num(0.0).flatten() for name, (sd, _) in parts.items()
        ]
        self.penalty = torch.cat(penalties).square()

    def experts(self, vector: Tensor) -> Experts:
        pieces = vector.split([step.numel() for step in self.steps.values()])
        delta = {
            name: step * piece.view_as(step)
            for (name, step), piece in zip(self.steps.items(), pieces, strict=True)
        }
        base, frames = self.base, self.frames
        gates = shift_gates(base.gates, frames, delta["gates"]) if "gates" in delta else base.gates
        mean = base.mean + self.noise @ delta["mean"] @ frames
        if "whitener" not in delta:
            return Experts(gates, mean, base.whitener)
        diagonal = delta["whitener"].diagonal(dim1=1, dim2=2).exp().diag_embed()
        whitener = (delta["whitener"].tril(-1) + diagonal) @ base.whitener
        tails = (math.sqrt(INITIAL_TAILS) + delta["tails"].flatten()).square()
        varying = {
            n: delta[n] @ frames for n in ("outer_scale", "inner_scale", "coupling") if n in delta
        }
        if self.pairs is not None:
            varying["coupling"] = varying["coupling"] / self.spread[:, self.pairs[1], None]
        tails = MIN_TAILS + tails / (1 + tails / MAX_TAILS)
        return Experts(gates, mean, whitener, tails, pairs=self.pairs, **varying)
