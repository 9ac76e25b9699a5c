"""Our densities under the protocols of sbi's posteriors, in 0.21 and 0.28 alike."""

import copy
import inspect
from collections.abc import Callable
from typing import Any, Self

import sbi.inference
import torch
from sbi.inference.posteriors.base_posterior import NeuralPosterior
from sbi.inference.posteriors.importance_posterior import ImportanceSamplingPosterior
from sbi.inference.posteriors.mcmc_posterior import MCMCPosterior
from sbi.inference.potentials.base_potential import BasePotential
from sbi.utils.sbiutils import gradient_ascent
from torch import Tensor
from torch.distributions import Distribution, Transform, constraints

from sbi_semple.inputs import Prior
from sbi_semple.kernels import chance
from sbi_semple.sampling import Proposal

__all__ = ["NeuralPosterior", "gradient_ascent"]

# The releases' own defaults differ, and those of 0.21 run a single slow chain.
MCMC_DEFAULTS = {"method": "slice_np_vectorized", "num_chains": 20, "thin": 1, "warmup_steps": 100}
# These give a prior's mean and SD to 1% of that SD.
NUM_MOMENT_DRAWS = 10_000
MODERN = hasattr(sbi.inference, "NLE")


class AsDistribution(Distribution):
    """A prior or a proposal as the torch distribution that sbi's tools expect."""

    arg_constraints: dict[str, Any] = {}

    def __init__(self, source: Proposal, prior: Prior) -> None:
        super().__init__(event_shape=torch.Size([prior.dim]), validate_args=False)
        self._source, self._prior = source, prior

    @property
    def support(self) -> constraints.Constraint:
        low, high = self._prior.bounds.to(self._prior.dtype, copy=True)
        if self._prior.bounds.isfinite().all():
            return constraints.independent(constraints.interval(low, high), 1)
        if low.isfinite().all():
            return constraints.independent(constraints.greater_than(low), 1)
        return constraints.real_vector

    @property
    def mean(self) -> Tensor:
        return self._moment(torch.mean)

    @property
    def variance(self) -> Tensor:
        return self._moment(torch.var)

    def _moment(self, statistic: Callable[[Tensor, int], Tensor]) -> Tensor:
        with chance.stream(0):
            return statistic(self.sample((NUM_MOMENT_DRAWS,)), 0)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        shape = torch.Size(sample_shape)
        return (
            self._prior.coordinates.snapped(self._source.sample(shape.numel()))
            .to(self._prior.dtype)
            .reshape(shape + self.event_shape)
        )

    def log_prob(self, value: Tensor) -> Tensor:
        rows = value.double().reshape(-1, value.shape[-1])
        return self._source.log_prob(rows).float().reshape(value.shape[:-1])


class Potential(BasePotential):
    """`log p(θ) + log q(x_o | θ)` under both protocols: `set_x` in 0.21, `bind` in 0.28."""

    allow_iid_x = True

    def __init__(
        self, evaluate: Callable[[Any, Tensor], Tensor], prior: Distribution, device: str
    ) -> None:
        super().__init__(prior, device=device)
        self.evaluate = evaluate

    def set_x(self, x_o: Tensor | None, x_is_iid: bool | None = True) -> None:
        if x_o is not None and not x_is_iid and x_o.ndim > 1 and len(x_o) > 1:
            raise NotImplementedError(
                "Rows of x_o are independent trials here. For one posterior per row, use "
                "SeMPLEPosterior.sample_batched."
            )
        self._x_o, self._x_is_iid = x_o, True

    def bind(self, x_o: Tensor | None, x_is_iid: bool = True) -> Self:
        bound = copy.copy(self)
        bound.set_x(x_o, x_is_iid)
        return bound

    def __call__(self, theta: Tensor, track_gradients: bool | None = None) -> Tensor:
        track = torch.is_grad_enabled() if track_gradients is None else track_gradients
        with torch.set_grad_enabled(track):
            return self.evaluate(theta, self.x_o)


def past_tuning(options: dict[str, Any]) -> dict[str, Any]:
    """MCMC options whose warm-up covers the 51 steps that sbi 0.21 returns uninitialised."""
    shortest = 0 if MODERN else -(-51 // max(1, options["thin"]))
    return options | {"warmup_steps": max(shortest, options["warmup_steps"])}


def sample_with_sbi(
    sampler: str,
    options: dict[str, Any],
    potential: Potential,
    proposal: Distribution,
    transform: Transform,
    num_samples: int,
    show_progress_bars: bool,
) -> Tensor:
    """Draw with one of sbi's samplers, from a potential that keeps its own observation."""
    kind = MCMCPosterior if sampler == "mcmc" else ImportanceSamplingPosterior
    options = (
        past_tuning(MCMC_DEFAULTS | options) if sampler == "mcmc" else options | {"method": "sir"}
    )
    posterior = kind(potential.bind(None), proposal, theta_transform=transform, **options)
    posterior.set_default_x(potential.x_o)
    has_bar = "show_progress_bars" in inspect.signature(posterior.sample).parameters
    bar = {"show_progress_bars": show_progress_bars} if has_bar else {}
    return posterior.sample((num_samples,), **bar)
