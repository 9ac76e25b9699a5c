"""The places where an emulator comes nearest to the data, by Gauss-Newton steps from many starts.

A population that is tempered from the prior loses narrow modes. These steps find them, and the
curvature at each gives a Gaussian from which that population can propose.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from sbi_semple.emulation.likelihood import Emulated
from sbi_semple.gllim import Mixture, cholesky
from sbi_semple.inputs import Prior

# Beside the leading runs, so many of the most promising draws from the prior are starts.
NUM_STARTS, NUM_STEPS, MAX_MODES = 24, 12, 8
# The step of the differences that give slopes, where the prior's SD is about one.
NUDGE = 1e-4
# Two ends are one mode within this squared distance, in SDs of the posterior.
SAME_MODE = 9.0
# A proposal's variance is so many times the mode's, since that is not quite Gaussian.
INFLATION = 1.5


@dataclass(frozen=True)
class Modes:
    """Places `(M, L)` in free coordinates, and the likelihood's curvature at each.

    The first is where the first start led. The others follow from the best to the worst.
    """

    places: Tensor
    curvatures: Tensor

    @classmethod
    def of(cls, fit: Emulated, prior: Prior, starts: Tensor) -> "Modes":
        """Least squares toward the data in units of the noise, under a standard normal prior."""
        emulator, dim = fit.emulator, starts.shape[1]
        information = fit.information().scaled(emulator.link.slopes * fit.power**0.5)
        eye, aim = torch.eye(dim).to(starts), fit.aim @ emulator.patterns
        nudges = torch.cat([0 * eye[:1], NUDGE * eye])
        rest = prior.space(fit.reference)[:, dim:]

        def linearised(u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            rows = (u[:, None] + nudges).flatten(0, 1)
            theta = prior.space.inv(torch.cat([rows, rest.expand(len(rows), -1)], 1))
            gaps = information(emulator.mean(fit.scaling(theta)) - aim).unflatten(0, (len(u), -1))
            slopes = (gaps[:, 1:] - gaps[:, :1]) / NUDGE
            loss = gaps[:, 0].square().sum(1) + u.square().sum(1)
            return loss.nan_to_num(1e300), (slopes @ gaps[:, :1].mT)[..., 0] + u, slopes @ slopes.mT

        u, state, damping = starts, linearised(starts), torch.full_like(starts[:, 0], 1e-2)
        for _ in range(NUM_STEPS):
            loss, gradient, curvature = state
            stiffness = eye * (1 + damping * curvature.diagonal(0, 1, 2).mean(1))[:, None, None]
            moved = u - torch.linalg.solve_ex(curvature + stiffness, gradient)[0].nan_to_num(
                0, 0, 0
            )
            better = (new := linearised(moved))[0] < loss
            u, damping = moved.where(better[:, None], u), damping * torch.where(better, 0.1, 10.0)
            for kept, own in zip(state, new, strict=True):
                kept[better] = own[better]
        state[0][0] = 0
        u, curvature = (
            u[order := state[0].argsort(stable=True)],
            state[2][order].nan_to_num(0, 0, 0),
        )
        gaps = u[None] - u[:, None]
        near = ((gaps @ (curvature + eye)) * gaps).sum(2) < SAME_MODE
        distinct = (~near.triu(1).any(0)).nonzero()[:MAX_MODES, 0]
        return cls(u[distinct], curvature[distinct])

    def mixture(self, power: float) -> Mixture:
        """Equal Gaussians around them, under this power of the likelihood."""
        values, vectors = torch.linalg.eigh(self.curvatures)
        covariances = (
            vectors * (INFLATION / (1 + power * values.clamp_min(0)))[:, None] @ vectors.mT
        )
        return Mixture(
            torch.zeros_like(values[:, 0]).log_softmax(0), self.places, cholesky(covariances)
        )
