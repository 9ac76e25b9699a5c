"""The default method: which simulations to fit, what to fit to them, and the result."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from tqdm.auto import tqdm

from sbi_semple.inputs import Prior, TrainingData, robust_location_scale
from sbi_semple.likelihood import (
    CHECK_EVERY,
    FIRST_SIZE,
    SIZES,
    Candidate,
    Coverage,
    Density,
    Effort,
    ExpertFactor,
    Experts,
    Fitter,
    Law,
    MassFunction,
    Region,
    Search,
    Separate,
    Table,
    Validity,
    paired_log_prob,
    subsample,
)
from sbi_semple.methods.drafts import MANY_TRIALS, MAX_CHAINED, best_draft, drafts_of
from sbi_semple.methods.fitted import AutomaticSurrogate
from sbi_semple.methods.reading import Reading, readings
from sbi_semple.methods.surrogate import Occasion, Selection, Surrogate

EFFORTS = {
    "quick": Effort(search_rows=4_000, search_steps=10, final_steps=20, members=1),
    "default": Effort(search_rows=10_000, search_steps=20, final_steps=50, members=3),
    "thorough": Effort(search_rows=40_000, search_steps=50, final_steps=100, members=8),
}
# A fit that serves only a proposal searches this share as hard, and keeps the search's best.
INTERIM_SHARE = 0.6
# A reading of x that won near the posterior stands for another proposal, and for the result too
# if it won on this many simulations.
SETTLING_ROWS = 8_000
# The latest rounds that hold this many simulations per parameter say where the posterior is.
MIN_LATEST_ROWS = 30
# Earlier simulations are kept down to this many nats beyond the edge of the latest ones.
FOCUS_MARGIN = 4.0
# More experts than the search ever tries are worth their time only with this many rows each.
ROWS_PER_EXTRA_EXPERT = 600
MAX_MEMBER_VALUES = 20_000_000
# Without noise, each round would thin the posterior until nothing could sample or store it. So the
# parameters are blurred by this share of their spread, and by this many steps of their precision.
BLUR_SHARE = 1e-3
BLUR_SPACINGS = 16


def focus(data: TrainingData) -> tuple[Tensor, Tensor]:
    """Masks of the latest simulations, and of all simulations near them.

    The choice depends on `θ` alone, so it does not bias the likelihood.
    """
    enough = min(int(data.valid.sum()), MIN_LATEST_ROWS * (data.theta.shape[1] + 2))
    latest = data.rounds >= data.rounds[data.valid].topk(enough).values[-1]
    if latest.all():
        return latest, latest
    return latest, latest | (Region.fit(data.theta[latest]).depth(data.theta) > -FOCUS_MARGIN)


def blurred(data: TrainingData, prior: Prior) -> Tensor:
    """The parameters' coordinates, blurred just enough to give a noiseless simulator a density."""
    z, latest = prior.coordinates(data.theta), data.rounds == data.rounds.max()
    nudged = data.theta * (1 + BLUR_SPACINGS * torch.finfo(prior.dtype).eps)
    floor = (prior.coordinates(nudged) - z)[latest].abs().median(0).values
    return z + floor.maximum(BLUR_SHARE * z[latest].std(0, correction=0)) * torch.randn_like(z)


def _describe_experts(factor: ExpertFactor, covariance: str | None) -> str:
    experts, members = factor.members[0], factor.members
    noise = covariance or "full"
    if experts.tails is not None and float(experts.tails.median()) > 0.05:
        noise += " Student-t"
    varying = experts.varying_parts
    noise += " noise" + (f" with θ-dependent {' and '.join(varying)}" if varying else "")
    count = f"{len(experts)} expert{'s' * (len(experts) > 1)}"
    count = f"{len(members)} × {count}" if len(members) > 1 else count
    return f"{count}, {noise}, on {factor.representation.description}"


def _describe(
    reading: Reading,
    laws: Sequence[Law | Separate],
    experts: ExpertFactor | None,
    covariance: str | None,
) -> str:
    masses = [law.levels[-1].column for law in laws if isinstance(law, MassFunction)]
    densities = [law.column for law in laws if isinstance(law, Density)]
    parts = [f"probabilities for column(s) {masses}"] * bool(masses)
    parts += [
        f"independent probabilities for {len(law.columns)} columns"
        for law in laws
        if isinstance(law, Separate)
    ]
    parts += [f"spline densities for column(s) {densities}"] * bool(densities)
    parts += [] if experts is None else [_describe_experts(experts, covariance)]
    return " of ".join(filter(None, [" and ".join(parts), reading.description]))


