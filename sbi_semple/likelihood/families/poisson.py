"""Counts of independent events."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from sbi_semple.likelihood.families.counts import Counts
from sbi_semple.likelihood.families.family import Encoded, Family, Output, Sample
from sbi_semple.likelihood.families.normal import MIN_TESTED, NORMAL_LIMIT


@dataclass(frozen=True)
class Poisson(Counts):
    """`P(y) = μʸ exp(−μ) / y!`, in the output `log μ`. It costs a tenth of the other count laws."""

    @classmethod
    def offers(cls, sample: Sample) -> Iterator[tuple[Family, Tensor]]:
        for family, start in super().offers(sample):
            yield family, start[:, :1]

    @property
    def name(self) -> str:
        return "Poisson regressions"

    @property
    def outputs(self) -> list[Output]:
        return super().outputs[:1]

    def encode(self, table: Tensor, spread: bool = False) -> Encoded:
        y = table[:, self.columns].T.clamp(0, 1e15)
        best = y.xlogy(y) - y - (y + 1).lgamma()  # Less this, float32 keeps its digits.
        return Encoded.plain(y)._replace(offset=best.sum(0).float())

    def log_prob(self, natural: Tensor, y: Tensor) -> Tensor:
        log_mean = natural[:, 0].clamp(max=40)
        return torch.addcmul(y - log_mean.exp(), y, log_mean - y.clamp_min(1).log())

    def score(self, natural: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        return self.log_prob(natural, y), y[:, None] - natural.clamp(max=40).exp()

    def suffices(self, natural: Tensor, y: Tensor) -> bool:
        mean = natural[:, 0].clamp(-10, 40).exp()
        error = y - mean
        second = error.square() - y  # Charlier's polynomials, whose means are zero under the law.
        third = (error - 2) * second - 2 * mean * error
        tests = torch.stack([second / (mean + 1), third / (mean + 1) ** 1.5]).flatten(1)
        statistic = (tests.sum(1).square() / tests.square().sum(1)).sum()
        return y.numel() >= MIN_TESTED and bool(statistic < NORMAL_LIMIT)
