"""Many discrete columns as independent exponential families, as in a generalised linear model.

Column `j` takes its `k`th level with probability `softmax(bⱼₖ + vⱼₖ · wⱼ·f(θ))`, where `v` is the
level's value. That holds the Bernoulli, binomial and Poisson laws, with few weights a column.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import torch
from torch import Tensor
from torch.nn.functional import pad

from sbi_semple.gllim import cholesky, in_blocks, invert
from sbi_semple.kernels import chance
from sbi_semple.likelihood.bases import Polynomials
from sbi_semple.likelihood.factors import VARIANT_STEP, Factor, advantage, paired_log_prob
from sbi_semple.likelihood.levels import Levels
from sbi_semple.likelihood.model import log_sum_exp
from sbi_semple.likelihood.penalised import NUM_VARIANTS
from sbi_semple.likelihood.table import Table
from sbi_semple.summaries import MAX_RANKED

MAX_NEWTON_STEPS = 12
# A Newton step that promises less than this a column has converged.
SETTLED_COLUMN_GAIN = 0.05
# After a step that promised less than this, the Hessian has hardly changed.
STALE_COLUMN_GAIN = 15.0
MAX_LOGIT_STEP = 3.0
# The prior precision of a level's own logit, which keeps a rare level finite.
BASE_PRECISION = 0.01
# Multiplications that the Hessians of one step may take; higher degrees go where that is exceeded.
HESSIAN_BUDGET = 3e9
BLOCK_ENTRIES = 250_000


@dataclass(frozen=True)
class Separate:
    """The factor. Columns with fewer levels are padded.

    Attributes:
        atoms: The levels `(D, K)`, padded with infinity.
        log_base: `b`.
        values: `v`.
        weights: The fit `w`, then its variants; shape `(1 + S, D, F)`.
    """

    columns: Tensor
    atoms: Tensor
    log_base: Tensor
    values: Tensor
    polynomials: Polynomials
    weights: Tensor

    @property
    def num_parameters(self) -> int:
        return self.weights[0].numel() + int(self.atoms.isfinite().sum()) - len(self.atoms)

    def variants(self) -> list[Factor]:
        return [
            replace(self, weights=weights[None])
            for weights in self.weights[:1].lerp(self.weights[1:], VARIANT_STEP)
        ]

    def levels(self) -> list[Levels]:
        """Each column's levels, with about their shares."""
        shares, sizes = self.log_base.softmax(1), self.atoms.isfinite().sum(1).tolist()
        rows = zip(self.columns.tolist(), self.atoms, shares, sizes, strict=True)
        return [
            Levels(column, atoms[:k], share[:k], None, False) for column, atoms, share, k in rows
        ]

    def labels(self, table: Tensor) -> Tensor:
        """The nearest level of each value, shape `(D, n)`."""
        borders = (self.atoms[:, 1:] + self.atoms[:, :-1]) / 2
        return torch.searchsorted(borders, table[:, self.columns].T.contiguous())

    def encode(self, table: Tensor) -> Tensor:
        labels = self.labels(table)
        return torch.cat(
            [self.values.gather(1, labels), self.log_base.gather(1, labels).sum(0, True)]
        ).T

    def natural(self, f: Tensor) -> Tensor:
        """`w·f` for functions `(..., F)`, shape `(..., D)`."""
        return f[..., 1 : 1 + self.weights.shape[2]] @ self.weights[0].T

    def logits(self, natural: Tensor) -> Tensor:
        """From `(n, D)` to `(K, n, D)`."""
        return torch.addcmul(self.log_base.T[:, None], self.values.T[:, None], natural)

    def log_prob(self, theta: Tensor, rows: Tensor) -> Tensor:
        natural = self.natural(self.polynomials(theta))
        normalisers = in_blocks(
            lambda part: log_sum_exp(self.logits(part)).sum(1),
            natural.flatten(0, 1),
            self.atoms.numel(),
        )
        return rows[..., :-1] @ natural.mT + rows[..., -1:] - normalisers.view(len(theta), 1, -1)


