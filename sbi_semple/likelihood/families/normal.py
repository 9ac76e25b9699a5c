"""Gaussian noise."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from sbi_semple.gllim import LOG_2PI
from sbi_semple.likelihood.experts.fused import MAX_LOG_SCALE
from sbi_semple.likelihood.families.continuous import Continuous
from sbi_semple.likelihood.families.family import Family, Output, Sample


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

    def log_prob(self, natural: Tensor, y: Tensor) -> Tensor:
        return self._parts(natural, y)[0]

    def score(self, natural: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        log_prob, z, precision = self._parts(natural, y)
        return log_prob, torch.stack([z * precision, z * z - 1], 1)
