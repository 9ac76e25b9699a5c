"""The default method's fit: the parts that model `x`, and where they hold."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

from torch import Tensor

from sbi_semple.factorisations import Bound, Columns, Part
from sbi_semple.gllim import Mixture
from sbi_semple.inputs import Coordinates
from sbi_semple.likelihood import (
    ExpertFactor,
    Region,
    Validity,
    summed_log_prob,
)
from sbi_semple.methods.surrogate import Selection, Surrogate
from sbi_semple.sampling import InCoordinates, LogDensity, Proposal
from sbi_semple.summaries import Learned

CHECKED_DRAWS = 200
# Values that share one law count as no more than this many, when a budget is advised.
MAX_SHARED_VALUES = 64


@dataclass(frozen=True, repr=False)
class AutomaticSurrogate(Surrogate):
    """A product of parts, over `(z − shift) / scale`.

    Attributes:
        coordinates: The map from `θ` to `z`; None if they are the same.
        joint: For a lone part with experts, an EM fit whose posterior starts the sampler.
        region: Where the simulations are.
        guarded: Whether part of the prior has no simulations in the fit.
        suits_trials: Whether a fit for many trials would have had no other choice.
    """

    coordinates: Coordinates | None
    shift: Tensor
    scale: Tensor
    parts: tuple[Part, ...]
    joint: Mixture | None
    validity: Validity
    region: Region
    guarded: bool
    suits_trials: bool
    selection: Selection

    @cached_property
    def factors(self) -> list[Bound]:
        """Those of all parts, on flat rows of `x`."""
        return [Bound(part.factorisation, factor) for part in self.parts for factor in part.factors]

    @cached_property
    def is_constant(self) -> bool:
        """Whether no outcome varies. Its one value is then certain, whatever the factors say."""
        spans = (
            (p.coverage.high - p.coverage.low, p.factorisation.num_conditions) for p in self.parts
        )
        return not any(span[: len(span) - known].any() for span, known in spans)

    @property
    def experts(self) -> list[ExpertFactor]:
        return [part.experts for part in self.parts if part.experts]

    @property
    def num_conditions(self) -> int:
        return self.parts[0].factorisation.num_conditions

    @property
    def summaries(self) -> list[Learned]:
        tables = (part.factorisation for part in self.parts)
        return [
            each for table in tables if isinstance(table, Columns) for _, each in table.summaries
        ]

    @property
    def num_parameters(self) -> int:
        return sum(factor.num_parameters for factor in self.factors)

    @property
    def discards_data(self) -> bool:
        reduced = any(experts.representation.rotation is not None for experts in self.experts)
        return reduced or any(part.factorisation.discards_data for part in self.parts)

    @property
    def has_closed_form(self) -> bool:
        return (
            self.joint is not None
            and not self.parts[0].others
            and self.parts[0].factorisation.items == 1
        )

    def cost(self, x: Tensor) -> int:
        return len(x) * max(part.factorisation.cost for part in self.parts)

    def num_trials(self, x: Tensor) -> float:
        # Unlike a trial, each of these values comes with every simulation.
        return len(x) * math.sqrt(self.cost(x[:1]))

    def z(self, theta: Tensor) -> Tensor:
        """The parameters in the fit's coordinates."""
        return (
            theta if self.coordinates is None else self.coordinates(self.coordinates.snapped(theta))
        )

    def standardised(self, z: Tensor) -> Tensor:
        """Those coordinates as the factors take them."""
        return ((z - self.shift) / self.scale).float()

    def likelihood_at(self, x: Tensor) -> LogDensity:
        log_prob = summed_log_prob(self.factors, x)
        log_success = self.validity.summed(x[:, x.shape[1] - self.num_conditions :])

        def log_likelihood(theta: Tensor) -> Tensor:
            z = self.z(theta)
            return (not self.is_constant) * log_prob(self.standardised(z)) + log_success(z)

        return log_likelihood

    def num_modelled(self, x: Tensor) -> int:
        # That many values share one law must be learned too.
        if self.summaries or any(part.factorisation.cost > 1 for part in self.parts):
            return min(x.shape[1], MAX_SHARED_VALUES)
        return sum(len(part.coverage.low) for part in self.parts)

    def accept(self, x: Tensor) -> None:
        if len(self.parts) == 1 and self.parts[0].factorisation.is_whole:
            for factor in self.parts[0].factors:
                factor.accept(x)

    def guard(self, theta: Tensor) -> Tensor | float:
        return self.region.guard(self.z(theta)) if self.guarded else 0.0

    def over_theta(self, mixture: Mixture) -> Proposal:
        return mixture if self.coordinates is None else InCoordinates(mixture, self.coordinates)

    def loosened(self, draw: Callable[[], Tensor]) -> Surrogate:
        if not self.guarded or not self.region.holds_back(self.z(draw())):
            return self
        return replace(self, region=self.region.widened())

    @cached_property
    def _swapped(self) -> Mixture | None:
        return None if self.joint is None else self.joint.swap(len(self.shift))

    def posterior_at(self, x: Tensor) -> Mixture:
        if self._swapped is None:
            return self.region.density
        known = self.factors[-1].encode(x[None])[0, :-1].double()
        return self._swapped.given(known).affine(self.shift, self.scale)

    def concerns(self, x: Tensor, draws: Tensor) -> list[str]:
        theta = self.standardised((draws := self.z(draws))[:CHECKED_DRAWS])
        found = (text for p in self.parts for text in p.concerns(x, theta, draws, self.guarded))
        return list(dict.fromkeys(found))
