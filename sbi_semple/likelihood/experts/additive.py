"""One expert whose means, scales and correlations are sums of curves in single parameters.

Tiling many parameters takes many experts, each with weights of its own. Where each part of the
noise follows a few parameters, a few curves do better. They enter as in `solver.py`.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from sbi_semple.gllim import LOG_2PI
from sbi_semple.likelihood.bases import Terms
from sbi_semple.likelihood.bases.expansion import Expansion, monomials
from sbi_semple.likelihood.experts.corrections import MAX_TAILS, MIN_TAILS
from sbi_semple.likelihood.experts.fused import MAX_LOG_SCALE
from sbi_semple.likelihood.experts.model import Columns, Experts, Gates
from sbi_semple.likelihood.families import Likelihood, Output
from sbi_semple.likelihood.solver import MAX_COMPLEXITY, Rows, Solver
from sbi_semple.summaries import LeastSquares, orthonormaliser

# Each parameter's curves come in these numbers of bumps, at its quantiles.
BUMP_COUNTS = (2, 5, 10)
BASIS_ROWS = 4_000
# Overlapping bumps are nearly dependent. With larger weights, their sum is rough in float32.
MAX_WEIGHT = 1_000.0
# The level of an inner scale can be traded for that of an outer one, so it is held near zero.
INNER_SD = 0.05


def _tails(logit: Tensor) -> Tensor:
    return MIN_TAILS + (MAX_TAILS - MIN_TAILS) * logit.sigmoid()


def _bumps(u: Tensor, count: int) -> Tensor:
    """Maps from `(1, u)` to the arguments of `count` bumps for each row of `u`."""
    edges = u.quantile(torch.linspace(0.01, 0.99, 2 * count + 1).to(u), 1).T
    widths = (edges[:, 2::2] - edges[:, :-2:2]).clamp_min(0.3 / count)
    slopes = torch.eye(len(u)).to(u)[:, None] / widths[..., None]
    return torch.cat([(-edges[:, 1::2] / widths)[..., None], slopes], 2).flatten(0, 1)


def _basis(a: Tensor) -> tuple[Expansion, Tensor, Tensor, Tensor]:
    """An expansion, its map to functions `f`, and the degree and family of each of those."""
    dim, a = len(a) - 1, a[:, :BASIS_ROWS].double()
    frame = pad(1 / a[1:].std(1).clamp_min(1e-9), (1, 0), value=1.0).diag()
    frame[1:, 0] = -a[1:].mean(1) * frame.diagonal()[1:]
    powers, index = monomials(dim, 2).to(a.device), torch.arange(1, dim + 1, device=a.device)
    bumps = torch.cat([_bumps(frame[1:] @ a, count) for count in BUMP_COUNTS]) @ frame
    expansion = Expansion(frame, powers, bumps)
    # Each function belongs to one parameter, numbered from 1; the products belong to 0.
    owners = [index[:1] * 0, index, powers[:, 0] * (powers[:, 0] == powers[:, 1])]
    owner = torch.cat(owners + [index.repeat_interleave(count) for count in BUMP_COUNTS])
    degrees = [0] + [1] * dim + [2] * len(powers)
    degree = index.new_tensor(
        degrees + [k for k, count in enumerate(BUMP_COUNTS, 2) for _ in range(count * dim)]
    )
    values, columns, chosen = expansion(a).T, [], []
    for own in range(dim + 1):
        mine = ((owner == own) | (degree <= (own == 0))).nonzero()[:, 0]
        mixing, kept = orthonormaliser(values[:, mine], MAX_WEIGHT)
        new = owner[mine[kept]] == own
        columns.append(a.new_zeros(len(owner), int(new.sum())).index_copy(0, mine, mixing[:, new]))
        chosen.append(mine[kept][new])
    order = torch.cat(chosen)
    families = degree[order] * (dim + 1) + owner[order]
    return expansion, torch.cat(columns, 1).float(), degree[order], families


def _score(y: Tensor, pairs: Tensor, outputs: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's log density, and its gradient by the outputs."""
    dim, tails = len(y), _tails(outputs[-1, 0].double())
    mean, logs, links = outputs[:-1].tensor_split([dim, 3 * dim])
    bounded = logs.clamp(-MAX_LOG_SCALE, MAX_LOG_SCALE)
    outer, inner = (-bounded).exp().chunk(2)
    residual = (y - mean) * outer
    z = residual.index_add(0, pairs[0], links * residual[pairs[1]]) * inner
    squares, half = z.square().sum(0), 0.5 / tails
    decay = (float(tails) * squares).log1p()
    constant = (half + dim / 2).lgamma() - half.lgamma() - dim / 2 * (half.log() + LOG_2PI)
    by_half = (half + dim / 2).digamma() - half.digamma() - dim / 2 / half
    weight = float(1 + dim * tails) / (1 + float(tails) * squares)
    pull = weight * z * inner
    back = pull.index_add(0, pairs[1], links * pull[pairs[0]])
    by_logs = (torch.cat([back * residual, weight * z.square()]) - 1) * (logs == bounded)
    by_tails = float(half) * (decay - float(by_half)) - 0.5 * weight * squares
    by_tails *= float((1 - MIN_TAILS / tails) * (-outputs[-1, 0]).sigmoid())
    gradient = [back * outer, by_logs, -pull[pairs[0]] * residual[pairs[1]], by_tails[None]]
    return float(constant) - bounded.sum(0) - float(half + dim / 2) * decay, torch.cat(gradient)


