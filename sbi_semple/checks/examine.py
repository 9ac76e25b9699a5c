"""Running the tests on one posterior."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from sbi_semple.checks.calibration import calibration_verdicts
from sbi_semple.checks.course import rival_verdict, settling_verdict
from sbi_semple.checks.information import information_verdict
from sbi_semple.checks.misfit import misfit_verdict, trials_verdict
from sbi_semple.checks.nearby import Nearby
from sbi_semple.checks.precision import precision_verdict, variance_of_means
from sbi_semple.checks.report import Finding, Report
from sbi_semple.checks.strays import strays_verdict
from sbi_semple.inputs import TrainingData
from sbi_semple.methods import (
    MANY_TRIALS,
    Target,
    fits_of,
)
from sbi_semple.sampling import COSTLY

NUM_CHECKED_DRAWS = 500
# Simulations for the tests of one observation, and for those of many trials, which need more.
NUM_NEARBY = 700
NUM_NEARBY_TRIALS = 3_000
NUM_ANCHORS = 128
MIN_TAIL_VALUES = 1_500
# Below this share of the prior's spread a posterior is a point. Without noise, x always says more.
POINT_SPREAD = 1e-4
# Below this share its width is float32's rounding, and only the observation is left to test.
ROUNDING_SPREAD = 2e-7
NO_INFORMATION = Finding(
    "The outcomes are the same in every simulation near this posterior, so within that region it "
    "is the prior. If they should vary, check the simulator, or simulate more.",
    "information",
)


def anchored(nearby: Nearby, x: Tensor) -> Tensor:
    """Log likelihoods of nearby simulations and of the rows `x`, at the last ones' parameters."""
    # Where the values of a simulation are many, so are the terms of each evaluation.
    size = max(
        NUM_ANCHORS // (4 if nearby.fit.cost(x[:1]) > COSTLY else 1), 4 * nearby.theta.shape[1]
    )
    return nearby.crossed(nearby.theta[-size:], NUM_NEARBY, x)


def examine(
    target: Target,
    simulations: TrainingData | None,
    names: Sequence[str],
    thorough: bool = True,
    change: float | None = None,
    trials: Tensor | None = None,
) -> Report:
    """The report on a target.

    Args:
        target: The posterior.
        simulations: What its fit was made from.
        names: Those of the parameters.
        thorough: Without it, only coverage and the means' errors are tested.
        change: That of the study's last round, if the study was for this observation.
        trials: The user's number for each of the target's rows, if some were left out.
    """
    draws, x = (
        target.prior.coordinates.snapped(target.adapted.resample(NUM_CHECKED_DRAWS)),
        target.x,
    )
    parts, z = fits_of(target.surrogate, x), target.prior.coordinates
    spread = float((z(z.spread(draws)).std(0) / z(target.prior.probes).std(0)).max())
    if simulations is not None and spread < ROUNDING_SPREAD:
        draws, parts = simulations.theta[-NUM_CHECKED_DRAWS:], []
    concerns = target.surrogate.concerns(x, draws)
    if simulations is None or not parts:
        return Report.of(concerns, [], {})
    if all(fit.is_constant for _, fit, _ in parts):
        return Report.of([*concerns, NO_INFORMATION], [], {})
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
    verdicts += [] if change is None else [settling_verdict(change)]
    if thorough:
        theta, observed = fit.standardised(fit.z(draws)), gaps(x[rows]) if gaps else x[rows]
        # Between the values of a discrete parameter there is no likelihood to differentiate.
        smooth = theta if z.whole is None else theta * ~z.whole[z.free]
        verdicts += calibration_verdicts(
            nearby, smooth.double().T.cov().view(theta.shape[1], -1), len(x)
        )
        centre = theta[target.log_density(draws).argmax()]

        # A tail takes many values to know.
        wider, least = nearby, min(MIN_TAIL_VALUES // fit.cost(observed[:1]), len(data.x) // 4)
        if many and len(nearby.x) < least:
            wider = Nearby.find(fit, data, target.log_density, draws, least, least)

        def name(trial: int, column: int | None) -> str:
            if len(x) > 1 or column is None or column >= math.prod(data.shape):
                return str(int(rows[trial] if trials is None else trials[rows[trial]]))
            place = np.unravel_index(int(gaps.kept[column]) if gaps else column, simulations.shape)
            return (
                str(place[0])
                if len(place) < 2 or not place[1]
                else f"{place[0]} (column {place[1]})"
            )

        verdicts += [
            strays_verdict(wider, observed, centre, name),
            rival_verdict(fit.selection.missed),
        ]
        if len(observed) >= MANY_TRIALS:
            verdicts.append(trials_verdict(nearby, observed, centre))
        else:
            scores = anchored(nearby, observed[:1])
            # Nor is there anything to lose where the data leave one value of each parameter.
            if spread > POINT_SPREAD and (nearby.theta != nearby.theta[0]).any():
                verdicts.append(information_verdict(nearby, scores[:-1], theta))
            verdicts.append(misfit_verdict(nearby, observed[:1], scores))
    return Report.of(concerns, verdicts, errors)
