"""The default method's fit: a reading of `x`, the factors that model it, and where they hold."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from sbi_semple.gllim import Mixture
from sbi_semple.inputs import Coordinates
from sbi_semple.likelihood import (
    MAX_LEAD,
    Coverage,
    Density,
    ExpertFactor,
    Experts,
    Factor,
    MassFunction,
    Separate,
    Validity,
    summed_log_prob,
)
from sbi_semple.methods.reading import MAX_SHORT_VALUES, Reading
from sbi_semple.methods.surrogate import Selection, Surrogate
from sbi_semple.sampling import InCoordinates, LogDensity, Proposal
from sbi_semple.summaries import Representation

# Conditions may pass the simulated range by this share of it, as a larger design's extremes do.
CONDITION_SLACK = 0.02
CHECKED_DRAWS = 200


@dataclass(frozen=True, repr=False)
class AutomaticSurrogate(Surrogate):
    """Laws and an average of mixtures of experts, over `(z − shift) / scale` and a table.

    Attributes:
        coordinates: The map from `θ` to `z`; None if they are the same.
        laws: The factors that model one column each.
        representation: What the `members` model, given `inputs`; None if the laws leave nothing.
        joint: One EM fit, whose closed-form posterior starts the sampler.
        size: The number of experts that the search chose.
        guarded: Whether part of the prior has no simulations in the fit.
        suits_trials: Whether a fit for many trials would have had no other choice.
        max_lead: The nats by which one of the members may exceed the others.
    """

    coordinates: Coordinates | None
    shift: Tensor
    scale: Tensor
    reading: Reading
    laws: tuple[MassFunction | Density | Separate, ...]
    representation: Representation | None
    inputs: Representation | None
    members: tuple[Experts, ...]
    joint: Mixture | None
    size: int
    validity: Validity
    coverage: Coverage
    guarded: bool
    suits_trials: bool
    selection: Selection
    max_lead: float = MAX_LEAD

    @property
    def factors(self) -> list[Factor]:
        if self.representation is None:
            return [*self.laws]
        return [
            *self.laws,
            ExpertFactor(self.representation, self.inputs, self.members, self.max_lead),
        ]

    @property
    def num_parameters(self) -> int:
        return sum(factor.num_parameters for factor in self.factors)

    @property
    def discards_data(self) -> bool:
        reduced = self.representation is not None and self.representation.rotation is not None
        return reduced or self.reading.summary is not None or self.reading.skips_columns

    @property
    def has_closed_form(self) -> bool:
        return not self.laws and self.reading.repeats is None

    def z(self, theta: Tensor) -> Tensor:
        """The parameters in the fit's coordinates."""
        return theta if self.coordinates is None else self.coordinates(theta)

    def standardised(self, z: Tensor) -> Tensor:
        """Those coordinates as the factors take them."""
        return ((z - self.shift) / self.scale).float()

    def likelihood_at(self, x: Tensor) -> LogDensity:
        log_prob = summed_log_prob(self.factors, self.reading(x))
        log_success = self.validity.summed(x[:, x.shape[1] - self.reading.num_conditions :])

        def log_likelihood(theta: Tensor) -> Tensor:
            z = self.z(theta)
            return log_prob(self.standardised(z)) + log_success(z)

        return log_likelihood

    def num_modelled(self, x: Tensor) -> int:
        return (
            len(self.coverage.low)
            if self.reading.summary is None
            else min(x.shape[1], MAX_SHORT_VALUES)
        )

    def accept(self, x: Tensor) -> None:
        if self.laws and self.reading.repeats is None:
            last = self.laws[-1]
            for levels in last.levels() if isinstance(last, Separate) else last.levels:
                levels.check(x)

    def guard(self, theta: Tensor) -> Tensor | float:
        return self.coverage.region.guard(self.z(theta)) if self.guarded else 0.0

    def over_theta(self, mixture: Mixture) -> Proposal:
        return mixture if self.coordinates is None else InCoordinates(mixture, self.coordinates)

    def loosened(self, draw: Callable[[], Tensor]) -> Surrogate:
        region = self.coverage.region
        if not self.guarded or not region.holds_back(self.z(draw())):
            return self
        return replace(self, coverage=replace(self.coverage, region=region.widened()))

    @cached_property
    def _swapped(self) -> Mixture | None:
        return None if self.joint is None else self.joint.swap(len(self.shift))

    def posterior_at(self, x: Tensor) -> Mixture:
        if self._swapped is None or self.representation is None:
            return self.coverage.region.density
        known = self.factors[-1].encode(self.reading(x[None]))[0, :-1].double()
        return self._swapped.given(known).affine(self.shift, self.scale)

    def concerns(self, x: Tensor, draws: Tensor) -> list[str]:
        table, draws, found = self.reading(x).clone(), self.z(draws), []
        known = slice(table.shape[1] - self.reading.num_conditions, None)
        low, high = self.coverage.low[known], self.coverage.high[known]
        inside = table[:, known].clamp(low, high)
        if (
            (table[:, known] - inside).abs() > CONDITION_SLACK * (high - low) + 1e-6 * inside.abs()
        ).any():
            found.append(
                f"Some conditions lie outside the simulated range, {low.tolist()} to "
                f"{high.tolist()}, so the result cannot be trusted. Add simulations at them."
            )
        table[:, known] = inside
        theta = self.standardised(draws[:CHECKED_DRAWS])[None]
        scores = sum(f.log_prob(theta, f.encode(table)[None])[0] for f in self.factors)
        best = torch.as_tensor(scores).amax(1)
        if self.representation is not None:
            best = best - self.representation(table)[1]
        return found + self.coverage.concerns(table, draws, best, self.guarded)
