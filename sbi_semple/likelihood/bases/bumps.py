"""Gaussian bumps in `θ`, as narrow along each axis as the data need."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from sbi_semple.gllim import cholesky, invert
from sbi_semple.kernels import chance
from sbi_semple.likelihood.bases.expansion import MIN_LOG_BUMP
from sbi_semple.likelihood.bases.terms import INPUT_RANGE
from sbi_semple.summaries import soft_clip

# Centres are drawn in this many turns, each from the inputs that the earlier ones leave bare.
NUM_TURNS = 8
# Bumps that the others span to within this share add nothing but rounding.
JITTER = 1e-7


def _squares(first: Tensor, second: Tensor) -> Tensor:
    lengths = first.square().sum(1, keepdim=True) + second.square().sum(1)
    return torch.addmm(lengths, first, second.T, alpha=-2)


@dataclass(frozen=True)
class Bumps:
    """The functions `exp(−|v − c|² / 2)`, `v` and 1, where `v` is the inputs times `frame`."""

    frame: Tensor
    centres: Tensor

    @classmethod
    def spanning(cls, inputs: Tensor, frame: Tensor, count: int) -> "Bumps":
        """Up to `count` of them, spread over some inputs as k-means++ would start."""
        v = inputs.double() @ frame
        bare, centres = torch.ones_like(v[:, 0]), []
        for _ in range(NUM_TURNS):
            centres.append(v[chance.multinomial(bare + 1e-12, math.ceil(count / NUM_TURNS))])
            # Beyond a bump's reach, one input is as bare as another.
            bare = bare.minimum(_squares(v, centres[-1]).amin(1).clamp_min(0) / 4)
        return cls(frame, torch.cat(centres))

    def prior_root(self) -> Tensor:
        """The map from standard normal weights to those of a Gaussian process plus a plane."""
        kernel = (-0.5 * _squares(self.centres, self.centres)).clamp_min(MIN_LOG_BUMP).exp()
        root = invert(cholesky(kernel + JITTER * torch.eye(len(kernel)).to(kernel))).T
        slopes = (self.centres.std(0) + 1).reciprocal().diag()
        return pad(torch.block_diag(root, slopes), (0, 0, 0, 1))

    def __call__(self, inputs: Tensor) -> Tensor:
        """From `(n, L)` to `(n, K + L + 1)` in float64."""
        v = inputs.double() @ self.frame
        reach = INPUT_RANGE * self.centres.abs().amax(0) + 1e-9
        bumps = (-0.5 * _squares(v, self.centres)).clamp_min(MIN_LOG_BUMP).exp()
        return torch.cat([bumps, soft_clip(v / reach, 1.0) * reach, torch.ones_like(v[:, :1])], 1)
