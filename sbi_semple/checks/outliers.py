"""Which of an observation's values are gross errors.

Each value's residual gets a p-value `u` from the residuals of simulations. Then

    −log u ~ (1 − ε) · Exponential(1) + ε · Gamma

says that a share `ε` of them are errors. That share is learned, and so is their size.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Gamma
from torch.nn.functional import softplus

from sbi_semple.checks.report import Finding, Verdict
from sbi_semple.checks.residuals import Residuals, condition_basis
from sbi_semple.factorisations import MAX_CHANNELS, grid_of
from sbi_semple.inputs import TrainingData, sorted_columns
from sbi_semple.search import MANY_TRIALS
from sbi_semple.summaries import Axes

# The shape and mean of that Gamma law: for errors of all sizes, and for errors that are each just
# possible, and show by their number.
ERROR_LAWS = ((1.0, 10.0), (10.0, 8.0))
# The share of errors is log-uniform, from this many in the whole observation to this share of it.
FEWEST_ERRORS, MAX_SHARE = 0.02, 0.15
# The Bayes factor for errors at which they are reported. Clean data pass it less than once in 100.
MAX_ODDS = 12.0
# So many of the largest residuals on a side fix its tail. The warps leave most tails no heavier
# than an exponential one, so these are its shapes and their prior probabilities.
TAIL_VALUES, TAIL_SHAPES = 100, ((0.001, 0.95), (0.15, 0.04), (0.4, 0.01))
# Where values are bounded or tied, a residual just beyond all others is no surprise. So each is
# taken to be this much smaller, and no tail falls faster than a normal's at seven SDs.
SLACK, MIN_TAIL_SCALE = 0.15, 0.15
# With this many trials, their own centre and spread count as much as the simulations'. That undoes
# what errors have done to the posterior, but shrinks no spread below the second share.
SELF_TRUST, MIN_OWN_SPREAD = 20, 0.2
# The simulations that are used: at least so many, or those that hold so many values.
MIN_SCREENED, SCREENED_VALUES = 40, 40_000
# With fewer, a quarter of them would be too few for a regression.
FEWEST_SCREENED = 16
MAX_NAMED = 200


class Suspects(NamedTuple):
    """What is known of an observation's errors.

    Attributes:
        chances: For each flat value, the probability that it is one; shape `(trials, ·)`.
        level: The log Bayes factor for any errors, as a multiple of its limit.
    """

    chances: Tensor
    level: float

    @property
    def mask(self) -> Tensor:
        return self.chances > 0.5


def _arrangement(data: TrainingData, is_field: bool) -> tuple[Tensor, bool]:
    """The columns `(*grid, channels)` of the outcomes, and whether their places are alike."""
    shape, packed = data.shape, data.num_given is not None
    columns = torch.arange(math.prod(shape))
    if packed:
        return columns.view(shape)[:, : shape[1] - (data.num_given or 0)], True
    if (grid := grid_of(shape, is_field)) is not None:
        return grid, True
    axes = Axes.of(shape, len(shape) == 2 and shape[1] <= MAX_CHANNELS < shape[0])
    if axes is None or axes.channels > MAX_CHANNELS:
        return columns[:, None], False
    return axes.split(columns[None])[0][0], True


def is_long(data: TrainingData) -> bool:
    """Whether a simulation has many like places. If not, a trial is an error as a whole."""
    return _arrangement(data, False)[1]


def _values(x: Tensor, data: TrainingData, columns: Tensor) -> Tensor:
    """Those columns of flat rows, with NaN beyond the end of a row whose length varies."""
    values = x[:, columns.flatten()]
    if data.num_given is None:
        return values
    steps = columns.flatten().to(x.device) // data.shape[1]
    return values.masked_fill(steps >= x[:, math.prod(data.shape), None], math.nan)


def _among_trials(t: Tensor, trust: Tensor) -> Tensor:
    """Residuals `(observations, trials, P, C)`, measured against the other trials' as well."""
    if t.shape[1] == 1:
        return t
    inner = t.clamp(*t.nanquantile(t.new_tensor([0.1, 0.9]), dim=1, keepdim=True))
    centre = inner.nanmean(1, True)
    spread = (inner - centre).square().nanmean(1, True).sqrt().clamp_min(MIN_OWN_SPREAD)
    return (t - trust * centre) / spread**trust


