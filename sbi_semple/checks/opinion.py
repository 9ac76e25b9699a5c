"""A second opinion of another kind: a forest from `x` to `θ`, which shares nothing with the fit.

Its posterior is that of the simulations which share the observation's leaves (Raynal et al., 2019).
It is wide, so only gross errors show, such as a posterior that has settled in the wrong place.
"""

from collections.abc import Sequence

import torch
from sklearn.ensemble import ExtraTreesRegressor
from torch import Tensor

from sbi_semple.checks.misfit import plain_features
from sbi_semple.checks.report import Finding, Verdict
from sbi_semple.checks.residuals import Patterns
from sbi_semple.inputs import TrainingData, robust_location_scale
from sbi_semple.kernels import as_array, chance
from sbi_semple.likelihood import subsample

# The simulations of a forest: at most so many, and those that hold so many values.
FOREST_ROWS, FOREST_VALUES = 600, 100_000
# These average over some fifty simulations, and so know a mean to a sixth of their SD.
NUM_TREES, LEAF_ROWS = 24, 4
# The distance between the two means, in the root of their summed variances. On the developed
# problems, no right posterior has passed it.
MAX_DISTANCE = 1.5


def forest_verdict(data: TrainingData, x: Tensor, draws: Tensor, names: Sequence[str]) -> Verdict:
    """For one flat row `x` without gaps, and posterior `draws`."""
    rows = subsample(
        data.valid.nonzero()[:, 0], min(FOREST_ROWS, FOREST_VALUES // x.shape[1] + 100)
    )
    both, theta = torch.cat([data.x[rows], x]), data.theta[rows].double()
    centre, scale = robust_location_scale(both)
    levels = ((both - centre) / scale).asinh().float()
    features = [plain_features(both, data.shape).float(), levels @ Patterns.fit(levels).loadings]
    inputs = as_array(torch.cat([*features, levels.mean(1, keepdim=True)], 1))
    # Ranks give the parameters equal weight, whatever their units and tails.
    targets = as_array(theta.argsort(dim=0, stable=True).argsort(0) * (theta != theta[0]).any(0))
    forest = ExtraTreesRegressor(
        NUM_TREES,
        min_samples_leaf=LEAF_ROWS,
        max_features=0.4,
        random_state=int(chance.randint(2**31, ())),
    )
    leaves = forest.fit(inputs[:-1], targets.squeeze()).apply(inputs)
    shared = torch.from_numpy(leaves[:-1] == leaves[-1]).to(theta)
    weights = (shared / shared.sum(0)).mean(1)
    mean = weights @ theta
    variance = weights @ (theta - mean).square() + draws.var(0)
    # A fixed parameter differs by rounding alone.
    distances = (draws.mean(0) - mean).abs() / (variance.sqrt() + 1e-6 * mean.abs() + 1e-300)
    k = int(distances.argmax())
    text = (
        f"A second method disagrees with the fit: the simulations that look most like the "
        f"observation have {names[k]} near {mean[k]:.3g}, and the posterior has it near "
        f"{draws[:, k].mean():.3g}. Use four times the simulations; with a checkpoint, a study "
        "keeps those that it has."
    )
    return Verdict("second opinion", float(distances[k]) / MAX_DISTANCE, Finding(text, "bias"))
