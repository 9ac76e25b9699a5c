"""Factors for a table's columns one by one: a mass function, or the density of one value."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

from sbi_semple.likelihood.bases import Covariates, Polynomials
from sbi_semple.likelihood.factors import VARIANT_STEP, Factor
from sbi_semple.likelihood.levels import Levels
from sbi_semple.likelihood.model import log_sum_exp
from sbi_semple.likelihood.penalised import Output
from sbi_semple.likelihood.transformation import NUM_SLOPES, transformed_log_prob, transformed_score
from sbi_semple.summaries import Ranks

# Contrasts among a column's labels, from smooth to rough, and the level of detail of each set.
CONTRAST_SETS = ((1, 0), (2, 0), (4, 1), (math.inf, 3))
# A second softmax is kept simpler by this many levels, and starts with these log odds.
SECOND_LEVEL = 2
START_LOG_ODDS = -2.0
# The spline's smoothest modes may depend on θ.
SHAPE_MODES = 6
# At the start, the asinh is near linear over this many residual SDs.
START_WIDTH = 2.0
# Normal scores need no edge or tails of Johnson's, so for them it is linear for good.
RANKED_WIDTH = 300.0


@dataclass(frozen=True)
class Law(ABC):
    """Outputs that are linear in `f(θ) ⊗ g(covariates)`.

    Attributes:
        levels: Those of the table's columns. The covariates see their labels after its columns.
        weights: The fit, then its variants; shape `(1 + S, O, F, G)`.
    """

    levels: tuple[Levels, ...]
    polynomials: Polynomials
    covariates: Covariates
    weights: Tensor

    @property
    def num_parameters(self) -> int:
        return int(self.weights[0].count_nonzero())

    @property
    @abstractmethod
    def modes(self) -> Tensor:
        """The map from the outputs to what the law takes."""

    @abstractmethod
    def encode(self, table: Tensor) -> Tensor: ...

    @abstractmethod
    def log_prob(self, theta: Tensor, rows: Tensor) -> Tensor: ...

    def variants(self) -> list[Factor]:
        return [
            replace(self, weights=weights[None])
            for weights in self.weights[:1].lerp(self.weights[1:], VARIANT_STEP)
        ]

    def _outputs(self, theta: Tensor, g: Tensor) -> Tensor:
        """Shape `(·, M, T, n)`."""
        weights = torch.einsum("ko,ofg->kgf", self.modes, self.weights[0])
        f = self.polynomials(theta)
        if g.shape[1] < 4:  # With so few trials a group, one product over all pairs is quicker.
            pairs = (g[:, :, None, :, None] * f[:, None, :, None]).flatten(3)
            return (weights.flatten(1) @ pairs.flatten(0, 2).T).unflatten(1, pairs.shape[:3])
        by_theta = (weights.flatten(0, 1) @ f.flatten(0, 1).T).view(
            *weights.shape[:2], *f.shape[:2]
        )
        return g @ by_theta.transpose(1, 2)


def with_labels(table: Tensor, levels: Sequence[Levels]) -> Tensor:
    """The table, then the labels of its columns."""
    return torch.cat([table, *(each.labels(table)[:, None].to(table) for each in levels)], 1)


@dataclass(frozen=True)
class MassFunction(Law):
    """The probabilities of the labels of the last of `levels`.

    Attributes:
        mixed: Whether a second softmax takes a share, as guesses and lapses do. A steep curve that
            ends on a floor is then simple, where one softmax would need a polynomial with corners.
    """

    mixed: bool = False

    @cached_property
    def modes(self) -> Tensor:
        own = self.levels[-1]
        place = torch.linspace(0, 1, len(own)).to(own.atoms)
        # A count's own value comes first: it is the natural statistic of a Poisson or binomial.
        value = own.atoms if len(own.atoms) == len(own) else place
        waves = (math.pi * torch.arange(2, len(own)).to(place) * place[:, None]).cos()
        basis = torch.cat(
            [torch.ones_like(place)[:, None], (value - value.mean())[:, None] / value.std(), waves],
            1,
        )
        q, r = torch.linalg.qr(basis)
        modes = (q * torch.where(r.diagonal() < 0, -1, 1))[:, 1:].float() * math.sqrt(len(own))
        # The second softmax's logits are not normalised, so that their level sets its share.
        return torch.block_diag(modes, pad(modes, (0, 1), value=1.0)) if self.mixed else modes

    def outputs(self) -> list[Output]:
        left, sets = len(self.levels[-1]) - 1, []
        for count, level in CONTRAST_SETS:
            sets.append(Output(int(min(count, left)), level, 5.0))
            left -= sets[-1].size
        second = [Output(size, level + SECOND_LEVEL, 2.0) for size, level, _ in sets]
        return [*sets, *second, Output(1, SECOND_LEVEL, 2.0)] if self.mixed else sets

    def encode(self, table: Tensor) -> Tensor:
        table = with_labels(table, self.levels)
        return torch.cat([self.covariates(table), table[:, -1:].float()], 1)

    def start(self, f: Tensor, rows: Tensor) -> Tensor:
        """Weights that give the labels' frequencies."""
        size = len(self.levels[-1])
        counts = rows[:, -1].long().bincount(minlength=size) + 0.5
        logits = counts.log().to(f) - counts.log().mean()
        logits = torch.cat([logits, logits + START_LOG_ODDS - logits.logsumexp(0)])
        weights = f.new_zeros(self.modes.shape[1], f.shape[1], rows.shape[1] - 1)
        weights[:, 0, 0] = logits[: len(self.modes)] @ self.modes / size
        return weights

    def score(self, rows: Tensor, outputs: Tensor) -> tuple[Tensor, Tensor]:
        labels, logits = rows[None, :, -1].long(), self.modes @ outputs
        first, second = logits.tensor_split([len(self.levels[-1])])
        log_shares = first.log_softmax(0)
        own, shares = log_shares.gather(0, labels), log_shares.clamp_min(-30).exp()
        if not self.mixed:
            return own[0], self.modes.T[:, labels[0]] - self.modes.T @ shares
        either, total = own.logaddexp(second.gather(0, labels)), softplus(log_sum_exp(second))
        chance, hit = (own - either).exp(), torch.zeros_like(first).scatter_(0, labels, 1.0)
        by_logits = [
            chance * (hit - shares),
            (1 - chance) * hit - (second - total).clamp_min(-30).exp(),
        ]
        return either[0] - total, self.modes.T @ torch.cat(by_logits)

    def log_prob(self, theta: Tensor, rows: Tensor) -> Tensor:
        first, second = self._outputs(theta, rows[..., :-1]).tensor_split([len(self.levels[-1])])
        labels = rows[None, ..., -1:].long().expand(-1, -1, -1, theta.shape[1])
        own = first.gather(0, labels)[0] - log_sum_exp(first)
        if not self.mixed:
            return own
        return own.logaddexp(second.gather(0, labels)[0]) - softplus(log_sum_exp(second))


