"""Whether the observation looks like the simulations at its posterior, in any respect."""

import math

import torch
from scipy.special import chdtri
from torch import Tensor
from torch.special import ndtr

from sbi_semple.checks.nearby import Nearby
from sbi_semple.checks.report import Finding, Verdict
from sbi_semple.gllim import cholesky, invert
from sbi_semple.inputs import robust_location_scale
from sbi_semple.summaries import (
    MAX_CHANNELS,
    VALUE_RANGE,
    Axes,
    Ranks,
    distinct_columns,
    log_spectrum,
    orthonormaliser,
    soft_clip,
)

# A statistic is held against the simulations' tail, extended this many times as far as from their
# median to their 90% point. Under an exponential tail, one in 1,000 of them would pass it.
TAIL_REACH = 2.9
# The spreads beyond which a feature grows only logarithmically. A single column may have any tails.
# A mean along a series has light ones, and so must keep the size that takes it beyond that reach.
COLUMN_RANGE, POOLED_RANGE = 3.0, 8.0
MAX_WHITENED_COLUMNS = 100
# The chance that trials from the model itself are taken for others.
TRIALS_FALSE_ALARM_RATE = 1e-3
NUM_TRIAL_WAVES = 5
MAX_TRIAL_COLUMNS = 12
# More columns than this tell little one by one.
MAX_FEATURE_COLUMNS = 30
MODEL_FINDING = Finding(
    "The observation differs from what the simulator gives at this posterior, so the model or the "
    "prior does not fit it. Compare them in a report, or with plots.plot_predictive; check the "
    "units, widen the prior, or try another model.",
    "model",
)


def _standard(features: Tensor, count: int, reach: float = COLUMN_RANGE) -> Tensor:
    """Features in units of their spread in the first `count` rows, which are simulations."""
    features = features.double()
    features = features[:, (features[:count] != features[0]).double().mean(0) > 0.05]
    centre, scale = robust_location_scale(features[:count])
    return soft_clip((features - centre) / scale, reach)


def _distances(values: Tensor) -> list[Tensor]:
    """How far each row is from the rest: in its worst column, and in all together."""
    count, width = values.shape
    if not width:
        return []
    if width > MAX_WHITENED_COLUMNS or count < 3 * width:
        return [values.abs().amax(1), values.square().mean(1).sqrt()]
    centred = values - values.mean(0)
    inverse = invert(cholesky(centred.T @ centred + 1e-3 * count * torch.eye(width).to(values)))
    leverage = (centred @ inverse.T).square().sum(1).clamp(max=0.999)
    return [values.abs().amax(1), (leverage / (1 - leverage)).sqrt()]


def _pooled(values: Tensor, axes: Axes) -> tuple[Tensor, Tensor]:
    """Of standardised series `(n, T · C)`: moments, with dependence and drift; and spectra."""
    series = axes.split(values)[0].mT.float()
    series = series - series.mean(2, keepdim=True)
    size = series.square().mean(2, keepdim=True).add(1e-12).sqrt()
    series = series / size
    both = torch.cat([series, series.abs() - series.abs().mean(2, keepdim=True)], 1)
    lagged = [(both[..., lag:] * both[..., :-lag]).mean(2) for lag in (1, 2, 3)]
    shape = [series.pow(3).mean(2).asinh(), series.abs().mean(2), series.mul(2).cos().mean(2)]
    cusum = series.cumsum(2).abs().amax(2) / math.sqrt(series.shape[2])
    moments = torch.cat([size[..., 0].log(), *lagged, *shape, cusum], 1)
    return moments, log_spectrum(series[:, :MAX_CHANNELS])


