"""Any probabilities on a few labels: `softmax(η)`, perhaps mixed with a second softmax."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.linalg import hadamard
from torch import Tensor
from torch.nn.functional import pad, softplus

from sbi_semple.likelihood.experts.model import log_sum_exp
from sbi_semple.likelihood.families.family import Encoded, Family, Output, Sample
from sbi_semple.likelihood.families.levels import Levels

# Contrasts among a column's labels, from smooth to rough, and the level of detail of each set.
CONTRAST_SETS = ((1, 0), (2, 0), (4, 1), (math.inf, 3))
# With more labels, a second softmax would take the weights that the first one needs. It takes
# five times as long to fit, which this many columns can afford.
MAX_MIXED_LEVELS, MAX_MIXED_COLUMNS = 4, 32


def contrasts_of(levels: Levels, size: int) -> Tensor:
    """Orthogonal functions of the labels, from smooth to rough, padded to `(size, size − 1)`."""
    place = torch.linspace(0, 1, len(levels)).to(levels.atoms)
    # A count's own value comes first: it is the natural statistic of a Poisson or binomial.
    value = levels.atoms if len(levels.atoms) == len(levels) else place
    waves = (math.pi * torch.arange(2, len(levels)).to(place) * place[:, None]).cos()
    line = (value - value.mean())[:, None] / value.std()
    q, r = torch.linalg.qr(torch.cat([torch.ones_like(line), line, waves], 1))
    modes = (q * torch.where(r.diagonal() < 0, -1, 1))[:, 1:].float() * math.sqrt(len(levels))
    return pad(modes, (0, size - len(levels)) * 2)


@dataclass(frozen=True)
class Categorical(Family):
    """The labels of some columns.

    Attributes:
        contrasts: From a softmax's outputs to its logits, shape `(D, K, ·)`.
        mixed: Whether a second softmax takes a share, as guesses and lapses do. A steep curve that
            ends on a floor is then simple, where one softmax would need a polynomial with corners.
    """

    levels: tuple[Levels, ...]
    contrasts: Tensor
    mixed: bool

    covers = "labels"

    @classmethod
    def offers(cls, sample: Sample) -> Iterator[tuple[Family, Tensor]]:
        if not sample.levels:
            return
        sizes = sample.table.new_tensor(list(map(len, sample.levels))).float()[:, None]
        size = int(sizes.max())
        contrasts = torch.stack([contrasts_of(each, size) for each in sample.levels])
        counts = [each.labels(sample.table).bincount(minlength=size) for each in sample.levels]
        log_shares = ((torch.stack(counts) + 0.5) / len(sample.table)).log().float()
        first = (log_shares[:, None] @ contrasts)[:, 0] / sizes
        yield cls(tuple(sample.levels), contrasts, False), sample.start(first)
        if size <= MAX_MIXED_LEVELS and len(sizes) <= MAX_MIXED_COLUMNS:
            # The second starts like the first, with log odds of −2.
            level = -2 - (contrasts @ first[..., None]).logsumexp(1)
            yield (
                cls(tuple(sample.levels), contrasts, True),
                sample.start(torch.cat([first, first, level], 1)),
            )

    @property
    def columns(self) -> list[int]:
        return [each.column for each in self.levels]

    @property
    def name(self) -> str:
        return "probabilities" + " with a lapse rate" * self.mixed

    @property
    def outputs(self) -> list[Output]:
        left, sets = self.contrasts.shape[2], []
        for count, level in CONTRAST_SETS:
            sets.append(Output(int(min(count, left)), level, 5.0))
            left -= sets[-1].size
        second = [Output(size, level + 2, 2.0) for size, level, _ in [*sets, (1, 0, 0)]]
        return sets + second * self.mixed

    @cached_property
    def modes(self) -> Tensor:
        if not self.mixed:
            return self.contrasts
        # The second softmax's logits are not normalised, so that their level sets its share.
        blocks = [torch.block_diag(own, pad(own, (0, 1), value=1.0)) for own in self.contrasts]
        return torch.stack(blocks)

    @cached_property
    def _padding(self) -> Tensor | None:
        """Logits `(K, D)` that rule out the labels which a column lacks."""
        sizes = self.contrasts.new_tensor(list(map(len, self.levels)))
        absent = torch.arange(self.contrasts.shape[1]).to(sizes)[:, None] >= sizes
        return -1e4 * absent.float() if absent.any() else None

    def encode(self, table: Tensor, spread: bool = False) -> Encoded:
        return Encoded.plain(torch.stack([each.labels(table) for each in self.levels]))

    def accept(self, table: Tensor) -> None:
        for each in self.levels:
            each.check(table)

    def _logits(self, natural: Tensor) -> list[Tensor]:
        """Those of each softmax, with the labels first."""
        parts = list(natural.transpose(0, 1).chunk(1 + self.mixed))
        if (padding := self._padding) is None:
            return parts
        return [part + padding.view(*padding.shape, *[1] * (natural.ndim - 2)) for part in parts]

    def log_prob(self, natural: Tensor, y: Tensor) -> Tensor:
        first, *second = self._logits(natural)
        shape = np.broadcast_shapes(first.shape[1:], y.shape)  # torch's would import SymPy.

        def own(logits: Tensor) -> Tensor:
            return logits.expand(-1, *shape).gather(0, y.long().expand(1, *shape))[0]

        log_prob = own(first) - log_sum_exp(first)
        if not second:
            return log_prob
        return log_prob.logaddexp(own(second[0])) - softplus(log_sum_exp(second[0]))

    def score(self, natural: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        first, *second = self._logits(natural)
        hit = (torch.arange(len(first)).to(y)[:, None, None] == y).to(first)
        terms = (centred := first - first.amax(0)).clamp_min(-30).exp_()
        own, shares = (centred * hit).sum(0) - (total := terms.sum(0)).log(), terms.div_(total)
        if not second:
            return own, hit.sub_(shares).transpose(0, 1)
        either, total = own.logaddexp((second[0] * hit).sum(0)), softplus(log_sum_exp(second[0]))
        share, rest = (own - either).exp(), (second[0] - total).clamp_min(-30).exp()
        gradient = torch.cat([share * (hit - shares), (1 - share) * hit - rest])
        return either - total, gradient.transpose(0, 1)

    def roots(self, natural: Tensor, gradient: Tensor) -> Tensor:
        if self.mixed:
            return gradient
        (logits,) = self._logits(natural)
        size, shares = 1 << (len(logits) - 1).bit_length(), (logits - log_sum_exp(logits))
        # Signs that are orthogonal over the rows turn these into `diag(p) − p pᵀ`.
        signs = natural.new_tensor(hadamard(size)[: len(logits)])
        signs = signs.repeat(1, math.ceil(logits.shape[2] / size))[:, None, : logits.shape[2]]
        terms = (shares.clamp_min(-30) / 2).exp() * signs
        return (terms - terms.square() * terms.sum(0)).transpose(0, 1)
