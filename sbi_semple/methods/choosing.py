"""Choosing among drafts of a likelihood, and finishing the winner."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import torch

from sbi_semple.inputs import TrainingData
from sbi_semple.likelihood import (
    FIRST_SIZE,
    SIZES,
    Candidate,
    Density,
    Effort,
    ExpertFactor,
    Experts,
    Factor,
    Fitter,
    MassFunction,
    Search,
    Separate,
    Table,
    advantage,
)
from sbi_semple.methods.drafts import MANY_TRIALS, MAX_CHAINED, Draft, best_draft, drafts_of
from sbi_semple.methods.fitted import AutomaticSurrogate
from sbi_semple.methods.reading import Reading, readings
from sbi_semple.methods.surrogate import Occasion

# A reading of x that won near the posterior stands for another proposal, and for the result too
# if it won on this many simulations.
SETTLING_ROWS = 8_000
# More experts than the search ever tries are worth their time only with this many rows each.
ROWS_PER_EXTRA_EXPERT = 600
# Members share the rows out, since their average then errs as little as a fit to all. But each
# gets this many for a weight, or it would overfit.
ROWS_PER_WEIGHT = 12
# A trend's gain in precision matters to a proposal only with fewer rows than this.
FEW_ROWS = 2_000
MAX_MEMBER_VALUES = 20_000_000


@dataclass(frozen=True)
class Chosen:
    """Finished factors, with the search's best experts, the held-out score and each size's."""

    laws: tuple[MassFunction | Density | Separate, ...]
    experts: ExpertFactor | None
    best: Candidate | None
    score: float
    curve: list[list[float]]

    @property
    def factors(self) -> list[Factor]:
        return [*self.laws] if self.experts is None else [*self.laws, self.experts]


@dataclass(frozen=True)
class Chooser:
    """One round's choices, under the user's settings and after the fit `before`."""

    num_components: int | None
    covariance: str | None
    reduce_x: bool
    effort: Effort
    before: AutomaticSurrogate | None
    on_fit: Callable[[], object]

    @property
    def _usual_size(self) -> int:
        return self.before.size if self.before and self.before.members else FIRST_SIZE

    @property
    def _flexible(self) -> bool:
        """Whoever names a number of experts or their covariance asks for experts."""
        return self.num_components is None and self.covariance is None

    def _probe(self, table: Table, given: list[int]) -> tuple[Search, Candidate, Candidate | None]:
        search = Search(Fitter(table, given, self.covariance, self.effort, self.on_fit))
        # One proposal keeps the representation of the last, if that was chosen near the posterior.
        before, like = self.before, None
        if before and before.guarded and before.representation and not self.effort.members:
            same = torch.equal(before.representation.columns, search.fitter.columns)
            like = before.representation if same else None
        probe = search.representation(self.num_components or self._usual_size, self.reduce_x, like)
        favoured = before is not None and any(member.is_additive for member in before.members)
        return search, probe, search.additive(probe, favoured) if self._flexible else None

    def draft(
        self, table: Table, data: TrainingData, structure: str, occasion: Occasion
    ) -> tuple[Draft, bool]:
        """The best draft, and whether all that suit many trials were among those compared."""
        before, interim = self.before, occasion.interim
        last = before.reading if before else Reading()
        settled = (
            before is not None
            and before.guarded
            and (interim or before.selection.num_simulations >= SETTLING_ROWS)
        )
        many_trials = occasion.num_trials >= MANY_TRIALS or data.num_conditions > 0
        many_items = last.repeats is not None and len(last.repeats) >= MANY_TRIALS

        def each() -> Iterator[Draft]:
            for reading, rows in readings(table, data, structure, last, settled):
                many = many_trials or (many_items and reading.repeats is not None)
                yield from drafts_of(reading, rows, many, self._probe, self._flexible)

        drafts = [next(others := each())]
        # A proposal can stay with exact laws that have won before.
        if not (interim and before and not before.members and drafts[0].search is None):
            drafts += others
        best = best_draft(drafts, table, last)
        chained = any(draft.search is None for draft in drafts)
        too_wide = best.table.values.shape[1] > MAX_CHAINED
        return best, many_trials or chained or too_wide or not self._flexible

    def finish(self, draft: Draft) -> Chosen:
        """Fit the draft's factors to all rows."""
        laws = tuple(fit.finish() for fit in draft.laws)
        score = sum(fit.held_out() for fit in draft.laws)
        if draft.search is None or draft.probe is None:
            return Chosen(laws, None, None, score, [])
        search, fitter = draft.search, draft.search.fitter
        best, tried = self._sized(search, draft.probe, self._usual_size)
        if draft.additive is not None and advantage(draft.additive.held_out, best.held_out) > 0:
            best = replace(draft.additive, joint=best.joint, size=best.size)
        elif self._flexible and not laws and (self.effort.members or len(fitter.train) < FEW_ROWS):
            best = search.trend(best) or best
        experts = replace(fitter.factor(best), members=self._members(fitter, best))
        curve = [[float(size), fit.score] for size, fit in tried.items()]
        return Chosen(laws, experts, best, score + best.score, curve)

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

    def _members(self, fitter: Fitter, best: Candidate) -> tuple[Experts, ...]:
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
            size = min(most, round(size * math.sqrt(growth)))
        weights = size * best.experts.num_parameters / len(best.experts)
        num_rows = max(math.ceil(len(order) / count), round(ROWS_PER_WEIGHT * weights))
        most = max(100_000, MAX_MEMBER_VALUES // (size * best.experts.mean.shape[1]))
        parts = [order.roll(k * len(order) // count)[: min(num_rows, most)] for k in range(count)]
        return tuple(fitter.finals(best, size, parts))
