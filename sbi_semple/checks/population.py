"""The tests for a population, where the surrogate's errors add up over individuals."""

from collections.abc import Sequence

import torch
from torch import Tensor

from sbi_semple.checks.calibration import calibration_verdicts
from sbi_semple.checks.examine import NUM_NEARBY_TRIALS, anchored
from sbi_semple.checks.information import MAX_LOST_NATS, information_verdict
from sbi_semple.checks.misfit import misfit_verdict
from sbi_semple.checks.nearby import MIN_NEARBY, Nearby
from sbi_semple.checks.precision import (
    LOCAL_COEFFICIENTS,
    precision_verdict,
    shared_variance,
    variant_changes,
)
from sbi_semple.checks.report import Report, Verdict
from sbi_semple.checks.shape import shape_verdict
from sbi_semple.inputs import Hierarchy, TrainingData
from sbi_semple.kernels import chance
from sbi_semple.likelihood import Region, subsample
from sbi_semple.methods import Individuals, fits_of, latest_rows

NUM_POPULATION_DRAWS = 256
MAX_PLACED_INDIVIDUALS = 200
# The share of individuals that may look unlike the simulations before the model is doubted.
ODD_SHARE = 0.05
# An error of one part in a thousand matters to a thousand trials, and shows in this many rows.
MAX_SHAPE_ROWS = 50_000
# What one individual loses about a shared parameter adds up, so the usual limit is halved.
MAX_NATS_EACH = MAX_LOST_NATS / 2


def _errors(individuals: Individuals, theta: Tensor, hyper: Tensor, nearby: Nearby) -> Tensor:
    """The errors of the means of `hyper`, from draws `theta` `(M, n, P)` that go with them."""
    fit, count = nearby.fit, len(individuals.x)
    common = (
        shared_variance(fit, nearby.num_inside, 1) + LOCAL_COEFFICIENTS * count / nearby.num_inside
    )
    variance = torch.full_like(hyper[0], common if fit.experts else 0.0)
    scores = (hyper - hyper.mean(0)) / hyper.std(0).clamp_min(1e-300)
    for stack in (stack for stack in individuals.stacks if stack.factor.variants()):
        changes = variant_changes(stack.factor, lambda each: stack.log_prob(theta, each).sum(0))  # noqa: B023
        products = (changes - changes.mean(1, keepdim=True))[..., None] * scores
        # The draws' own noise would pass for a shift.
        squares = products.mean(1).square() - products.var(1) / len(scores)
        variance += stack.factor.variant_weight * squares.sum(0).clamp_min(0)
    return variance.sqrt() * (hyper != hyper[0]).any(0)


def examine_population(
    individuals: Individuals,
    simulations: TrainingData,
    prior: Hierarchy,
    hyper: Tensor,
    effects: Tensor,
    names: Sequence[str],
    others: Sequence[Verdict],
) -> Report:
    """The report on draws `hyper` `(n, 2 L + S)` and `effects` `(n, M, L)`, with `others`."""
    chosen = chance.randperm(len(hyper))[:NUM_POPULATION_DRAWS]
    hyper, (mean, _, shared) = hyper[chosen], prior.split(hyper[chosen])
    theta = torch.cat(
        [effects[chosen], shared[:, None].expand(-1, effects.shape[1], -1)], 2
    ).transpose(0, 1)
    x, pooled = individuals.x, subsample(theta.flatten(0, 1), 2_000)
    concerns = individuals.surrogate.concerns(x, pooled)
    gaps, fit, index = fits_of(individuals.surrogate, x)[0]
    data = gaps.applied(simulations) if gaps else simulations
    latest = subsample(latest_rows(data).logical_and(data.valid).nonzero()[:, 0], NUM_NEARBY_TRIALS)
    nearby = Nearby.at(fit, data, latest, fit.selection.num_simulations)
    errors = dict(zip(names, _errors(individuals, theta, hyper, nearby).tolist(), strict=True))
    centres = fit.standardised(fit.z(torch.cat([mean, shared], 1))).double()
    verdicts = [
        precision_verdict(errors, len(data.x), "The surrogate's error adds up over individuals. ")
    ]
    verdicts += calibration_verdicts(nearby, centres.T.cov().view(centres.shape[1], -1), len(x))
    region = Region.fit(pooled[:, : prior.size])
    inside = data.valid & (region.depth(data.theta[:, : prior.size]) > region.rim_depth)
    many = subsample(inside.nonzero()[:, 0], MAX_SHAPE_ROWS)
    if len(many) >= MIN_NEARBY:
        verdicts.append(shape_verdict(Nearby.at(fit, data, many, len(many)), len(x)))
    if int(individuals.sizes.max()) == 1:
        rows = (gaps(x[index]) if gaps else x[index])[:MAX_PLACED_INDIVIDUALS]
        scores = anchored(nearby, rows)
        typical = fit.standardised(fit.z(theta[theta[..., 0].var(1).argsort()[len(theta) // 2]]))
        # One individual knows the shared parameters no better than the simulations are spread.
        spread = nearby.theta[chance.randint(len(nearby.theta), (len(typical),))]
        typical[:, prior.size :] = spread[:, prior.size :]
        verdicts.append(information_verdict(nearby, scores[: -len(rows)], typical, MAX_NATS_EACH))
        verdicts.append(misfit_verdict(nearby, rows, scores, ODD_SHARE))
    return Report.of(concerns, [*others, *verdicts], errors)
