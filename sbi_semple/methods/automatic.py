"""The default method: which simulations to fit, and how hard."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from tqdm.auto import tqdm

from sbi_semple.inputs import Prior, TrainingData, robust_location_scale, sorted_columns
from sbi_semple.kernels import chance
from sbi_semple.likelihood import (
    CHECK_EVERY,
    Effort,
    Region,
    Table,
    Validity,
    subsample,
)
from sbi_semple.methods.choosing import Chooser
from sbi_semple.methods.describing import describe
from sbi_semple.methods.drafts import MANY_TRIALS, laws_afforded
from sbi_semple.methods.finishing import Workshop
from sbi_semple.methods.fitted import AutomaticSurrogate
from sbi_semple.methods.readings import Columns, Menu
from sbi_semple.methods.surrogate import Occasion, Selection, Surrogate

EFFORTS = {
    "quick": Effort(search_rows=3_000, search_steps=10, final_steps=20, members=1),
    "default": Effort(search_rows=6_000, search_steps=20, final_steps=50, members=3),
    "thorough": Effort(search_rows=40_000, search_steps=50, final_steps=100, members=8),
}
# A fit that serves only a proposal searches this share as hard, and keeps the search's best.
INTERIM_SHARE = 0.5
# The first has the whole prior to cover, and a mode that it misses is lost.
FIRST_SHARE = 0.75
# The latest rounds that hold this many simulations per parameter say where the posterior is. In a
# small study, one part in so many of all is enough, though never fewer than the second number.
LATEST_ROWS, MIN_LATEST_ROWS, LATEST_PARTS = 30, 4, 6
# Earlier simulations are kept down to this many nats beyond the edge of the latest ones.
FOCUS_MARGIN = 4.0
# Without noise, each round would thin the posterior until nothing could sample or store it. So the
# parameters are blurred by this share of their spread, and by this many steps of their precision.
BLUR_SHARE = 1e-3
BLUR_SPACINGS = 16
# Strays, or draws on a plateau, can make an SD far wider than the posterior. No even spread has one
# of this many times the width of its densest quarter; a normal's is 1.6 times that.
MAX_SD_RATIO = 5.0


def enough_rows(dim: int) -> int:
    """How many simulations say where a posterior of `dim` parameters is."""
    return LATEST_ROWS * (dim + 2)


def latest_rows(data: TrainingData) -> Tensor:
    """A mask of the rounds that say where the posterior is."""
    count, dim = int(data.valid.sum()), data.theta.shape[1]
    enough = min(count, enough_rows(dim), max(MIN_LATEST_ROWS * (dim + 2), count // LATEST_PARTS))
    return data.rounds >= data.rounds[data.valid].topk(enough).values[-1]


def blurred(data: TrainingData, prior: Prior) -> Tensor:
    """The parameters' coordinates, blurred just enough to give a noiseless simulator a density."""
    z, latest = prior.coordinates(data.theta), data.rounds == data.rounds.max()
    nudged = data.theta * (1 + BLUR_SPACINGS * torch.finfo(prior.dtype).eps)
    floor = (prior.coordinates(nudged) - z)[latest].abs().median(0).values
    ranked, quarter = sorted_columns(z[latest]), int(latest.sum()) // 4
    widest = MAX_SD_RATIO * (ranked[quarter:] - ranked[: len(ranked) - quarter]).amin(0)
    blur = floor.maximum(BLUR_SHARE * z[latest].std(0, correction=0).minimum(widest))
    if prior.whole is not None:  # A basis would take the blur of a few values for a dimension.
        blur = blur * ~prior.whole[prior.coordinates.free]
    return z + blur * chance.randn_like(z)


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

    @property
    def fixes_experts(self) -> bool:
        return not (self.num_components is self.covariance is None)

    @property
    def models_all_columns(self) -> bool:
        """Whether one mixture is sure to get every column."""
        return not self.reduce_x and self.fixes_experts

    def fit(
        self, data: TrainingData, previous: Surrogate | None, prior: Prior, occasion: Occasion
    ) -> AutomaticSurrogate:
        """Choose a model for the simulations near the latest ones, and average several fits."""
        z = blurred(data, prior)
        # Regions are densities, and so need a discrete parameter's cells filled.
        cells = (
            z if prior.whole is None else prior.coordinates(prior.coordinates.spread(data.theta))
        )
        data = replace(data, theta=cells)
        # The choice of simulations depends on θ alone, so it does not bias the likelihood.
        near = latest = latest_rows(data)
        region = Region.fit(data.theta[latest & data.valid])
        if not latest.all():
            near = latest | (region.depth(data.theta) > -FOCUS_MARGIN)
        shift, scale = robust_location_scale(data.theta[near & data.valid])
        theta = (z - shift) / scale
        table = Table.split(theta, data.x, data.num_conditions, data.valid, near, latest)
        before = previous if isinstance(previous, AutomaticSurrogate) else None
        effort = EFFORTS[self.effort]
        if occasion.interim:
            share = INTERIM_SHARE if before else FIRST_SHARE
            most, steps = (round(share * n) for n in (effort.search_rows, effort.search_steps))
            effort = Effort(most, steps + -steps % CHECK_EVERY, effort.final_steps, members=0)
            table = table.at_most(most + most // 3, most // 3)
        hidden = not occasion.show_progress
        with tqdm(desc="Fitting", unit=" models", disable=hidden, delay=1, leave=False) as bar:
            shop = Workshop(
                self.num_components, self.covariance, self.reduce_x, effort, before, bar.update
            )
            structure = self.structure if self.may_summarise or shop.flexible else "vector"
            menu = Menu(table, data, structure, occasion.interim)
            # Whoever gives conditions has trials, though a trainer is not told how many.
            num_trials = max(occasion.num_trials, MANY_TRIALS * (data.num_conditions > 0))
            chosen = Chooser(
                shop, table, menu, num_trials, self.may_summarise, occasion.moved
            ).choose()
            # Rows that a draft set aside as enormous count as failures.
            used, first = (near & data.valid).clone(), chosen.drafts[0]
            if isinstance(first.offer.reading, Columns):
                used.index_fill_(0, table.order, False).index_fill_(0, first.table.order, True)
            region = Region.around(region.density, data.theta[used])
            finished = [shop.finish(draft, region) for draft in chosen.drafts]

        parts = tuple(each.part for each in finished)
        inputs = torch.cat([z, data.x[:, table.conditions]], 1)
        judged = (
            subsample(near.nonzero()[:, 0], 2 * effort.search_rows) if occasion.interim else near
        )
        score = sum(each.score * each.part.reading.items for each in finished)
        curve = finished[0].curve if len(parts) == 1 else []
        curve = [[size, value * parts[0].reading.items] for size, value in curve]
        description = describe(parts, self.covariance, chosen.beaten)
        only_laws = not any(part.experts for part in parts)
        too_wide = first.table.values.shape[1] > laws_afforded(MANY_TRIALS)
        return AutomaticSurrogate(
            coordinates=prior.coordinates,
            shift=shift,
            scale=scale,
            parts=parts,
            joint=finished[0].joint if len(parts) == 1 else None,
            validity=Validity.fit(inputs[judged], used[judged]),
            region=region,
            guarded=not bool(near.all()) or int(data.rounds.min()) > 0,
            suits_trials=num_trials >= MANY_TRIALS or only_laws or too_wide or not shop.flexible,
            selection=Selection(description, int(used.sum()), score, curve, chosen.missed),
        )
