"""The prior of a population, and what it implies for one individual."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from sbi_semple.inputs.priors import Prior, check_distinct, prior_dim, prior_names
from sbi_semple.kernels import chance

# Populations drawn to stand for an individual's marginal, which only steers the first round.
NUM_POPULATIONS = 256


@dataclass(frozen=True)
class Population:
    """Individuals whose effects are normal around a population mean.

    Each prior may be of any kind that `SeMPLE` takes. Dicts name the effects and shared parameters.

    Args:
        mean: The prior of the `L` population means.
        sd: The prior of the `L` population SDs, which must be positive.
        shared: The prior of `S` parameters that all individuals share, if there are any.
        correlation: The `η` of an LKJ prior on the effects' correlations: 1 is uniform, and more
            favours weak ones. With None the effects are independent.
    """

    mean: Any
    sd: Any
    shared: Any = None
    correlation: float | None = None


class Effects:
    """The marginal of one individual's effects: draws are exact, and the density is approximate."""

    def __init__(self, population: "Hierarchy") -> None:
        self._population = population
        self._means, sds, _ = population.split(population.hyper.probes[:NUM_POPULATIONS].cpu())
        self._sds = (sds.square() + self._means.var(0) / 9).sqrt()
        self.support = torch.distributions.constraints.real_vector

    def sample(self, shape: tuple[int, ...] = ()) -> Tensor:
        hyper = self._population.hyper.sample(math.prod(shape)).cpu()
        return self._population.effects(hyper, 1).reshape(*shape, -1)

    def log_prob(self, effects: Tensor) -> Tensor:
        z = (effects[..., None, :] - self._means) / self._sds
        terms = -(0.5 * z.square() + self._sds.log() + 0.5 * math.log(2 * math.pi)).sum(-1)
        return terms.logsumexp(-1) - math.log(len(self._means))


def _like(sd: Any, mean: Any) -> Any:
    """The SDs' prior with its names in the order of the means'."""
    if not isinstance(sd, Mapping) or not isinstance(mean, Mapping):
        return sd
    if set(sd) != set(mean):
        raise ValueError(f"The means are of {list(mean)} and the SDs of {list(sd)}. Name the same.")
    return {name: sd[name] for name in mean}


def _checked(eta: Any) -> float | None:
    if eta is not None and (
        isinstance(eta, bool) or not isinstance(eta, Real) or not 0 < float(eta) < math.inf
    ):
        raise ValueError(f"correlation must be None or a positive η, such as 2.0, not {eta!r}.")
    return None if eta is None else float(eta)


class Hierarchy:
    """A checked population.

    Attributes:
        size: The number of effects, `L`.
        stated: The prior of the means, SDs and shared parameters, side by side.
        hyper: That, and then any partial correlations, mapped to (0, 1). Under an LKJ prior those
            are independent Beta variables (Lewandowski, Kurowicka and Joe, 2009).
        effect_names: Those that a dict gave the effects.
        shared_names: Likewise.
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
        self.effect_names = prior_names(population.mean) or prior_names(population.sd)
        self.shared_names = prior_names(population.shared)
        check_distinct([*(self.effect_names or ()), *(self.shared_names or ())])
        parts = [population.mean, _like(population.sd, population.mean), *shared]
        self.hyper = self.stated = Prior(parts, device)
        if self.stated.whole is not None:
            raise ValueError(
                "A population's parameters must be continuous. Give the discrete one a continuous "
                "prior, and round it in the simulator."
            )
        self.correlation = _checked(population.correlation)
        self._pairs = torch.tril_indices(sd, sd, -1)[:, : None if self.correlation else 0]
        if self.correlation and sd > 1:
            shapes = self.correlation + (sd - 2 - self._pairs[1].double()) / 2
            self.hyper = Prior([*parts, torch.distributions.Beta(shapes, shapes)], device)
        if not (self.hyper.probes[:, sd : 2 * sd] > 0).all():
            raise ValueError(
                "The prior of the population SDs allows zero or less. Use a positive one, such as "
                "a half-normal; an effect that never varies belongs in `shared`."
            )
        self.individual = Prior([Effects(self), *shared], device)

    def split(self, hyper: Tensor) -> list[Tensor]:
        """The means, SDs and shared parameters in rows of `hyper`."""
        return list(hyper.tensor_split([self.size, 2 * self.size, self.stated.dim], -1))[:3]

    def root(self, hyper: Tensor) -> Tensor:
        """The lower Cholesky factor `(..., L, L)` of the effects' covariance."""
        if not self._pairs.numel():
            return hyper[..., self.size : 2 * self.size].diag_embed()
        partial = torch.eye(self.size).to(hyper).repeat(*hyper.shape[:-1], 1, 1)
        partial[..., *self._pairs] = 2 * hyper[..., self.stated.dim :] - 1
        left = pad((1 - partial.square()).clamp_min(1e-12).cumprod(-1), (1, -1), value=1.0)
        return self.split(hyper)[1][..., None] * partial * left.sqrt()

    def effects(self, hyper: Tensor, count: int) -> Tensor:
        """Those `(n, count, L)` of new individuals, from each population in rows of `hyper`."""
        means = self.split(hyper)[0][:, None].expand(-1, count, -1).contiguous()
        return means + (self.root(hyper)[:, None] * chance.randn_like(means)[:, :, None]).sum(3)

    def with_root(self, hyper: Tensor, root: Tensor) -> Tensor:
        """Rows of `hyper` with the SDs and correlations that belong to this factor."""
        mean, _, shared = self.split(hyper)
        left = root.square().flip(-1).cumsum(-1).flip(-1).sqrt()
        partial = root[..., *self._pairs] / left[..., *self._pairs]
        return torch.cat([mean, left[..., 0], shared, (1 + partial) / 2], -1)

    def correlations(self, hyper: Tensor) -> Tensor:
        """The effects' correlation matrices `(..., L, L)`."""
        unit = self.root(hyper) / self.split(hyper)[1][..., None]
        return unit @ unit.mT

    def with_correlations(self, hyper: Tensor) -> Tensor:
        """Rows of `hyper` with plain correlations in the place of the partial ones."""
        return torch.cat(
            [hyper[..., : self.stated.dim], self.correlations(hyper)[..., *self._pairs]], -1
        )

    def names(self) -> list[str]:
        """Those of the columns of `hyper`."""
        effects = self.effect_names or tuple(map(str, range(self.size)))
        shared = self.shared_names or range(self.stated.dim - 2 * self.size)
        pairs = [f"{effects[j]}, {effects[i]}" for i, j in self._pairs.T.tolist()]
        groups = {"mean": effects, "sd": effects, "shared": shared, "correlation": pairs}
        return [f"{group}[{name}]" for group, names in groups.items() for name in names]
