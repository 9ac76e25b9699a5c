"""The fit under a stated noise: an emulator, made for one observation from the runs so far."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from sbi_semple.emulation import Climb, Emulated, Runs, check_support
from sbi_semple.gllim import Features, Mixture, run_em
from sbi_semple.inputs import ImpossibleError, Prior
from sbi_semple.kernels import chance
from sbi_semple.methods.surrogate import Selection, Surrogate
from sbi_semple.sampling import InCoordinates, LogDensity, Proposal

# The sampler starts from a mixture of so many Gaussians, which keeps modes apart.
START_COMPONENTS = 6
# In that start, the noise's parameters have this spread, where their prior has about one.
START_SPREAD = 0.3


def selection_of(fit: Emulated) -> Selection:
    """What a table of rounds says of an emulator."""
    emulator = fit.emulator
    scale = "" if emulator.link.unit is None else " on a logarithmic scale"
    text = f"stated noise; Gaussian process{scale}, off by {emulator.error:.2g} SDs of the noise"
    return Selection(text, len(emulator.weights))


def _start(fit: Emulated, prior: Prior) -> Mixture:
    """A rough posterior in the prior's coordinates: half of particles, and half around modes."""
    climb, dim, parts = Climb(fit, prior), len(fit.scaling.centre), list[tuple[Tensor, ...]]()
    modes = climb.modes.mixture(1 / fit.power)
    clouds = [torch.cat(climb.rungs[-2:])]
    for index in torch.arange(len(modes))[:, None]:
        clouds.append(climb.completed(modes.select(index).sample(len(clouds[0]))))
    for u, size in zip(clouds, [START_COMPONENTS] + [1] * len(modes), strict=True):
        spread = torch.cat([0.01 * u[:, :dim].std(0), torch.full_like(u[0, dim:], START_SPREAD)])
        z = prior.coordinates(prior.space.inv(u + spread * chance.randn_like(u)))
        features = Features(z, z.shape[1])
        own = run_em(features, size, max_iter=20, tol=3e-3, min_count=z.shape[1] + 2).mixture
        share = 0.5 / (len(modes) if parts else 1)
        parts.append((own.log_weights + math.log(share), own.means, own.tril))
    return Mixture(*map(torch.cat, zip(*parts, strict=True)))


@dataclass(frozen=True, repr=False)
class EmulatorSurrogate(Surrogate):
    """The likelihood of the observation that `fit` was made for.

    Attributes:
        start: A rough posterior.
    """

    fit: Emulated
    start: Mixture
    selection: Selection

    @classmethod
    def of(cls, runs: Runs, x: Tensor, last: Emulated | None) -> "EmulatorSurrogate":
        """For flat trials `x`."""
        fit = Emulated.fit(runs, x[:, runs.noise.columns], last, True)
        return cls(fit, _start(fit, runs.prior), selection_of(fit))

    @property
    def num_parameters(self) -> int:
        return self.fit.emulator.weights.numel()

    @property
    def has_closed_form(self) -> bool:
        return False

    def likelihood_at(self, x: Tensor) -> LogDensity:
        return self.fit.log_likelihood

    def joint_at(self, x: Tensor, prior: Prior, power: float = 1.0) -> LogDensity:
        def log_density(theta: Tensor) -> Tensor:
            # The noise is never asked about what its prior rules out, such as a negative SD.
            allowed = (before := prior.log_prob(theta)).isfinite()
            theta = theta.where(allowed[:, None], self.fit.reference)
            return before + power * self.fit.log_likelihood(theta)

        return log_density

    def guesses(self, x: Tensor) -> list[Mixture]:
        return [self.start]

    def posterior_at(self, x: Tensor) -> Mixture:
        return self.start

    def over_theta(self, mixture: Mixture) -> Proposal:
        return InCoordinates(mixture, self.fit.scaling.coordinates)

    def concerns(self, x: Tensor, draws: Tensor) -> list[str]:
        return []


@dataclass(frozen=True)
class Emulations:
    """Makes the emulator that an observation needs, from the runs that are there."""

    surrogate: EmulatorSurrogate
    runs: Callable[[Tensor], Runs]
    seed: int

    def suiting(self, x: Tensor) -> EmulatorSurrogate:
        """The surrogate for these flat trials, in which NaN is missing."""
        runs, fit = self.runs(x), self.surrogate.fit
        values = x[:, runs.noise.columns]
        if values.shape == fit.x.shape and torch.allclose(values, fit.x, 0, 0, equal_nan=True):
            return replace(self.surrogate, fit=replace(fit, noise=runs.noise))
        with chance.stream(self.seed), torch.no_grad():
            level, phi = runs.noise.example[:2]
            check_support(runs.noise, level, phi, values)
            if not runs.valid.any():
                raise ImpossibleError(
                    "No simulation has all the values that the observation has. Mark those that "
                    "the simulator leaves out as NaN."
                )
            return EmulatorSurrogate.of(runs, x, fit)