@dataclass(frozen=True)
class Automatic:
    """The user's settings; None leaves a choice to the held-out simulations."""

    num_components: int | None
    covariance: str | None
    effort: str
    reduce_x: bool
    structure: str = "auto"

    @property
    def may_summarise(self) -> bool:
        """Whether a series or sample may be replaced by learned summaries."""
        return self.reduce_x and self.structure != "vector"

    def fit(
        self, data: TrainingData, previous: Surrogate | None, prior: Prior, occasion: Occasion
    ) -> AutomaticSurrogate:
        """Choose a model for the simulations near the latest ones, and average several fits."""
        data = replace(data, theta=blurred(data, prior))
        latest, near = focus(data)
        shift, scale = robust_location_scale(data.theta[near & data.valid])
        theta = (data.theta - shift) / scale
        table = Table.split(theta, data.x, data.num_conditions, data.valid, near, latest)
        before = previous if isinstance(previous, AutomaticSurrogate) else None
        first = before.size if before and before.members else FIRST_SIZE
        many_trials = occasion.num_trials >= MANY_TRIALS or data.num_conditions > 0
        # Whoever names a number of experts or their covariance asks for experts.
        flexible = self.num_components is None and self.covariance is None
        effort = EFFORTS[self.effort]
        if occasion.interim:
            most, steps = (
                round(INTERIM_SHARE * n) for n in (effort.search_rows, effort.search_steps)
            )
            effort = Effort(most, steps + -steps % CHECK_EVERY, effort.final_steps, members=0)
            table = table.at_most(effort.search_rows + most // 3)
        settled = (
            before is not None
            and before.guarded
            and (occasion.interim or before.selection.num_simulations >= SETTLING_ROWS)
        )
        repeats = None if before is None else before.reading.repeats
        many_items = repeats is not None and len(repeats) >= MANY_TRIALS
        hidden = not occasion.show_progress
        with tqdm(desc="Fitting", unit=" models", disable=hidden, delay=1, leave=False) as bar:

            def probe(table: Table, given: list[int]) -> tuple[Search, Candidate]:
                search = Search(Fitter(table, given, self.covariance, effort, bar.update))
                return search, search.representation(self.num_components or first, self.reduce_x)

            structure = self.structure if self.may_summarise else "vector"
            options = readings(table, data, structure, before.reading if before else None, settled)
            lazily = (
                d
                for reading, rows in options
                for d in drafts_of(
                    reading,
                    rows,
                    many_trials or (many_items and reading.repeats is not None),
                    probe,
                    flexible,
                )
            )
            drafts = [next(lazily)]
            # A proposal can stay with exact laws that have won before.
            if not (
                occasion.interim and before and not before.members and drafts[0].search is None
            ):
                drafts += lazily
            draft = best_draft(drafts, table)
            laws = tuple(fit.finish() for fit in draft.laws)
            experts, best, tried = None, None, dict[int, Candidate]()
            if draft.search is not None and draft.probe is not None:
                best, tried = self._sized(draft.search, draft.probe, first)
                fitter = draft.search.fitter
                if flexible and not laws and (linear := draft.search.linear_everywhere(best)):
                    fitter, best = linear
                    tried[1] = best
                experts = replace(fitter.factor(best), members=self._members(fitter, best))

        rows, values = draft.table.order, draft.table.values
        # Rows that the draft set aside as enormous count as failures.
        used = (near & data.valid).index_fill_(0, table.order, draft.reading.repeats is not None)
        used.index_fill_(0, rows % len(near), True)
        factors = [*laws, *([] if experts is None else [experts])]
        scores = paired_log_prob(factors, draft.table.theta[rows[:2_000]], values[rows[:2_000]])
        if experts is not None:  # Coverage is judged in the experts' own units.
            scores -= experts.representation(values[rows[:2_000]])[1]
        score = sum(fit.held_out() for fit in draft.laws) + (best.score if best else 0.0)
        curve = [[float(size), fit.score] for size, fit in tried.items()]
        description = _describe(draft.reading, laws, experts, self.covariance)
        inputs = torch.cat([data.theta, data.x[:, table.conditions]], 1)
        return AutomaticSurrogate(
            coordinates=prior.coordinates,
            shift=shift,
            scale=scale,
            reading=draft.reading,
            laws=laws,
            representation=experts.representation if experts else None,
            inputs=experts.inputs if experts else None,
            members=() if experts is None else experts.members,
            joint=best.joint if best else None,
            size=best.size if best else 0,
            validity=Validity.fit(inputs[near], used[near]),
            coverage=Coverage.fit(data.theta[used], values[rows], scores),
            guarded=not bool(near.all()) or int(data.rounds.min()) > 0,
            suits_trials=many_trials
            or not flexible
            or any(d.search is None for d in drafts)
            or values.shape[1] > MAX_CHAINED,
            selection=Selection(description, int(used.sum()), score, curve),
        )

    def _sized(
        self, search: Search, probe: Candidate, usual: int
    ) -> tuple[Candidate, dict[int, Candidate]]:
        """The best noise and size for the probe's representation, and all sizes tried."""
        probe = search.noise(probe)
        if self.num_components is None:
            tried = search.sizes(probe, usual)
        else:
            tried = {self.num_components: search.resize(probe, self.num_components)}
        return search.best_size(tried, usual), tried

    def _members(self, fitter: Fitter, best: Candidate) -> tuple[Experts, ...]:
        """Fits of the best form from different starts."""
        size, effort, order = best.size, fitter.effort, fitter.table.order
        if not effort.members:
            return (best.experts,)
        count = effort.members if size > 1 else 1
        if self.num_components is None and size > 2:
            # The search may have seen fewer rows; more of them carry more experts.
            growth = len(order) / (len(fitter.train) + len(fitter.table.held))
            most = min(2 * SIZES[-1], max(SIZES[-1], len(order) // ROWS_PER_EXTRA_EXPERT))
            size = min(most, round(size * math.sqrt(growth)))
        width = size * best.experts.mean.shape[1]
        num_rows = max(100_000, MAX_MEMBER_VALUES // width)
        return tuple(fitter.final(best, size, subsample(order, num_rows)) for _ in range(count))
