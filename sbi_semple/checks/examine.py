"""Running the tests on one posterior."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from sbi_semple.checks.calibration import calibration_verdicts
from sbi_semple.checks.course import rival_verdict, settling_verdict
from sbi_semple.checks.information import information_verdict
from sbi_semple.checks.misfit import misfit_verdict, trials_verdict
from sbi_semple.checks.nearby import MIN_NEARBY, Nearby, rows_near
from sbi_semple.checks.opinion import forest_verdict
from sbi_semple.checks.outliers import Suspects, is_long, outliers_verdict, place_in, screen
from sbi_semple.checks.precision import precision_verdict, variance_of_means
from sbi_semple.checks.report import Finding, Report, Verdict
from sbi_semple.checks.spread import MIN_PAIRS, spread_verdicts
from sbi_semple.inputs import TrainingData
from sbi_semple.likelihood import subsample
from sbi_semple.methods import (
    MANY_TRIALS,
    Target,
    fits_of,
    latest_rows,
)
from sbi_semple.sampling import COSTLY

NUM_CHECKED_DRAWS = 500
# Simulations for the tests of one observation, and for those of many trials, which need more.
NUM_NEARBY = 700
NUM_NEARBY_TRIALS = 3_000
NUM_ANCHORS = 128
# A tail takes so many values to know, even if some then lie beside the posterior.
MIN_TAIL_VALUES = 2_000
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


class Evidence(NamedTuple):
    """What a check has beside the posterior.

    Attributes:
        simulations: What the fit was made from.
        fresh: Simulations at the posterior that it has not seen.
        change: That of the study's last round, if the study was for this observation.
        trials: The user's number for each of the target's rows.
        is_field: Whether the user said that a simulation is a grid.
        robust: Whether outliers have been left out of the target's rows.
    """

    simulations: TrainingData
    fresh: TrainingData | None
    change: float | None
    trials: Tensor
    is_field: bool
    robust: bool


def suspects_near(target: Target, x: Tensor, data: TrainingData, is_field: bool) -> Suspects:
    """The errors among flat trials `x`, by the simulations under a posterior."""
    draws = target.prior.coordinates.snapped(target.adapted.resample(NUM_CHECKED_DRAWS))
    return _screened(x, data, *rows_near(data, target.log_density, draws)[:2], is_field)


def suspects_by_latest(x: Tensor, data: TrainingData, is_field: bool) -> Suspects:
    """The errors among flat trials `x`, by the latest rounds' simulations."""
    rows = (data.valid & (data.rounds >= data.rounds.max().clamp(max=1))).nonzero()[:, 0].flip(0)
    rows = rows if len(rows) >= MIN_NEARBY else data.valid.nonzero()[:, 0].flip(0)
    return _screened(x, data, rows, int((latest_rows(data) & data.valid).sum()), is_field)


def suspects_by_first(x: Tensor, data: TrainingData, is_field: bool) -> Suspects:
    """The same by the first round's, which no error has drawn toward itself."""
    rows = (data.valid & (data.rounds == 0)).nonzero()[:, 0]
    return _screened(x, data, rows, len(rows), is_field)


def _screened(x: Tensor, data: TrainingData, rows: Tensor, count: int, is_field: bool) -> Suspects:
    rows = rows[: max(count, MIN_NEARBY, MIN_TAIL_VALUES // data.x.shape[1])]
    return screen(x, data, subsample(rows, len(rows)), is_field)


def place_of(evidence: Evidence, trial: int, column: int) -> str:
    """Where a flat value of the target's rows is in the user's observation."""
    place, number = place_in(evidence.simulations, column), int(evidence.trials[trial])
    if len(evidence.trials) == 1:
        return place
    return f"{place} of trial {number}" if is_long(evidence.simulations) else str(number)


def examine(
    target: Target, evidence: Evidence | None, names: Sequence[str], thorough: bool = True
) -> Report:
    """The report on a target. Unless `thorough`, only coverage and the means' errors are tested."""
    x, z = target.x, target.prior.coordinates
    draws, parts = (
        z.snapped(target.adapted.resample(NUM_CHECKED_DRAWS)),
        fits_of(target.surrogate, x),
    )
    spread = float((z(z.spread(draws)).std(0) / z(target.prior.probes).std(0)).max())
    if evidence is not None and spread < ROUNDING_SPREAD:
        draws, parts = evidence.simulations.theta[-NUM_CHECKED_DRAWS:], []
    concerns = target.surrogate.concerns(x, draws)
    if evidence is None or not parts:
        return Report.of(concerns, [], {})
    if all(fit.is_constant for _, fit, _ in parts):
        return Report.of([*concerns, NO_INFORMATION], [], {})
    gaps, fit, own = parts[0]
    data = gaps.applied(evidence.simulations) if gaps else evidence.simulations
    rows, count, num_inside = rows_near(data, target.log_density, draws)
    variances = [
        variance_of_means(each, lacks(x[own]) if lacks else x[own], draws, num_inside)
        * (len(own) / len(x) if each.experts else 1)
        for lacks, each, own in parts
    ]
    errors = dict(zip(names, torch.stack(variances).sum(0).sqrt().tolist(), strict=True))
    course = [] if evidence.change is None else [settling_verdict(evidence.change)]
    if not thorough:
        return Report.of(concerns, [precision_verdict(errors, len(data.x)), *course], errors)

    fresh = gaps.applied(evidence.fresh) if gaps and evidence.fresh else evidence.fresh
    most = NUM_NEARBY_TRIALS if len(x) >= MANY_TRIALS else NUM_NEARBY
    near = subsample(rows[: max(count, MIN_NEARBY)], most)
    nearby = Nearby.at(fit, data, near, num_inside)
    theta, observed = fit.standardised(fit.z(draws)), gaps(x[own]) if gaps else x[own]
    # Between the values of a discrete parameter there is no likelihood to differentiate.
    smooth = theta if z.whole is None else theta * ~z.whole[z.free]
    covariance = smooth.double().T.cov().view(theta.shape[1], -1)
    of_fit = [
        *calibration_verdicts(nearby, covariance, len(x)),
        rival_verdict(fit.selection.missed),
    ]
    if fresh is not None and fresh.valid.sum() >= 2 * MIN_PAIRS:
        unseen = Nearby.at(fit, fresh, fresh.valid.nonzero()[:, 0], num_inside)
        of_fit += calibration_verdicts(unseen, covariance, len(x))
        of_fit += spread_verdicts(fresh.x, fresh.valid) if len(x) == 1 else []
        nearby = unseen.before(nearby)
    of_model = list[Verdict]()
    if not evidence.robust:
        suspects = _screened(x, evidence.simulations, rows, count, evidence.is_field)
        of_model.append(outliers_verdict(suspects, partial(place_of, evidence)))
    if len(observed) >= MANY_TRIALS:
        of_model.append(trials_verdict(nearby, observed, theta[target.log_density(draws).argmax()]))
    else:
        scores = anchored(nearby, observed[:1])
        # Nor is there anything to lose where the data leave one value of each parameter.
        if spread > POINT_SPREAD and (nearby.theta != nearby.theta[0]).any():
            of_fit.append(information_verdict(nearby, scores[:-1], theta))
        of_model.append(misfit_verdict(nearby, observed[:1], scores))
    if len(x) == 1:
        of_fit.append(forest_verdict(data, observed, draws, names))
    rare = any(verdict.level > 1 for verdict in of_model)
    verdicts = [*of_model, precision_verdict(errors, len(data.x), rare=rare), *course, *of_fit]
    return replace(Report.of(concerns, verdicts, errors), num_fresh=len(fresh.x) if fresh else 0)
