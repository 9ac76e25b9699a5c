"""One part of a likelihood: a factorisation of some of `x`, its factors, and their range."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from sbi_semple.factorisations.base import Factorisation
from sbi_semple.likelihood import Coverage, ExpertFactor, Factor

# Conditions may pass the simulated range by this share of it, as a larger design's extremes do.
CONDITION_SLACK = 0.02


@dataclass(frozen=True)
class Bound(Factor):
    """A factor of a factorisation's table, as a factor of flat rows of `x`."""

    factorisation: Factorisation
    factor: Factor

    @property
    def num_parameters(self) -> int:
        return self.factor.num_parameters

    @property
    def variant_step(self) -> float:
        return self.factor.variant_step

    @property
    def variant_weight(self) -> float:
        return self.factor.variant_weight

    def encode(self, table: Tensor) -> Tensor:
        return self.factor.encode(self.factorisation(table))

    def log_prob(self, theta: Tensor, rows: Tensor) -> Tensor:
        return self.factor.log_prob(theta, rows)

    def variants(self) -> list[Factor]:
        return [replace(self, factor=variant) for variant in self.factor.variants()]

    def quick(self) -> "Bound":
        """With one member in the place of an average."""
        if not isinstance(self.factor, ExpertFactor):
            return self
        return replace(self, factor=replace(self.factor, members=self.factor.members[:1]))


@dataclass(frozen=True)
class Part:
    """A fitted part.

    Attributes:
        others: Regressions, a signal or a network.
        experts: The model of the columns that those leave, if they leave any.
        size: The number of experts that the search chose.
    """

    factorisation: Factorisation
    others: tuple[Factor, ...]
    experts: ExpertFactor | None
    size: int
    coverage: Coverage

    @property
    def factors(self) -> list[Factor]:
        return [*self.others] if self.experts is None else [*self.others, self.experts]

    def concerns(self, x: Tensor, theta: Tensor, draws: Tensor, guarded: bool) -> list[str]:
        """About trials `x`, given draws in the fit's coordinates, and some as factors take them."""
        table, found = self.factorisation(x), list[str]()
        if not len(table := table[~table[:, 0].isnan()]):
            return found
        count, ends = self.factorisation.num_conditions, (self.coverage.low, self.coverage.high)
        known, (low, high) = (
            slice(table.shape[1] - count, None),
            (e[len(e) - count :] for e in ends),
        )
        inside = table[:, known].clamp(low, high)
        # A lone level of a condition may have been through float32.
        slack = torch.where(high > low, CONDITION_SLACK * (high - low), 1e-6 * high.abs())
        if ((table[:, known] - inside).abs() > slack).any():
            found.append(
                f"Some conditions lie outside the simulated range, {low.tolist()} to "
                f"{high.tolist()}, so the result cannot be trusted. Add simulations at them."
            )
        table[:, known] = inside
        scores = sum(f.log_prob(theta[None], f.encode(table)[None])[0] for f in self.factors)
        best = torch.as_tensor(scores).amax(1)
        if self.experts is not None:  # Coverage is judged in the experts' own units.
            best = best - self.experts.representation(table)[1]
        return found + self.coverage.concerns(
            self.factorisation.ranged(table), draws, best, guarded
        )
