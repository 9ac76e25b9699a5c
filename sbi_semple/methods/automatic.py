"""The default method: which simulations to fit, and how hard."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from tqdm.auto import tqdm

from sbi_semple.factorisations import structure_of
from sbi_semple.inputs import (
    ImpossibleError,
    Prior,
    TrainingData,
    robust_location_scale,
    sorted_columns,
)
from sbi_semple.kernels import chance
from sbi_semple.likelihood import Region, Table, Validity, grouped, subsample
from sbi_semple.methods.fitted import AutomaticSurrogate
from sbi_semple.methods.surrogate import Occasion, Selection, Surrogate
from sbi_semple.models import MODELS, effort_for, regressions_afforded
from sbi_semple.search import MANY_TRIALS, Fit, Options, Previous, Simulations, search

# What each effort multiplies all counted work by.
EFFORTS = {"quick": 0.5, "default": 1.0, "thorough": 4.0}
# The work for comparing candidates: at least, and for each simulation.
BUDGET = (1.9, 6e-5)
# A study under a vague prior compares them again in many small rounds, each with this share.
REOPENED_SHARE = 0.5
# With more parameters than this, every fit needs more simulations, and the budget grows alike.
FEW_PARAMETERS = 15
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
class Automatic(Options):
    """The default method, under the user's settings."""

    @property
    def models_all_columns(self) -> bool:
        """Whether one mixture is sure to get every column."""
        return not self.reduce_x and self.fixes_experts

    def _search(
        self,
        table: Table,
        data: TrainingData,
        region: Region,
        previous: Previous | None,
        occasion: Occasion,
    ) -> Fit:
        """The best model of these simulations."""
        unread = self.fixes_experts and not self.may_summarise
        blocks, loose = structure_of(table, data, "vector" if unread else self.structure)
        longest = max((block.columns.numel() for block in blocks), default=1)
        # For a proposal the last winner will do, unless the posterior has since moved far.
        is_open = previous is None or not occasion.interim or (occasion.moved and previous.local)
        budget = (BUDGET[0] + BUDGET[1] * len(table.train)) * max(
            1, table.theta.shape[1] / FEW_PARAMETERS
        )
        if previous is not None and occasion.interim:
            budget *= REOPENED_SHARE
        work, hidden = EFFORTS[self.effort], not occasion.show_progress
        with tqdm(desc="Fitting", unit=" models", disable=hidden, delay=1, leave=False) as bar:
            simulations = Simulations(
                *(table, data, region, blocks, loose, grouped(table.held, longest), self),
                num_trials=occasion.num_trials,
                final=not occasion.interim,
                work=work,
                budget=work * budget,
                is_open=is_open,
                previous=previous,
                models=MODELS,
                on_fit=bar.update,
            )
            if (fit := search(simulations)) is None:
                raise ImpossibleError(
                    "No model can be fitted to these simulations: too few of them hold any items, "
                    "or structure and reduce_x rule every model out. Simulate more, or leave those "
                    "two at their defaults."
                )
            return fit

    def fit(
        self, data: TrainingData, previous: Surrogate | None, prior: Prior, occasion: Occasion
    ) -> AutomaticSurrogate:
        """Choose a model for the simulations near the latest ones, and average several fits."""
        if occasion.harder:
            harder = replace(self, effort="default" if self.effort == "quick" else "thorough")
            return harder.fit(data, previous, prior, replace(occasion, harder=False))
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
        most = effort_for(self.effort, not occasion.interim, previous is None).search_rows
        if occasion.interim:
            table = table.at_most(max(most + most // 3, len(table.train) // 2), most // 3)
        last = None
        if isinstance(previous, AutomaticSurrogate):
            winners, moves = frozenset(previous.selection.winners), (shift - previous.shift, scale)
            last = Previous(
                previous.parts, winners, previous.guarded, *(v / previous.scale for v in moves)
            )
        # Whoever gives conditions has trials, though a trainer is not told how many.
        num_trials = max(occasion.num_trials, MANY_TRIALS * (data.num_conditions > 0))
        fit = self._search(table, data, region, last, replace(occasion, num_trials=num_trials))

        used = (near & data.valid).clone()
        if fit.dropped is not None:
            used[fit.dropped] = False
        region = Region.around(region.density, data.theta[used])
        parts = tuple(replace(p, coverage=replace(p.coverage, region=region)) for p in fit.parts)
        inputs = torch.cat([z, data.x[:, table.conditions]], 1)
        judged = subsample(near.nonzero()[:, 0], 2 * most) if occasion.interim else near
        description = fit.description + f" (second: {'; '.join(fit.beaten)})" * bool(fit.beaten)
        too_wide = len(parts[0].coverage.low) > regressions_afforded(MANY_TRIALS)
        no_other = too_wide or self.fixes_experts or not any(part.experts for part in parts)
        return AutomaticSurrogate(
            coordinates=prior.coordinates,
            shift=shift,
            scale=scale,
            parts=parts,
            joint=fit.joint,
            validity=Validity.fit(inputs[judged], used[judged]),
            region=region,
            guarded=not bool(near.all()) or int(data.rounds.min()) > 0,
            suits_trials=num_trials >= MANY_TRIALS or no_other,
            selection=Selection(
                description, int(used.sum()), fit.score, fit.curve, fit.missed, fit.winners
            ),
        )
