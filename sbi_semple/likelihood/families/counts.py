"""Counts, with more spread and more zeros than a Poisson's if need be."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from sbi_semple.inputs import ImpossibleError
from sbi_semple.likelihood.families.family import Encoded, Family, Output, Sample


@dataclass(frozen=True)
class Counts(Family):
    """`P(y) = π [y = 0] + (1 − π) NB(y; μ, r)`, in the outputs `log μ`, `−log r` and `logit π`."""

    places: tuple[int, ...]

    @classmethod
    def offers(cls, sample: Sample) -> Iterator[tuple[Family, Tensor]]:
        y = sample.table[:, sample.columns]
        # Two values are a choice, and beyond a few hundred a density is as good and smoother.
        if torch.equal(y, y.round().abs()) and (y.amax(0) > 1).all() and y.median() < 300:
            constants = torch.stack([y.mean(0).log(), 0 * y[0] - 1, 0 * y[0] - 3], 1)
            yield cls(tuple(sample.columns)), sample.start(constants)

    @property
    def columns(self) -> list[int]:
        return list(self.places)

    @property
    def name(self) -> str:
        return "negative binomial regressions"

    @property
    def outputs(self) -> list[Output]:
        return [Output(1, 0, 10.0), Output(1, 1, 5.0), Output(1, 1, 5.0)]

    def encode(self, table: Tensor, spread: bool = False) -> Encoded:
        return Encoded.plain(table[:, self.columns].T.clamp(0, 1e15))

    def accept(self, table: Tensor) -> None:
        y = table[:, self.columns]
        for row, place in (y != y.round().abs()).nonzero()[:1].tolist():
            raise ImpossibleError(
                f"Column {self.places[place]} of the observation holds {y[row, place]:.12g}, which "
                f"was never simulated, in row {row}. The simulations hold only counts. Code it as "
                "the simulator does."
            )

    def log_prob(self, natural: Tensor, y: Tensor) -> Tensor:
        log_mean, log_spread, excess = natural.double().unbind(1)
        size, y = (-log_spread.clamp(-15, 15)).exp(), y.double()
        odds = log_mean + log_spread.clamp(-15, 15)
        count = (y + size).lgamma() - size.lgamma() - (y + 1).lgamma()
        count = count + (y + size) * logsigmoid(-odds) + y * odds
        return (torch.where(y == 0, count.logaddexp(excess), count) + logsigmoid(-excess)).to(
            natural
        )