@dataclass(frozen=True)
class _Student(Likelihood):
    """The noise of `model.py` for `dim` values, in its means, `S`, `V`, `C` and tails."""

    dim: int
    pairs: Tensor

    @property
    def outputs(self) -> list[Output]:
        # The first column's inner scale would only repeat its outer one.
        sds = [3.0] * 2 * self.dim + [0.0] + [INNER_SD] * (self.dim - 1)
        sds += [3.0] * self.pairs.shape[1]
        return [*(Output(1, 0, sd) for sd in sds), Output(1, MAX_COMPLEXITY, 3.0)]

    def log_prob(self, natural: Tensor, y: Tensor) -> Tensor:
        return self.score(natural, y)[0]

    def score(self, natural: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        log_prob, gradient = _score(y[0], self.pairs, natural[0])
        return log_prob[None], gradient[None]


class Additive:
    """The fit."""

    def __init__(self, data: Columns) -> None:
        self._expansion, self._mixing, degrees, groups = _basis(data.a)
        f, y, dim = self._functions(data), data.y.T.double(), len(data.y)
        self._pairs = torch.tril_indices(dim, dim, -1, device=y.device)
        linear = f[degrees <= 1].T.double()
        slopes = LeastSquares(linear)(y)
        self._scale = (y - linear @ slopes).square().mean(0).sqrt().clamp_min(1e-6).float()[:, None]
        start = f.new_zeros(1, 3 * dim + self._pairs.shape[1] + 1, len(degrees), 1)
        start[0, :dim, degrees <= 1, 0] = slopes.T.float() / self._scale
        start[0, -1, 0] = -2.0  # The logit of the tails: some twelve degrees of freedom.
        terms = Terms(degrees, groups), Terms.constant(degrees)
        self._solver = Solver(_Student(dim, self._pairs), *terms, start)

    def _functions(self, data: Columns) -> Tensor:
        return self._mixing.T @ self._expansion(data.a)

    def improve(self, data: Columns, growths: int) -> Experts:
        """Go on fitting, to these rows."""
        f, dim = self._functions(data), len(self._scale)
        self._solver.improve(Rows((data.y / self._scale)[None], f, f[:1]), growths)
        outputs, mixing = (
            self._solver.weights()[0, 0, :, :, 0],
            self._mixing[:, self._solver.used()[0]],
        )
        maps, size = outputs[:-1] @ mixing.T, len(data.a)
        used = pad(maps[:, size:].any(0), (size, 0), value=True)
        mean, outer, inner, links = maps[None, :, used].tensor_split([dim, 2 * dim, 3 * dim], 1)
        return Experts(
            Gates.none(mean[0]),
            mean * self._scale,
            (1 / self._scale[:, 0]).diag()[None],
            _tails(outputs[-1, :1]),
            outer.clone(),
            inner.clone(),
            self._pairs if dim > 1 else None,
            links / self._scale[self._pairs[1]] if dim > 1 else None,
            self._expansion.restricted(used[size:]),
        )
