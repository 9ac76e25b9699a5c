"""The noises that a study's file can name. They are plain data, and so are saved whole."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch import distributions as d

# By family: its parameters, and its distribution from the level and those.
NOISES: dict[str, tuple[tuple[str, ...], Any]] = {
    "normal": (("sd",), d.Normal),
    "lognormal": (("sd",), lambda level, sd: d.LogNormal(level.log(), sd)),
    "student": (("sd", "df"), lambda level, sd, df: d.StudentT(df, level, sd)),
    "poisson": ((), d.Poisson),
    "negative_binomial": (
        ("dispersion",),
        lambda level, size: d.NegativeBinomial(size, logits=(level / size).log()),
    ),
}


@dataclass(frozen=True)
class NamedNoise:
    """A noise function, for levels whose last axis holds the outcomes.

    Attributes:
        sources: For each parameter and then each outcome, its values or its column of `phi`.
    """

    family: str
    sources: list[list[Tensor | int]]

    def __call__(self, level: Tensor, phi: Tensor | None = None) -> d.Distribution:
        def values(source: Tensor | int) -> Tensor:
            if isinstance(source, Tensor):
                return source.to(level).expand(level.shape[:-1])
            assert phi is not None
            return phi[:, source].view(-1, *[1] * (level.ndim - 2)).expand(level.shape[:-1])

        parameters = (torch.stack(list(map(values, own)), -1) for own in self.sources)
        return NOISES[self.family][1](level, *parameters)
