"""Gaussian noise."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from sbi_semple.gllim import LOG_2PI
from sbi_semple.likelihood.experts.fused import MAX_LOG_SCALE
from sbi_semple.likelihood.families.continuous import Continuous
from sbi_semple.likelihood.families.family import Family, Output, Sample

# Jarque and Bera's test, at a level of 0.1%. With fewer values it would pass skews that matter.
NORMAL_LIMIT, MIN_TESTED = 13.8, 2_000


@dataclass(frozen=True)
class Normal(Continuous):
    """`y ~ N(m, e²ˢ)`, with the outputs `m` and `s`."""

    @classmethod
    def offers(cls, sample: Sample) -> Iterator[tuple[Family, Tensor]]:
        for family, mean in cls.located(sample, False):
            yield family, torch.stack([mean, 0 * mean])[None]

    @property
    def name(self) -> str:
        return "normal densities"

    @property
    def outputs(self) -> list[Output]:
        return [Output(1, 0, 10.0), Output(1, 0, 3.0)]

    def _parts(self, natural: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        log_scale = natural[:, 1].clamp(-2 * MAX_LOG_SCALE, 2 * MAX_LOG_SCALE)
        z = (y - natural[:, 0]) * (precision := (-log_scale).exp())
        return torch.addcmul(-0.5 * LOG_2PI - log_scale, z, z, value=-0.5), z, precision

    def suffices(self, natural: Tensor, y: Tensor) -> bool:
        z = self._parts(natural, y)[1].flatten()
        moments = torch.stack([(z**3 - 3 * z) / 6**0.5, (z**4 - 6 * z**2 + 3) / 24**0.5])
        return len(z) >= MIN_TESTED and bool(moments.sum(1).square().sum() < NORMAL_LIMIT * len(z))

    def log_prob(self, natural: Tensor, y: Tensor) -> Tensor:
        return self._parts(natural, y)[0]

    def score(self, natural: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        log_prob, z, precision = self._parts(natural, y)
        return log_prob, torch.stack([z * precision, z * z - 1], 1)
