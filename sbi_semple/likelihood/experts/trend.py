"""A polynomial mean for all simulations, each trusted as far as a Taylor series would reach it.

At a distance `ρ` from the centre of the near simulations, and in units of the noise, the terms of
degree `k` are taken to be of size `bend · decay^(k − 2) · ρ^k`. That is both the prior of the
coefficients and, one degree beyond the last, the extra noise of a distant simulation. Each column
averages over a grid of both numbers, by how well they predict near simulations that are left out.
"""

import itertools
import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from sbi_semple.gllim import cholesky, invert
from sbi_semple.likelihood.bases.expansion import Expansion, monomials
from sbi_semple.likelihood.experts.model import Columns, Experts, Gates
from sbi_semple.summaries import LeastSquares

BENDS = (0.01, 0.04, 0.15, 0.6, 2.5)
DECAYS = (0.05, 0.25)
MAX_DEGREE = 4
MAX_TERMS = 80
ROWS_PER_TERM = 4
# Columns share some noise, so their errors say less than their number of rows suggests.
EVIDENCE_SHARE = 0.5
# A curve that only follows noise costs little among the simulations, and much beyond them. So a
# straight line starts this many nats ahead, and a fit that ends this many behind is left out.
LINEAR_LEAD = 3.0
MAX_LAG = 2.0


def _expansion(near: Tensor, num_rows: int) -> Expansion:
    dim, most = len(near) - 1, min(MAX_TERMS, num_rows // ROWS_PER_TERM)
    degree = max(k for k in range(1, MAX_DEGREE + 1) if k == 1 or math.comb(dim + k, k) <= most)
    frame = invert(cholesky(near @ near.T / near.shape[1]))
    return Expansion(frame, monomials(dim, degree).to(near.device), near.T[:0])


def fit_trend(data: Columns, num_near: int) -> tuple[Expansion, Tensor, Tensor]:
    """The expansion, its weights `(d, F)`, and the near rows' residuals when left out.

    The first `num_near` rows of `data` are the near ones.
    """
    a, y = data.a.double(), data.y.double().T
    expansion, size = _expansion(a[:, :num_near], len(data)), len(a)
    u = expansion.frame @ a
    design, distance = torch.cat([u, expansion(a)[size:]]).T, u[1:].square().mean(0).sqrt()
    degrees, top = expansion.powers.count_nonzero(1), expansion.powers.shape[1]
    counts = degrees.bincount()[degrees].double()
    fits = []
    for bend, decay in [(0.0, 0.0), *itertools.product(BENDS, DECAYS[: 1 if top == 1 else None])]:
        trust = (1 + (bend * decay ** (top - 1) * distance ** (top + 1)) ** 2).rsqrt()[:, None]
        rows = trust * (design if bend else design[:, :size])
        penalties = counts / (bend * decay ** (degrees - 2.0)) ** 2 if bend else counts[:0]
        regression = LeastSquares(rows, pad(penalties, (size, 0), value=1e-9))
        weights, root = regression(trust * y), regression.root
        leverage = (rows[:num_near] @ root.T).square().sum(1, keepdim=True).clamp(max=0.99)
        residual = (y[:num_near] - design[:num_near, : len(weights)] @ weights) / (1 - leverage)
        fits.append((pad(weights.T, (0, design.shape[1] - len(weights))), residual.T.float()))
    weights, residuals = map(torch.stack, zip(*fits, strict=True))
    errors = torch.linalg.vector_norm(residuals, dim=2, keepdim=True).double().clamp_min(1e-300)
    evidence = -EVIDENCE_SHARE * num_near * errors.log()
    evidence[0] += LINEAR_LEAD
    shares = evidence.masked_fill(evidence < evidence.amax(0) - MAX_LAG, -math.inf).softmax(0)
    weights = (shares * weights).sum(0)
    weights[:, :size] = weights[:, :size] @ expansion.frame
    return expansion, weights.float(), residuals.mul_(shares.float()).sum(0)


def around(noise: Experts, expansion: Expansion, weights: Tensor) -> Experts:
    """A lone expert's noise around a trend."""
    extra = weights.shape[1] - noise.mean.shape[2]
    parts = {name: getattr(noise, name) for name in ("outer_scale", "inner_scale", "coupling")}
    padded = {name: pad(part, (0, extra)) for name, part in parts.items() if part is not None}
    return replace(
        noise, gates=Gates.none(weights), mean=weights[None], expansion=expansion, **padded
    )
