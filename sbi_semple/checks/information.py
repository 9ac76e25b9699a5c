"""Whether `x` says more about `θ` than the surrogate takes from it.

Calibration cannot tell, since the prior itself is calibrated. So held-out regressions predict the
nearby simulations' `θ`: one from what the surrogate makes of their `x`, one from richer features.
"""

import math

import torch
from torch import Tensor

from sbi_semple.checks.calibration import CHANCE
from sbi_semple.checks.nearby import Nearby
from sbi_semple.checks.report import Finding, Verdict
from sbi_semple.gllim import cholesky, invert
from sbi_semple.kernels import chance
from sbi_semple.summaries import Axes, Groups, Ridge, SeriesFeatures, Warp, features_of

NUM_RICH_UNITS = 96
NUM_THETA_WAVES = 6
MAX_RICH_COLUMNS = 150
# The nats that richer features may add for any one function of θ. Losing half of the information
# makes a mean err by one SD, and shows as 0.2.
MAX_LOST_NATS = 0.1


def _targets(simulated: Tensor, draws: Tensor) -> Tensor:
    """The parameters, and waves in them that tell modes and bends; `simulated` sets the scale."""
    varies = (simulated != simulated[0]).any(0)  # The data may settle a discrete parameter.
    simulated, draws = simulated[:, varies], draws[:, varies]
    tril = cholesky(simulated.double().T.cov().view(simulated.shape[1], -1))
    theta = (torch.cat([simulated, draws]) - simulated.mean(0)) @ invert(tril).T.float()
    frequencies = (
        chance.randn(theta.shape[1], NUM_THETA_WAVES).to(theta) * 1.5 / math.sqrt(theta.shape[1])
    )
    waves = (theta @ frequencies + 2 * math.pi * chance.rand(NUM_THETA_WAVES).to(theta)).cos()
    return torch.cat([theta, waves / waves[: len(simulated)].std(0)], 1)


def _rich(nearby: Nearby, x: Tensor) -> Groups:
    groups: Groups = []
    if (width := x.shape[1]) <= MAX_RICH_COLUMNS:
        values = Warp.plain(x)(x)[0].float()
        weights = chance.randn(width, NUM_RICH_UNITS).to(values) * (
            chance.rand(width, NUM_RICH_UNITS) < 3 / width
        ).to(values)
        units = (values @ weights + chance.randn(NUM_RICH_UNITS).to(values)).tanh()
        groups += [values, values.square(), units]
    axes = Axes.of(nearby.shape, forced=False)
    if axes is not None and not nearby.fit.summaries:
        values = axes.split(x)[0]
        # Patterns learned from these rows' own parameters would give those away.
        apart = len(nearby.x) >= 2 * len(x)
        others = axes.split(nearby.x[len(x) :])[0] if apart else values
        theta = nearby.theta[len(x) :] if apart else nearby.theta[: len(x)].roll(1, 0)
        featuriser = SeriesFeatures.fit(
            values, others, theta, 1 if nearby.fit.cost(x[:1]) > 1 else 3
        )
        features, labels = features_of(featuriser, axes, x, torch.arange(len(x), device=x.device))
        groups += features.split(labels.bincount().tolist(), 1)
    return groups


def information_verdict(
    nearby: Nearby, log_likelihoods: Tensor, draws: Tensor, limit: float = MAX_LOST_NATS
) -> Verdict:
    """From the log likelihoods `(n, m)` of the first `n` simulations at the last `m` parameters.

    `draws` are from the posterior, in the units of `nearby.theta`.
    """
    count, size = log_likelihoods.shape
    everything, drawn = _targets(nearby.theta, draws).tensor_split([len(nearby.theta)])
    targets, anchors, dim = everything[:count], everything[-size:], nearby.theta.shape[1]
    # A simulation's own parameters must not be among those that it is weighed at.
    own = torch.arange(count)[:, None] == torch.arange(len(everything) - size, len(everything))
    scores = log_likelihoods - log_likelihoods.masked_fill(own, -math.inf).amax(1, keepdim=True)
    weights, scores = scores.masked_fill(own, -math.inf).softmax(1), scores.clamp(-10 - 3 * dim, 0)
    scores = (scores - scores.mean(1, keepdim=True)).masked_fill(own, 0.0)
    used = [weights @ anchors, scores @ torch.linalg.pinv(anchors - anchors.mean(0)).T]
    parts = [*used, *_rich(nearby, nearby.x[:count])]
    ridge = Ridge(
        torch.cat(parts, 1),
        torch.repeat_interleave(own.new_tensor([p.shape[1] for p in parts], dtype=torch.long)),
    )
    targets = targets - targets.mean(0)
    without, with_rich = (
        (targets - ridge.fit(targets, allowed, steps=4)[1]).square()
        for allowed in (ridge.groups < len(used), None)
    )
    gains = without - with_rich
    sure = gains.mean(0) - CHANCE / 2 * gains.std(0) / math.sqrt(count)
    # Where the posterior is narrower than the anchors are spaced, they understate what is used.
    shares = (sure / without.mean(0)).minimum(1 - with_rich.mean(0) / drawn.var(0).clamp_min(1e-30))
    lost = -0.5 * math.log1p(-float(shares.max().clamp(0, 0.999)))
    text = (
        "The fit loses information: x says more about the parameters than it uses, so the "
        "posterior is too wide or misplaced. For a series or sample, name it by structure=; "
        "otherwise add simulations, pass a summary_fn, or leave num_components at its default."
    )
    return Verdict("lost information", lost / limit, Finding(text, "information"))
