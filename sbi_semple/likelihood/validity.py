"""The probability that a simulation succeeds, as a function of the parameters.

The surrogate is fitted to valid runs alone, so it estimates `p(x | θ, valid)`. The likelihood of
a valid observation is that times `P(valid | θ)`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from sbi_semple.gllim import Features, Mixture, in_blocks, run_em
from sbi_semple.inputs import robust_location_scale
from sbi_semple.kernels import chance
from sbi_semple.likelihood.experts.corrections import gates_of, local_frames, shift_gates
from sbi_semple.likelihood.experts.model import Gates, augment, log_sum_exp
from sbi_semple.likelihood.lbfgs import descend

CLASSIFIER_SIZES = (1, 2, 4, 8)
MAX_ROWS = 50_000
MAX_STEPS = 100
# It stops once this many steps gain less than one weight would by chance.
PATIENCE = 8
MIN_GAIN = 0.5
# Weak, so that a hard boundary between success and failure can become sharp.
PENALTY = 0.02
# Each class also gets this weight spread over all rows, so that a rare one stays broad.
PSEUDO_ROWS = 5.0


@dataclass(frozen=True)
class Validity:
    """A classifier with quadratic scores, of which the first half vote for success.

    Without `gates`, the probability is the constant `exp(log_rate)`.
    """

    log_rate: float
    shift: Tensor
    scale: Tensor
    gates: Gates | None = None

    @classmethod
    def fit(cls, theta: Tensor, valid: Tensor) -> "Validity":
        """Fit classifiers of several sizes and keep the best by AIC."""
        rate = float(valid.double().mean())
        shift, scale = robust_location_scale(theta)
        if rate == 1:
            return cls(0.0, shift, scale)
        rows = chance.randperm(len(theta), device=theta.device)[:MAX_ROWS]
        theta, valid = (theta[rows] - shift) / scale, valid[rows]
        best = None
        best_loss = -len(valid) * (rate * math.log(rate) + (1 - rate) * math.log1p(-rate))
        each = (theta.shape[1] + 1) * (theta.shape[1] + 2) // 2
        for size in CLASSIFIER_SIZES:
            if (2 * size - 1) * each > best_loss:
                break
            gates, loss = _classify(theta, valid, size)
            if (loss := loss + (2 * size - 1) * each) < best_loss:
                best, best_loss = gates, loss
            elif best is not None:
                break
        return cls(math.log(rate), shift, scale, best)

    def log_prob(self, theta: Tensor) -> Tensor:
        """`log P(valid | θ)` for rows `(n, L)`."""
        if self.gates is None:
            return torch.full_like(theta[:, 0], self.log_rate)
        return logsigmoid(_logit(self.gates, augment((theta - self.shift) / self.scale))).double()

    def summed(self, conditions: Tensor) -> Callable[[Tensor], Tensor]:
        """`θ ↦` the log probability that trials at all these `conditions` `(T, C)` succeed."""
        if self.gates is None or not conditions.shape[1]:
            return lambda theta: len(conditions) * self.log_prob(theta)
        rows, counts = conditions.unique(dim=0, return_counts=True)

        def block(theta: Tensor) -> Tensor:
            pairs = torch.cat(
                [theta.repeat_interleave(len(rows), 0), rows.repeat(len(theta), 1)], 1
            )
            return self.log_prob(pairs).view(len(theta), -1) @ counts.double()

        return lambda theta: in_blocks(block, theta, 16 * len(rows))


def _logit(gates: Gates, a: Tensor) -> Tensor:
    success, failure = gates.scores(a).chunk(2)
    return log_sum_exp(success) - log_sum_exp(failure)


def _classify(theta: Tensor, valid: Tensor, size: int) -> tuple[Gates, float]:
    """Start from Bayes' rule on one mixture a class, then maximise the labels' likelihood."""
    parts = []
    for members in (valid, ~valid):
        weights = members.double() + PSEUDO_ROWS / len(theta)
        features = Features(theta, theta.shape[1], weights=weights)
        fit = run_em(features, size, max_iter=15, tol=1e-3, regularization=1e-2).mixture
        index = torch.arange(size, device=theta.device) % len(fit)
        log_weights = fit.select(index).log_weights + math.log(features.total)
        parts.append((log_weights, fit.means[index], fit.tril[index]))
    marginal = Mixture(*map(torch.cat, zip(*parts, strict=True)))
    frames = local_frames(marginal)
    base, a, signs = gates_of(marginal, frames), augment(theta), 2 * valid.float() - 1
    step = math.sqrt(20 * size / len(theta))

    def gates(vector: Tensor) -> Gates:
        return shift_gates(base, frames, step * vector.view_as(frames))

    def objective(vector: Tensor) -> tuple[float, Tensor]:
        with torch.enable_grad():
            vector = vector.detach().requires_grad_()
            loss = -logsigmoid(signs * _logit(gates(vector), a)).double().sum()
            loss = loss + 0.5 * PENALTY * (step * vector).square().sum()
            return loss.item(), torch.autograd.grad(loss, vector)[0]

    start = torch.zeros_like(frames).flatten()
    path = [(start, objective(start)[0])]
    for point in descend(objective, start, MAX_STEPS):
        path.append(point)
        if len(path) > PATIENCE and path[-1 - PATIENCE][1] - point[1] < MIN_GAIN:
            break
    return gates(path[-1][0]), path[-1][1]