def plain_features(rows: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Standardised features of flat rows: the columns of a short one, and moments of a long one."""
    centre, scale = robust_location_scale(rows)
    values, parts = soft_clip((rows - centre) / scale, VALUE_RANGE), [rows[:, :0]]
    if rows.shape[1] <= MAX_FEATURE_COLUMNS:
        parts += [values, values.square()]
    if (axes := Axes.of(shape, forced=False)) is not None:
        parts += [axes.split(values)[0].mean(1), *_pooled(values, axes)]
    features = torch.cat(parts, 1)[:, : 3 * MAX_FEATURE_COLUMNS]
    return _standard(features, len(rows)) if features.shape[1] else features


def misfit_verdict(
    nearby: Nearby, x: Tensor, log_likelihoods: Tensor, odd_share: float = 0.0
) -> Verdict:
    """For rows `x`, of which `odd_share` may stand out.

    The log likelihoods are those of the first simulations, and then of the rows.
    """
    rows, count = torch.cat([nearby.x, x]), len(nearby.x)
    centre, scale = robust_location_scale(nearby.x)
    statistics = [-log_likelihoods.logsumexp(1), *_distances(_standard(rows, count))]
    if (axes := Axes.of(nearby.shape, forced=False)) is not None:
        # Judged together, the long tails of a spectrum's narrow bands would hide the moments.
        for pooled in _pooled(soft_clip((rows - centre) / scale, VALUE_RANGE), axes):
            statistics += _distances(_standard(pooled, count, POOLED_RANGE))

    def levels(statistic: Tensor) -> Tensor:
        simulated, observed = statistic.double().tensor_split([-len(x)])
        middle, high = simulated.quantile(simulated.new_tensor([0.5, 0.9]))
        limit = (high + TAIL_REACH * (high - middle)).maximum(simulated.max())
        return (observed - middle) / (limit - middle + 1e-6)

    worst = torch.stack(list(map(levels, statistics))).amax(0)
    level = worst.topk(min(len(x), 1 + math.ceil(odd_share * len(x)))).values[-1]
    return Verdict("wrong model", max(0.0, float(level)), MODEL_FINDING)


def trials_verdict(nearby: Nearby, x: Tensor, centre: Tensor) -> Verdict:
    """Compare many trials with the simulations, reweighted to the parameters `centre`."""
    at, moved = nearby.paired(torch.stack([nearby.theta, centre.expand_as(nearby.theta)], 1)).T
    weights = (moved - at).double().nan_to_num(-math.inf).clamp(max=3).softmax(0)
    rows = torch.cat([nearby.x, x])[:, distinct_columns(nearby.x)[:MAX_TRIAL_COLUMNS]]
    known = nearby.fit.num_conditions
    # Where nothing varies nearby, an observation that differs is told so elsewhere.
    if not rows.shape[1]:
        return Verdict("wrong model", 0.0, MODEL_FINDING)
    shares = ndtr(torch.stack([Ranks.fit(column[: len(weights)])(column) for column in rows.T], 1))
    waves = (
        math.pi * torch.arange(1, NUM_TRIAL_WAVES + 1).to(shares)[:, None] * shares[:, None]
    ).cos()
    i, j = torch.triu_indices(rows.shape[1], rows.shape[1], 1)
    own = waves.shape[2] - known
    # The conditions come first, and are only adjusted for: the design may differ.
    given = torch.cat([torch.ones_like(rows[:, :1]), waves[..., own:].flatten(1)], 1)
    products = (waves[:, :2, i] * waves[:, :1, j])[..., i < own].flatten(1)
    features = torch.cat([given, waves[..., :own].flatten(1), products], 1)
    mixing, kept = orthonormaliser(
        features[: len(weights)] * (len(weights) * weights).sqrt()[:, None]
    )
    tested = (features[len(weights) :] @ mixing)[:, torch.tensor(kept) >= given.shape[1]]
    variances = tested.var(0).clamp_min(1) / len(x) + weights.square().sum()
    statistic = float((tested.mean(0).square() / variances).sum())
    limit = float(chdtri(max(1, tested.shape[1]), TRIALS_FALSE_ALARM_RATE))
    return Verdict("wrong model", statistic / limit, MODEL_FINDING)
