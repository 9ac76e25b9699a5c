"""Running the tests on one posterior."""

from collections.abc import Sequence

import torch
from torch import Tensor

from sbi_semple.checks.calibration import calibration_verdicts
from sbi_semple.checks.information import information_verdict
from sbi_semple.checks.misfit import misfit_verdict, trials_verdict
from sbi_semple.checks.nearby import Nearby
from sbi_semple.checks.precision import precision_verdict, variance_of_means
from sbi_semple.checks.report import Report
from sbi_semple.inputs import TrainingData
from sbi_semple.methods import (
    MANY_TRIALS,
    Target,
    fits_of,
)

NUM_CHECKED_DRAWS = 500
# Simulations for the tests of one observation, and for those of many trials, which need more.
NUM_NEARBY = 700
NUM_NEARBY_TRIALS = 3_000
NUM_ANCHORS = 128
# Below this share of the prior's spread a posterior is a point. Without noise, x always says more.
POINT_SPREAD = 1e-4
# Below this share its width is float32's rounding, and only the observation is left to test.
ROUNDING_SPREAD = 2e-7


def anchored(nearby: Nearby, x: Tensor) -> Tensor:
    """Log likelihoods of nearby simulations and of the rows `x`, at the last ones' parameters."""
    size = max(NUM_ANCHORS, 4 * nearby.theta.shape[1])
    return nearby.crossed(nearby.theta[-size:], NUM_NEARBY, x)


def examine(
    target: Target, simulations: TrainingData | None, names: Sequence[str], thorough: bool = True
) -> Report:
    """The report on a target; unless `thorough`, from its coverage and its means' errors alone."""
    draws, x = target.adapted.resample(NUM_CHECKED_DRAWS), target.x
    parts, z = fits_of(target.surrogate, x), target.prior.coordinates
    spread = float((z(draws).std(0) / z(target.prior.probes).std(0)).max())
    if simulations is not None and spread < ROUNDING_SPREAD:
        draws, parts = simulations.theta[-NUM_CHECKED_DRAWS:], []
    concerns = target.surrogate.concerns(x, draws)
    if simulations is None or not parts:
        return Report.of(concerns, [], {})
    gaps, fit, rows = parts[0]
    many = len(x) >= MANY_TRIALS
    data = gaps.applied(simulations) if gaps else simulations
    nearby = Nearby.find(
        fit, data, target.log_density, draws, NUM_NEARBY_TRIALS if many else NUM_NEARBY
    )
    variances = [
        variance_of_means(each, lacks(x[own]) if lacks else x[own], draws, nearby.num_inside)
        * (len(own) / len(x) if each.experts else 1)
        for lacks, each, own in parts
    ]
    errors = dict(zip(names, torch.stack(variances).sum(0).sqrt().tolist(), strict=True))
    verdicts = [precision_verdict(errors, len(data.x))]
    if thorough:
        theta, observed = fit.standardised(fit.z(draws)), gaps(x[rows]) if gaps else x[rows]
        verdicts += calibration_verdicts(
            nearby, theta.double().T.cov().view(theta.shape[1], -1), len(x)
        )
        if len(observed) >= MANY_TRIALS:
            verdicts.append(
                trials_verdict(nearby, observed, theta[target.log_density(draws).argmax()])
            )
        else:
            scores = anchored(nearby, observed[:1])
            if spread > POINT_SPREAD:
                verdicts.append(information_verdict(nearby, scores[:-1], theta))
            verdicts.append(misfit_verdict(nearby, observed[:1], scores))
    return Report.of(concerns, verdicts, errors)
