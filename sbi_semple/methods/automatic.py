"""The default method: which simulations to fit, what to fit to them, and the result."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from tqdm.auto import tqdm

from sbi_semple.gllim import Mixture
from sbi_semple.inputs import Coordinates, Prior, TrainingData, robust_location_scale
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
    Validity,
    augment,
    subsample,
)
from sbi_semple.methods.surrogate import Selection, Surrogate
from sbi_semple.sampling import InCoordinates, LogDensity, Proposal
from sbi_semple.summaries import Representation, outlier_rows

EFFORTS = {
    "quick": Effort(search_rows=4_000, search_steps=10, final_steps=20, members=1),
    "default": Effort(search_rows=10_000, search_steps=20, final_steps=50, members=3),
    "thorough": Effort(search_rows=40_000, search_steps=50, final_steps=100, members=8),
}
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


def _describe(candidate: Candidate, members: list[Experts], covariance: str | None) -> str:
    experts = members[0]
    noise = covariance or "full"
    if experts.tails is not None and float(experts.tails.median()) > 0.05:
        noise += " Student-t"
    varying = experts.varying_parts
    noise += " noise" + (f" with θ-dependent {' and '.join(varying)}" if varying else "")
    count = f"{len(experts)} expert{'s' * (len(experts) > 1)}"
    count = f"{len(members)} × {count}" if len(members) > 1 else count
    return f"{count}, {noise}, on {candidate.representation.description}"


@dataclass(frozen=True)
class Automatic:
    """The user's settings; None leaves a choice to the held-out simulations."""

    num_components: int | None
    covariance: str | None
    effort: str
    reduce_x: bool

    def fit(
        self, data: TrainingData, previous: Surrogate | None, prior: Prior, show_progress: bool
    ) -> "AutomaticSurrogate":
        """Choose a model for the simulations near the latest ones, and average several fits."""
        data = replace(data, theta=blurred(data, prior))
        latest, near = focus(data)
        usable = near & data.valid
        # A few enormous values count as failures, which keeps the likelihood of the rest right.
        usable[usable.clone()] = ~outlier_rows(data.x[usable])
        theta, x = data.theta[usable], data.x[usable]
        shift, scale = robust_location_scale(theta)
        effort = EFFORTS[self.effort]
        first = previous.size if isinstance(previous, AutomaticSurrogate) else FIRST_SIZE
        with tqdm(
            desc="Fitting", unit=" models", disable=not show_progress, delay=1, leave=False
        ) as bar:
            fitter = Fitter(
                (theta - shift) / scale, x, latest[usable], self.covariance, effort, bar.update
            )
            search = Search(fitter)
            probe = search.representation(self.num_components or first, self.reduce_x)
            probe = search.noise(probe)
            if self.num_components is None:
                tried = search.sizes(probe, first)
            else:
                tried = {self.num_components: search.resize(probe, self.num_components)}
            best = search.best_size(tried, first)
            members = self._members(fitter, best)

        representation, rows = best.representation, fitter.order[:2_000]
        a, y = augment(fitter.theta[rows]), representation(x[rows])[0].T.float()
        curve = [[float(size), fit.score] for size, fit in tried.items()]
        return AutomaticSurrogate(
            coordinates=prior.coordinates,
            shift=shift,
            scale=scale,
            representation=representation,
            members=tuple(members),
            joint=best.joint,
            size=best.size,
            validity=Validity.fit(data.theta[near], usable[near]),
            coverage=Coverage.fit(theta, x, _average(members, a, y)),
            guarded=not bool(near.all()) or int(data.rounds.min()) > 0,
            selection=Selection(
                _describe(best, members, self.covariance), len(x), best.score, curve
            ),
        )

    def _members(self, fitter: Fitter, best: Candidate) -> list[Experts]:
        """Fits of the best form from different starts."""
        size, effort, num_rows = best.size, fitter.effort, len(fitter.order)
        count = effort.members if size > 1 else 1
        if self.num_components is None and size > 2:
            # The search may have seen fewer rows; more of them carry more experts.
            growth = num_rows / (len(fitter.train) + len(fitter.held))
            most = min(2 * SIZES[-1], max(SIZES[-1], num_rows // ROWS_PER_EXTRA_EXPERT))
            size = min(most, round(size * math.sqrt(growth)))
        width = size * best.experts.mean.shape[1]
        num_rows = min(num_rows, max(100_000, MAX_MEMBER_VALUES // width))
        return [fitter.final(best, size, subsample(fitter.order, num_rows)) for _ in range(count)]


def _average(members: Sequence[Experts], a: Tensor, y: Tensor) -> Tensor:
    each = torch.stack([member.log_prob(a, y) for member in members])
    return each.logsumexp(0).double() - math.log(len(members))


@dataclass(frozen=True, repr=False)
class AutomaticSurrogate(Surrogate):
    """An average of mixtures of experts, over `(z − shift) / scale` and a representation of `x`.

    Attributes:
        coordinates: The map from `θ` to `z`; None if they are the same.
        joint: One EM fit, whose closed-form posterior starts the sampler.
        size: The number of experts that the search chose.
        guarded: Whether part of the prior has no simulations in the fit.
    """

    coordinates: Coordinates | None
    shift: Tensor
    scale: Tensor
    representation: Representation
    members: tuple[Experts, ...]
    joint: Mixture
    size: int
    validity: Validity
    coverage: Coverage
    guarded: bool
    selection: Selection

    @property
    def num_parameters(self) -> int:
        return sum(member.num_parameters for member in self.members)

    @property
    def discards_data(self) -> bool:
        return self.representation.rotation is not None

    def _z(self, theta: Tensor) -> Tensor:
        return theta if self.coordinates is None else self.coordinates(theta)

    def _by_trial(self, z: Tensor, y: Tensor) -> Tensor:
        a = augment((z - self.shift) / self.scale)
        return torch.stack([_average(self.members, a, trial[:, None]) for trial in y.float()])

    def likelihood_at(self, x: Tensor) -> LogDensity:
        y, offset = self.representation(x)
        constant = offset.sum()

        def log_likelihood(theta: Tensor) -> Tensor:
            z = self._z(theta)
            return self._by_trial(z, y).sum(0) + len(y) * self.validity.log_prob(z) + constant

        return log_likelihood

    def guard(self, theta: Tensor) -> Tensor | float:
        return self.coverage.region.guard(self._z(theta)) if self.guarded else 0.0

    def over_theta(self, mixture: Mixture) -> Proposal:
        return mixture if self.coordinates is None else InCoordinates(mixture, self.coordinates)

    def loosened(self, draw: Callable[[], Tensor]) -> Surrogate:
        region = self.coverage.region
        if not self.guarded or not region.holds_back(self._z(draw())):
            return self
        return replace(self, coverage=replace(self.coverage, region=region.widened()))

    def posterior_at(self, x: Tensor) -> Mixture:
        y = self.representation(x[None])[0][0]
        return self.joint.swap(len(self.shift)).given(y).affine(self.shift, self.scale)

    def concerns(self, x: Tensor, draws: Tensor) -> list[str]:
        draws = self._z(draws)
        best = self._by_trial(draws[:200], self.representation(x)[0]).amax(1)
        return self.coverage.concerns(x, draws, best, self.guarded)