def _log_tail(simulated: Tensor, sizes: Tensor) -> Tensor:
    """The log share of `simulated` values beyond these `sizes`.

    Far out it is that of a generalised Pareto law, averaged over its shape and scale.
    """
    ordered, sizes = sorted_columns(simulated[simulated.isfinite()][:, None])[:, 0], sizes - SLACK
    if (top := min(TAIL_VALUES, len(ordered) // 8)) < 2:
        return torch.zeros_like(sizes)
    excess = ordered[-top:] - (edge := ordered[-top - 1])
    shapes, chances = sizes.new_tensor(TAIL_SHAPES).T[..., None, None]
    scales = (
        excess.mean().clamp_min(MIN_TAIL_SCALE) * torch.logspace(-0.4, 0.4, 9).to(sizes)[:, None]
    )

    def log_beyond(values: Tensor) -> Tensor:
        return -(shapes * values / scales).log1p() / shapes

    fit = ((1 + shapes) * log_beyond(excess) - scales.log()).sum(2, True) + chances.log()
    shares = (1 - torch.searchsorted(ordered, sizes).to(sizes) / (len(ordered) + 1)).log()
    far = sizes > edge
    tail = (fit - fit.logsumexp((0, 1)) + log_beyond(sizes[far] - edge)).logsumexp((0, 1))
    return shares.masked_scatter(far, tail + math.log(top / len(ordered)))


def _surprises(t: Tensor, simulated: Tensor) -> Tensor:
    """`−log u` of each residual, in rows of observations. Channels are on the last axis."""
    sides = [
        _log_tail(simulated[..., c], own).where(own > 0, _log_tail(-simulated[..., c], -own))
        for c, own in enumerate(t.nan_to_num().unbind(-1))
    ]
    surprises = (-torch.stack(sides, -1).double() - math.log(2)).clamp_min(1e-3)
    return surprises.masked_fill(t.isnan(), math.nan).flatten(1)


def error_chances(surprises: Tensor) -> tuple[Tensor, Tensor]:
    """For observations `(G, N)`: each value's chance of being an error, and the log odds of any."""
    shape, mean = surprises.new_tensor(ERROR_LAWS).T[..., None, None, None]
    ratios = Gamma(shape, shape / mean, validate_args=False).log_prob(surprises) + surprises
    ends = math.log10(FEWEST_ERRORS / surprises.shape[1]), math.log10(MAX_SHARE)
    shares = torch.logspace(*ends, 10).to(surprises)[:, None, None]
    odds = ratios.nan_to_num(0.0) + shares.logit()
    evidence = (softplus(odds) + (-shares).log1p()).sum(3).flatten(0, 1)
    chances = (evidence.softmax(0)[..., None] * odds.flatten(0, 1).sigmoid()).sum(0)
    return chances, evidence.logsumexp(0) - math.log(len(evidence))


def screen(x: Tensor, data: TrainingData, rows: Tensor, is_field: bool) -> Suspects:
    """Hold an observation's flat trials against these `rows` of the data, which are shuffled."""
    columns, alike = _arrangement(data, is_field)
    rows = rows[: max(MIN_SCREENED, SCREENED_VALUES // columns.numel())]
    if len(rows) < FEWEST_SCREENED or not columns.numel():
        return Suspects(torch.zeros_like(x), 0.0)
    both = torch.cat([data.raw[rows], x])
    basis = condition_basis(both[:, both.shape[1] - data.num_conditions :])
    values, observed = _values(both, data, columns).split([len(rows), len(x)])
    observed = observed.masked_fill(values.isnan().all(0), math.nan)
    # What the observation lacks cannot be a hint in the simulations either.
    values = values.masked_fill(observed.isnan()[torch.arange(len(rows)) % len(x)], math.nan)
    half = len(rows) // 2
    model = Residuals.fit(values[:half], basis[:half], tuple(columns.shape), alike)
    size = min(len(x), len(rows) - half)
    end = len(rows) - (len(rows) - half) % size
    t = model(
        torch.cat([values[half:end], observed]), torch.cat([basis[half:end], basis[-len(x) :]])
    )
    # Tied values say nothing about a spread.
    distinct = (sorted_columns(observed).diff(dim=0) > 0).sum(0).view(t.shape[1:])
    trust = distinct / (len(x) + SELF_TRUST)
    simulated = _among_trials(t[: -len(x)].unflatten(0, (-1, size)), trust)
    seen = _among_trials(t[None, -len(x) :], trust)
    if len(x) >= MANY_TRIALS and not alike:  # Each outcome then has a tail of its own.
        seen, simulated = seen.mT, simulated.mT
    chances, odds = error_chances(_surprises(seen, simulated))
    # Within one simulation, surprises may come in bursts.
    by_chance = error_chances(_surprises(simulated, simulated))[1].quantile(0.99)
    chances = chances.view(len(x), -1).masked_fill(observed.isnan(), 0.0)
    if len(x) > 1 and not alike:  # A trial is recorded as a whole.
        chances = chances.amax(1, keepdim=True).expand_as(chances)
    flat = torch.zeros_like(x).index_copy_(1, columns.flatten().to(x.device), chances.to(x))
    return Suspects(flat, max(0.0, float(odds) / max(math.log(MAX_ODDS), float(by_chance))))


def without_suspects(x: Tensor, mask: Tensor, data: TrainingData) -> Tensor:
    """Flat rows with NaN for these values, and for any summaries of them."""
    size, end = math.prod(data.shape), x.shape[1] - data.num_conditions
    if data.num_given != 0:
        mask = mask.clone()
        mask[:, size:end] = mask.any(1, keepdim=True) & (data.num_given is None)
        return x.masked_fill(mask, math.nan)
    # An item cannot be missing where their number is data, so its neighbours stand in for it.
    x, steps = x.clone(), torch.arange(data.shape[0], device=x.device)
    items, wrong = (each[:, :size].unflatten(1, data.shape) for each in (x, mask))
    for row, step, channel in wrong.nonzero().tolist():
        sound = steps[~wrong[row, :, channel] & (steps < x[row, size])]
        near = items[row, sound[(sound - step).abs().argsort(stable=True)[:2]], channel]
        if len(near):
            items[row, step, channel] = near[0] if (near == near.round()).all() else near.mean()
    return x


def place_in(data: TrainingData, column: int) -> str:
    """Where a flat column is in one simulation."""
    row, *rest = np.unravel_index(column, data.shape or (1,))
    return f"{row} (column {rest[0]})" if rest and data.shape[1] > 1 else str(row)


def outliers_verdict(suspects: Suspects, name: Callable[[int, int], str]) -> Verdict:
    """`name` tells a trial's flat column to the user."""
    chances = suspects.chances
    places = (suspects.mask | (chances == chances.max())).nonzero()
    places = places[chances[*places.T].argsort(descending=True, stable=True)]
    named = list(dict.fromkeys(name(*place) for place in places.tolist() if suspects.level > 1))
    more = f", and {len(named) - MAX_NAMED} more" * (len(named) > MAX_NAMED)
    text = (
        "The observation has outliers: values that the model hardly ever gives beside the others, "
        f"the least likely first in row(s) {', '.join(named[:MAX_NAMED])}{more}. If they are "
        "errors, correct them or pass robust=True. If they are real outliers or lapses, let the "
        "simulator make some too."
    )
    return Verdict("outliers", suspects.level, Finding(text, "model"))