@dataclass(frozen=True)
class Density(Law):
    """The density of a column's values, where they are not at an atom.

    Attributes:
        ranks: Normal scores, which send any fixed edge to infinity; None for the plain values.
        scaling: The centre and scale that then give `y`.
        step: The spacing of values on a grid, whose density is then read as a probability.
    """

    column: int
    ranks: Ranks | None
    scaling: Tensor
    step: float

    @property
    def width(self) -> float:
        return START_WIDTH if self.ranks is None else RANKED_WIDTH

    @cached_property
    def modes(self) -> Tensor:
        place = (torch.arange(NUM_SLOPES) + 0.5) / NUM_SLOPES
        waves = (math.pi * torch.arange(1, NUM_SLOPES) * place[:, None]).cos()
        # Rough modes get less room. `a` is in units of `v`, whose start is a stretched `u`.
        waves = waves / torch.arange(1, NUM_SLOPES).sqrt()
        johnson = torch.tensor([1.0, 1.0, 1 / self.width, 1.0]).diag()
        return torch.block_diag(johnson, waves).to(self.weights)

    def outputs(self) -> list[Output]:
        free = self.ranks is None
        johnson = [
            Output(1, 0, 10.0 * free),
            Output(1, 3, 1.0 * free),
            Output(1, 0, 10.0),
            Output(1, 0, 3.0),
        ]
        shape = [Output(2, 1, 1.0), Output(SHAPE_MODES - 2, 2, 1.0)]
        return [*johnson, *shape, Output(NUM_SLOPES - 1 - SHAPE_MODES, 4, 0.5)]

    def applies(self, table: Tensor) -> Tensor:
        """A mask of the rows whose value is not at an atom."""
        masks = [
            each.labels(table) == len(each) - 1
            for each in self.levels
            if each.column == self.column
        ]
        return masks[0] if masks else torch.ones_like(table[:, 0], dtype=torch.bool)

    def encode(self, table: Tensor) -> Tensor:
        values, offset = table[:, self.column], math.log(self.step or 1) - self.scaling[1].log()
        if self.ranks is not None:
            values, offset = self.ranks(values), offset + self.ranks.log_slope(values)
        y = ((values - self.scaling[0]) / self.scaling[1]).clamp(-1e15, 1e15)
        own = torch.stack([torch.ones_like(y), offset.expand_as(y), y], 1).float()
        rows = torch.cat([self.covariates(with_labels(table, self.levels)), own], 1)
        return rows * self.applies(table)[:, None]

    def score(self, rows: Tensor, outputs: Tensor) -> tuple[Tensor, Tensor]:
        log_prob, gradient = transformed_score(self.modes @ outputs, rows[:, -1])
        return log_prob, self.modes.T @ gradient

    def log_prob(self, theta: Tensor, rows: Tensor) -> Tensor:
        outputs = self._outputs(theta, rows[..., :-3])
        y = rows[..., -1:].expand(outputs.shape[1:])
        log_prob = transformed_log_prob(outputs.flatten(1), y.flatten()).view_as(y)
        return torch.addcmul(rows[..., -2:-1], log_prob, rows[..., -3:-2])
