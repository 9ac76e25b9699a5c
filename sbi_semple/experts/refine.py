"""From a GLLiM fit to experts tuned for the conditional likelihood.

EM fits `q(θ, y)`, but only `q(y | θ)` is used. Each correction to the EM solution is expressed in
its expert's own whitened coordinates and in standard errors, so that L-BFGS needs few steps, and a
Gaussian penalty pulls it back to zero. Score tests decide which parts of the noise depend on `θ`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from functools import partial

import torch
from scipy.special import chdtri
from torch import Tensor

from sbi_semple.experts.lbfgs import descend
from sbi_semple.experts.model import Columns, Experts, Gates, linear
from sbi_semple.experts.objective import Objective
from sbi_semple.gllim.mixture import Mixture, invert, log_det

# Prior standard deviations of the corrections, in whitened coordinates.
GATE_SD = 1.0
MEAN_SD = 0.9
SHAPE_SD = 0.3
INITIAL_TAILS = 0.02
MIN_TAILS = 1e-3
MAX_TAILS = 0.7
# The chance that a score test finds dependence on θ where there is none. The second rate
# is for correlations, and is shared among all pairs of columns.
FALSE_ALARM_RATE = 1e-3
PAIR_FALSE_ALARM_RATE = 0.02
MAX_PAIRS_PER_COLUMN = 3
# The test sees an effect only to first order and row by row, so its estimate is widened, and
# each row borrows from the others.
VARIANCE_FACTOR = 3.0
POOLED_SHARE = 0.3
TEST_VALUES = 4_000_000
CHECK_EVERY = 5
# Stop when a step gains less than this much total log likelihood, or this much a row.
TOTAL_TOL = 0.3
ROW_TOL = 5e-5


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


def _signal_variance(score: Tensor, information: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's effect variance and χ² statistic, from scores and variances `(K, rows, L)`."""
    statistic = (score.square() / information.clamp_min(1e-6)).sum((0, 2))
    excess = (statistic - score.shape[0] * score.shape[2]).clamp_min(0)
    return excess / information.sum((0, 2)).clamp_min(1.0), statistic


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
            parts |= self._varying_noise(data)
        counts = (joint.log_weights.exp().float() * len(data))[:, None, None]
        self.steps = {
            name: (counts * information + sd.pow(-2)).rsqrt()
            for name, (sd, information) in parts.items()
        }
        penalties = [
            (self.steps[name] / sd).nan_to_num(0.0).flatten() for name, (sd, _) in parts.items()
        ]
        self.penalty = torch.cat(penalties).square()

    def _varying_noise(self, data: Columns) -> dict[str, tuple[Tensor, float]]:
        """Prior widths, by empirical Bayes, for the parts of the noise that depend on `θ`."""
        count, dim = self.spread.shape
        data = data[:: math.ceil(len(data) * count * dim / TEST_VALUES)]
        residual, z, log_shares = self.base.noise(data.a, data.y)
        shares = log_shares.softmax(0)
        u = linear(self.frames[:, 1:], data.a) * torch.where(shares > 1e-4, shares, 0.0)[:, None]
        z = z.clamp(-5, 5)
        parts, dof = {}, count * u.shape[1]
        scores = {"inner_scale": z.square() - 1}
        if dim > 1:
            scores["outer_scale"] = (residual * (self.base.whitener.mT @ z)).clamp(-50, 50) - 1
        for name, score in scores.items():
            variance, by_row = _signal_variance(score @ u.mT, score.square() @ u.square().mT)
            overall = by_row.sum() > chdtri(dof * dim, FALSE_ALARM_RATE)
            if overall or by_row.max() > chdtri(dof, FALSE_ALARM_RATE / dim):
                parts[name] = (self._widths(POOLED_SHARE * variance.mean() + variance), 2.0)
        if dim > 1:
            residual = (residual / self.spread[..., None]).clamp(-5, 5)
            squares = residual.square().mT
            sums = [
                ((w @ residual.mT).flatten(1), (w.square() @ squares).flatten(1))
                for w in (z * column[:, None] for column in u.unbind(1))
            ]
            score, information = (torch.stack(part, 2) for part in zip(*sums, strict=True))
            variance, by_pair = _signal_variance(score, information)
            by_pair = by_pair.view(dim, dim).tril(-1).flatten()
            strength, index = by_pair.topk(min(MAX_PAIRS_PER_COLUMN * dim, len(by_pair)))
            if len(index := index[strength > chdtri(dof, PAIR_FALSE_ALARM_RATE / dim**2)]):
                self.pairs = torch.stack([index // dim, index % dim])
                parts["coupling"] = (self._widths(variance[index]), 1.0)
        return parts

    def _widths(self, variance: Tensor) -> Tensor:
        widths = (
            (VARIANCE_FACTOR * variance)
            .sqrt()[:, None]
            .repeat(len(self.frames), 1, self.frames.shape[1])
        )
        widths[:, :, 0] = 0.0  # The constant part belongs to the whitener.
        return widths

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


def refine(
    joint: Mixture,
    train: Columns,
    held_out: Columns | None,
    max_steps: int,
    noise: Noise,
) -> tuple[Experts, int]:
    """Maximise the penalised conditional likelihood.

    Args:
        joint: The EM fit, with `θ` first.
        train: The simulations to fit.
        held_out: If given, the best iterate on these is returned.
        max_steps: The most L-BFGS steps.
        noise: How far the noise may depart from the EM fit's.

    Returns:
        The experts, and the number of steps that led to them.
    """
    corrections = Corrections(joint, train, noise)
    best, best_steps = torch.zeros_like(corrections.penalty), 0
    log_likelihood = Objective(corrections.experts(best), train)

    def objective(vector: Tensor) -> tuple[float, Tensor]:
        pull = corrections.penalty * vector
        with torch.enable_grad():
            free = vector.detach().requires_grad_()
            value, gradient = log_likelihood(corrections.experts(free), free)
        return 0.5 * float(pull @ vector) - value, pull - gradient

    best_score, last_value = -math.inf, math.inf
    tolerance = CHECK_EVERY * max(TOTAL_TOL, ROW_TOL * len(train))
    for steps, (vector, value) in enumerate(descend(objective, best, max_steps), 1):
        if held_out is None or steps < CHECK_EVERY:
            best, best_steps = vector, steps
        if steps % CHECK_EVERY:
            continue
        if held_out is not None:
            score = float(corrections.experts(vector).log_prob(held_out.a, held_out.y).mean())
            if score > best_score:
                best, best_steps, best_score = vector, steps, score
            elif steps >= best_steps + 2 * CHECK_EVERY:
                break
        if last_value - value < tolerance:
            break
        last_value = value
    return corrections.experts(best), best_steps
