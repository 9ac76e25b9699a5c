"""A mixture of experts for some of a table's columns: a probe first, and then its size and average.

q(y | θ) = Σₖ gateₖ(θ) · t(y; Aₖθ + bₖ, Σₖ(θ))
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch

from sbi_semple.gllim import Mixture
from sbi_semple.likelihood import (
    CHECK_EVERY,
    FIRST_SIZE,
    SIZES,
    Effort,
    ExpertFactor,
    Experts,
    Fitter,
    Probe,
    Search,
    Table,
    winner,
)
from sbi_semple.models.views import View
from sbi_semple.search import Simulations

EFFORTS = {
    "quick": Effort(search_rows=3_000, search_steps=10, final_steps=20, members=1),
    "default": Effort(search_rows=6_000, search_steps=20, final_steps=50, members=3),
    "thorough": Effort(search_rows=40_000, search_steps=50, final_steps=100, members=8),
}
# A fit that serves only a proposal searches this share as hard, and keeps the search's best.
INTERIM_SHARE = 0.5
# The first has the whole prior to cover, and a mode that it misses is lost.
FIRST_SHARE = 0.75
# More experts than the search ever tries are worth their time only with this many rows each.
ROWS_PER_EXTRA_EXPERT = 600
# Members share the rows out, since their average then errs as little as a fit to all. But each
# gets this many for a weight, or it would overfit.
ROWS_PER_WEIGHT = 12
# A trend's gain in precision matters to a proposal only with fewer rows than this.
FEW_ROWS = 2_000
MAX_MEMBER_VALUES = 20_000_000


def effort_for(name: str, final: bool, first: bool) -> Effort:
    """That of a result, or of a proposal."""
    effort = EFFORTS[name]
    if final:
        return effort
    share = FIRST_SHARE if first else INTERIM_SHARE
    most, steps = (round(share * n) for n in (effort.search_rows, effort.search_steps))
    return Effort(most, steps + -steps % CHECK_EVERY, effort.final_steps, members=0)


def effort_of(simulations: Simulations) -> Effort:
    first = simulations.previous is None
    return effort_for(simulations.options.effort, simulations.final, first)


def _peak(tried: dict[int, Probe], size: int) -> float:
    """Between `size` and its double, where a parabola through the neighbours' scores is highest."""
    if not {size // 2, size, 2 * size} <= tried.keys():
        return size
    rise, fall = (max(1e-9, tried[size].score - tried[k].score) for k in (size // 2, 2 * size))
    return size * 2 ** max(0.0, (rise - fall) / (rise + fall) / 2)


def _describe(factor: ExpertFactor, covariance: str | None) -> str:
    experts, members = factor.members[0], factor.members
    noise = covariance or "full"
    if experts.tails is not None and float(experts.tails.median()) > 0.05:
        noise += " Student-t"
    varying = experts.varying_parts
    noise += " noise" + (f" with θ-dependent {' and '.join(varying)}" if varying else "")
    kind = "expert" if experts.expansion is None else "smooth expert"
    count = f"{len(experts)} {kind}{'s' * (len(experts) > 1)}"
    count = f"{len(members)} × {count}" if len(members) > 1 else count
    return f"{count}, {noise}, on {factor.representation.description}"


class Finished(NamedTuple):
    """Experts with their number, one EM fit, their held-out score, and that of each size tried."""

    factor: ExpertFactor
    description: str
    size: int
    joint: Mixture
    score: float
    curve: list[tuple[float, float]]


class ExpertFit:
    """A probe of the columns that are not `given`, from the size of the last round's experts.

    Attributes:
        representation: The warp and reduction that the probe chose.
    """

    def __init__(self, view: View, table: Table, given: list[int], may_smooth: bool) -> None:
        simulations, previous = view.simulations, view.simulations.previous
        self._options = options = simulations.options
        self._may_smooth = may_smooth and not options.fixes_experts
        fitter = Fitter(
            table, given, options.covariance, effort_of(simulations), simulations.on_fit
        )
        self._search, like = Search(fitter), None
        last = min(
            (part for part in (previous.parts if previous else ()) if part.experts),
            key=lambda part: part.factorisation.description != view.factorisation.description,
            default=None,
        )
        self._usual, experts = (last.size, last.experts) if last else (FIRST_SIZE, None)
        # A proposal keeps the representation of the last, if that was chosen near the posterior.
        if previous and previous.local and experts and not simulations.final:
            same = torch.equal(experts.representation.columns, fitter.columns)
            like = experts.representation if same else None
        size = options.num_components or self._usual
        self._probe = probe = self._search.representation(size, options.reduce_x, like)
        favoured = experts is not None and any(member.is_additive for member in experts.members)
        self._additive = None if options.fixes_experts else self._search.additive(probe, favoured)
        self.representation = probe.representation

    def factor(self) -> ExpertFactor:
        """The better of the probe and any additive expert."""
        best = max(filter(None, (self._probe, self._additive)), key=lambda each: each.score)
        return self._search.fitter.factor(best)

    def finish(self) -> Finished:
        """Choose the size, and fit the members to all rows."""
        (best, tried), fitter, additive = self._sized(), self._search.fitter, self._additive
        if additive is not None and winner([best.held_out, additive.held_out], 0):
            best = replace(additive, joint=best.joint, size=best.size)
        elif self._may_smooth and (fitter.effort.members or len(fitter.train) < FEW_ROWS):
            best = self._search.trend(best) or best
        factor = replace(fitter.factor(best), members=self._members(best, tried))
        curve = [(float(size), fit.score) for size, fit in tried.items()]
        description = _describe(factor, self._options.covariance)
        return Finished(factor, description, best.size, best.joint, best.score, curve)

    def _sized(self) -> tuple[Probe, dict[int, Probe]]:
        """The best noise and size for the probe's representation, and all sizes tried."""
        search, judged = self._search, bool(self._probe.experts.varying_parts)
        probe = search.noise(self._probe) if judged else self._probe
        if (size := self._options.num_components) is None:
            tried = search.sizes(probe, self._usual)
        else:
            tried = {size: search.resize(probe, size)}
        best = search.best_size(tried, self._usual)
        # Fewer experts, or more rows, can show varying noise that the probe did not.
        return best if judged else search.noise(best), tried

    def _members(self, best: Probe, tried: dict[int, Probe]) -> tuple[Experts, ...]:
        """Fits of the best form from different starts."""
        fitter = self._search.fitter
        size, effort, order = best.size, fitter.effort, fitter.table.order
        if not effort.members:
            return (best.experts,)
        if best.finish is not None:
            return (best.finish(),)
        count = effort.members if size > 1 else 1
        if self._options.num_components is None and size > 2:
            # The search may have seen fewer rows; more of them carry more experts.
            growth = len(order) / (len(fitter.train) + len(fitter.table.held))
            most = min(2 * SIZES[-1], max(SIZES[-1], len(order) // ROWS_PER_EXTRA_EXPERT))
            size = min(most, round(_peak(tried, size) * math.sqrt(growth)))
        weights = size * best.experts.num_parameters / len(best.experts)
        num_rows = max(math.ceil(len(order) / count), round(ROWS_PER_WEIGHT * weights))
        most = max(100_000, MAX_MEMBER_VALUES // (size * best.experts.mean.shape[1]))
        parts = [order.roll(k * len(order) // count)[: min(num_rows, most)] for k in range(count)]
        return tuple(fitter.finals(best, size, parts))
