"""The prior of a population, and what it implies for one individual."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from sbi_semple.inputs.priors import Prior, prior_dim
from sbi_semple.kernels import chance

# Populations drawn to stand for an individual's marginal, which only steers the first round.
NUM_POPULATIONS = 256


@dataclass(frozen=True)
class Population:
    """Individuals whose effects are normal around a population mean.

    Each prior may be of any kind that `SeMPLE` takes.

    Args:
        mean: The prior of the `L` population means.
        sd: The prior of the `L` population SDs, which must be positive.
        shared: The prior of `S` parameters that all individuals share, if there are any.
    """

    mean: Any
    sd: Any
    shared: Any = None


class Effects:
    """The marginal of one individual's effects: draws are exact, and the density is approximate."""

    def __init__(self, hyper: Prior, size: int) -> None:
        self._hyper, self._size = hyper, size
        self._means, sds = hyper.probes[:NUM_POPULATIONS, : 2 * size].cpu().chunk(2, 1)
        self._sds = (sds.square() + self._means.var(0) / 9).sqrt()
        self.support = torch.distributions.constraints.real_vector

    def sample(self, shape: tuple[int, ...] = ()) -> Tensor:
        means, sds = self._hyper.sample(math.prod(shape))[:, : 2 * self._size].cpu().chunk(2, 1)
        return (means + sds * chance.randn_like(sds)).reshape(*shape, -1)

    def log_prob(self, effects: Tensor) -> Tensor:
        z = (effects[..., None, :] - self._means) / self._sds
        terms = -(0.5 * z.square() + self._sds.log() + 0.5 * math.log(2 * math.pi)).sum(-1)
        return terms.logsumexp(-1) - math.log(len(self._means))


class Hierarchy:
    """A checked population.

    Attributes:
        size: The number of effects, `L`.
        hyper: The prior of the means, SDs and shared parameters, side by side.
        individual: That of what the simulator gets: the effects, then the shared parameters.
    """

    def __init__(self, population: Population, device: torch.device | str = "cpu") -> None:
        if not isinstance(population, Population):
            raise TypeError("prior must be a Population(mean=..., sd=..., shared=...).")
        shared = [] if population.shared is None else [population.shared]
        self.size, sd = prior_dim(population.mean), prior_dim(population.sd)
        if sd != self.size:
            raise ValueError(
                f"The population has {self.size} mean(s) and {sd} SD(s). Give both priors one "
                "parameter for each individual effect."
            )
        self.hyper = Prior([population.mean, population.sd, *shared], device)
        if not (self.hyper.probes[:, sd : 2 * sd] > 0).all():
            raise ValueError(
                "The prior of the population SDs allows zero or less. Use a positive one, such as "
                "a half-normal; an effect that never varies belongs in `shared`."
            )
        self.individual = Prior([Effects(self.hyper, self.size), *shared], device)

    def split(self, hyper: Tensor) -> list[Tensor]:
        """The means, SDs and shared parameters in rows `(..., 2 L + S)`."""
        return list(hyper.tensor_split([self.size, 2 * self.size], -1))
