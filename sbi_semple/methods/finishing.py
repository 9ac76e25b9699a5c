"""Probing a table with experts, and fitting a winning draft to all rows."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch

from sbi_semple.gllim import Mixture
from sbi_semple.likelihood import (
    FIRST_SIZE,
    SIZES,
    Candidate,
    Coverage,
    Effort,
    Experts,
    Fitter,
    Region,
    Search,
    Table,
    paired_log_prob,
    winner,
)
from sbi_semple.methods.drafts import Draft
from sbi_semple.methods.fitted import AutomaticSurrogate
from sbi_semple.methods.parts import Part, kind_of
from sbi_semple.methods.readings import Offer

# The least likely of this many simulations is what an observation is held against.
COVERAGE_ROWS = 2_000
# More experts than the search ever tries are worth their time only with this many rows each.
ROWS_PER_EXTRA_EXPERT = 600
# Members share the rows out, since their average then errs as little as a fit to all. But each
# gets this many for a weight, or it would overfit.
ROWS_PER_WEIGHT = 12
# A trend's gain in precision matters to a proposal only with fewer rows than this.
FEW_ROWS = 2_000
MAX_MEMBER_VALUES = 20_000_000


def _peak(tried: dict[int, Candidate], size: int) -> float:
    """Between `size` and its double, where a parabola through the neighbours' scores is highest."""
    if not {size // 2, size, 2 * size} <= tried.keys():
        return size
    rise, fall = (max(1e-9, tried[size].score - tried[k].score) for k in (size // 2, 2 * size))
    return size * 2 ** max(0.0, (rise - fall) / (rise + fall) / 2)


@dataclass(frozen=True)
class Finished:
    """A part, with one EM fit of its experts, its held-out score, and that of each size tried."""

    part: Part
    joint: Mixture | None
    score: float
    curve: list[list[float]]


@dataclass(frozen=True)
class Workshop:
    """One round's fits, under the user's settings and after the fit `before`."""

    num_components: int | None
    covariance: str | None
    reduce_x: bool
    effort: Effort
    before: AutomaticSurrogate | None
    on_fit: Callable[[], object]

    @property
    def flexible(self) -> bool:
        """Whoever names a number of experts or their covariance asks for experts."""
        return self.num_components is None and self.covariance is None

    def _last(self, offer: Offer) -> Part | None:
        """The last round's part with experts, of this kind of reading if there is one."""
        parts = [part for part in self.before.parts if part.experts] if self.before else []
        return min(parts, key=lambda p: kind_of(p.reading) != kind_of(offer.reading), default=None)

    def probe(
        self, offer: Offer, table: Table, given: list[int]
    ) -> tuple[Search, Candidate, Candidate | None]:
        """A search for the columns that are not `given`, with its first fit and an additive one."""
        search = Search(Fitter(table, given, self.covariance, self.effort, self.on_fit))
        last, like = self._last(offer), None
        experts = last.experts if last else None
        # One proposal keeps the representation of the last, if that was chosen near the posterior.
        if self.before and self.before.guarded and experts and not self.effort.members:
            same = torch.equal(experts.representation.columns, search.fitter.columns)
            like = experts.representation if same else None
        size = self.num_components or (last.size if last else FIRST_SIZE)
        probe = search.representation(size, self.reduce_x, like)
        favoured = experts is not None and any(member.is_additive for member in experts.members)
        return search, probe, search.additive(probe, favoured) if self.flexible else None

    def finish(self, draft: Draft, region: Region) -> Finished:
        """Fit the draft's factors to all rows, whose parameters lie in `region`."""
        score = sum(float(fit.held_out().mean()) for fit in draft.laws)
        laws = tuple(fit.finish(thorough=self.effort.members > 0) for fit in draft.laws)
        cost = draft.offer.reading.cost // draft.offer.reading.items
        table, best, experts, tried = draft.table, None, None, dict[int, Candidate]()
        if (search := draft.search) is not None and draft.probe is not None:
            fitter, last = search.fitter, self._last(draft.offer)
            best, tried = self._sized(search, draft.probe, last.size if last else FIRST_SIZE)
            if draft.additive is not None and winner([best.held_out, draft.additive.held_out], 0):
                best = replace(draft.additive, joint=best.joint, size=best.size)
            elif (
                self.flexible and not laws and (self.effort.members or len(fitter.train) < FEW_ROWS)
            ):
                best = search.trend(best) or best
            experts = replace(fitter.factor(best), members=self._members(fitter, best, tried))
        values = table.values[some := table.order[: COVERAGE_ROWS // math.isqrt(cost)]]
        scores = paired_log_prob([*laws, experts] if experts else laws, table.theta[some], values)
        if experts is not None:  # Coverage is judged in the experts' own units.
            scores -= experts.representation(values)[1]
        coverage = Coverage.of(region, table.values[table.order], scores)
        part = Part(draft.offer.reading, laws, experts, best.size if best else 0, coverage)
        curve = [[float(size), fit.score] for size, fit in tried.items()]
        return Finished(
            part, best.joint if best else None, score + (best.score if best else 0), curve
        )

    def _sized(
        self, search: Search, probe: Candidate, usual: int
    ) -> tuple[Candidate, dict[int, Candidate]]:
        """The best noise and size for the probe's representation, and all sizes tried."""
        judged = bool(probe.experts.varying_parts)
        probe = search.noise(probe) if judged else probe
        if self.num_components is None:
            tried = search.sizes(probe, usual)
        else:
            tried = {self.num_components: search.resize(probe, self.num_components)}
        best = search.best_size(tried, usual)
        # Fewer experts, or more rows, can show varying noise that the probe did not.
        return best if judged else search.noise(best), tried

    def _members(
        self, fitter: Fitter, best: Candidate, tried: dict[int, Candidate]
    ) -> tuple[Experts, ...]:
        """Fits of the best form from different starts."""
        size, effort, order = best.size, fitter.effort, fitter.table.order
        if not effort.members:
            return (best.experts,)
        if best.finish is not None:
            return (best.finish(),)
        count = effort.members if size > 1 else 1
        if self.num_components is None and size > 2:
            # The search may have seen fewer rows; more of them carry more experts.
            growth = len(order) / (len(fitter.train) + len(fitter.table.held))
            most = min(2 * SIZES[-1], max(SIZES[-1], len(order) // ROWS_PER_EXTRA_EXPERT))
            size = min(most, round(_peak(tried, size) * math.sqrt(growth)))
        weights = size * best.experts.num_parameters / len(best.experts)
        num_rows = max(math.ceil(len(order) / count), round(ROWS_PER_WEIGHT * weights))
        most = max(100_000, MAX_MEMBER_VALUES // (size * best.experts.mean.shape[1]))
        parts = [order.roll(k * len(order) // count)[: min(num_rows, most)] for k in range(count)]
        return tuple(fitter.finals(best, size, parts))