class SeparateFit:
    """That factor while it is fitted, by Newton steps on all columns at once.

    Args:
        table: The simulations.
        levels: Those of the columns to model.
        everywhere: More rows to train on, from the whole prior; they are used if that pays.
    """

    def __init__(self, table: Table, levels: Sequence[Levels], everywhere: Tensor) -> None:
        self.table, most = table, max(map(len, levels))
        atoms = torch.stack(
            [pad(each.atoms, (0, most - len(each)), value=math.inf) for each in levels]
        )
        shares = torch.stack([pad(each.shares.float(), (0, most - len(each))) for each in levels])
        values = (atoms - atoms[:, :1]).nan_to_num(posinf=0.0).float()
        values = values - (shares * values).sum(1, keepdim=True)
        values = values / (shares * values.square()).sum(1, keepdim=True).sqrt()
        polynomials = Polynomials.fit(table.theta[everywhere[:MAX_RANKED]])
        degrees = polynomials.degrees[1:]
        affordable = len(everywhere) * len(levels) * len(degrees) ** 2 / 2 <= HESSIAN_BUDGET
        self._degrees = degrees[: len(degrees) if affordable else int((degrees == 1).sum())] - 1
        columns, weights = (
            table.order.new_tensor([each.column for each in levels]),
            values.new_zeros(1, len(levels), len(self._degrees)),
        )
        self.law = Separate(
            columns, atoms, shares.log().clamp_min(-1e4), values, polynomials, weights
        )
        self._precisions = 30.0 ** torch.arange(int(self._degrees.max()) + 1).to(values)
        self._rows = everywhere
        self._newton(self._rows)
        if len(everywhere) > len(table.train):
            wide, before = dict(vars(self)), self._held_scores()
            self._rows = table.train
            self._newton(self._rows)
            if advantage(self._held_scores(), before) < 1:
                vars(self).update(wide)

    def _held_scores(self) -> Tensor:
        held = self.table.held
        return paired_log_prob([self.law], self.table.theta[held], self.table.values[held])

    def held_out(self) -> float:
        return float(self._held_scores().mean())

    def finish(self) -> Separate:
        """The factor of all rows, with its variants."""
        root = self._newton(torch.cat([self._rows, self.table.held]))
        noise = chance.randn(NUM_VARIANTS, *root.shape[:2], 1).to(root)
        shifts = (root.mT @ noise)[:, :, : len(self._degrees), 0]
        return replace(self.law, weights=torch.cat([self.law.weights, self.law.weights + shifts]))

    def _derivatives(self, f: Tensor, labels: Tensor, second: bool) -> Tensor:
        """The gradient `(D, F + K)` of some rows by `w`, then `b`; or the `second` derivatives."""
        law, size = self.law, len(self._degrees)
        chances = law.logits(law.natural(f)).softmax(0)
        f, values = f[:, 1 : 1 + size], law.values.T[:, None]
        centred = values - (chances * values).sum(0)
        totals = chances.sum(1).T
        if not second:
            counts = torch.zeros_like(totals).scatter_add_(1, labels, torch.ones_like(labels).to(f))
            return torch.cat(
                [centred.gather(0, labels.T[None])[0].T @ f, counts - totals], 1
            ).double()
        spread, f = chances * centred, f.T.contiguous()
        (i, j), square = torch.triu_indices(size, size), f.new_empty(len(labels), size, size)
        square[:, i, j] = square[:, j, i] = ((f[i] * f[j]) @ (spread * centred).sum(0)).T
        across, by_column = (f @ spread).permute(2, 0, 1), chances.permute(2, 0, 1).contiguous()
        own = totals.diag_embed() - by_column @ by_column.mT
        return torch.cat(
            [torch.cat([square, across.mT], 2), torch.cat([across, own], 2)], 1
        ).double()

    def _newton(self, rows: Tensor) -> Tensor:
        """Converge on these rows. Returns each column's inverse Cholesky factor of the Hessian."""
        size, block = len(self._degrees), max(64, BLOCK_ENTRIES // self.law.atoms.numel())
        f = self.law.polynomials(self.table.theta[rows].float()).split(block)
        labels = [self.law.labels(self.table.values[part]) for part in rows.split(block)]
        hessian, promised = torch.empty(0), math.inf
        for _ in range(MAX_NEWTON_STEPS):
            law, blocks = self.law, list(zip(f, labels, strict=True))
            gradient = reduce(torch.add, (self._derivatives(*each, False) for each in blocks))
            if promised > STALE_COLUMN_GAIN:
                hessian = reduce(torch.add, (self._derivatives(*each, True) for each in blocks))
            penalties = pad(
                self._precisions[self._degrees], (0, law.atoms.shape[1]), value=BASE_PRECISION
            )
            gradient[:, :size] -= penalties[:size] * law.weights[0]
            root = invert(cholesky(hessian + penalties.diag()))
            step = (root.mT @ (root @ gradient[..., None]))[..., 0].float()
            promised = float((step * gradient).sum(1).mean()) / 2
            step *= (MAX_LOGIT_STEP / step.norm(dim=1, keepdim=True)).clamp(max=1)
            weights = law.weights[0] + step[:, :size]
            self.law = replace(law, weights=weights[None], log_base=law.log_base + step[:, size:])
            effective = self._degrees.bincount(
                (1 - penalties * root.square().sum(1))[:, :size].sum(0)
            )
            wanted = (
                effective / self._degrees.bincount(weights.square().sum(0)).clamp_min(1e-12)
            ).float()
            self._precisions = wanted.clamp(self._precisions / 10, 10 * self._precisions)
            if promised < SETTLED_COLUMN_GAIN:
                break
        return root.float()
