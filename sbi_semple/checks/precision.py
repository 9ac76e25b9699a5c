"""How far the posterior means would move with another set of simulations."""

from collections.abc import Callable

import torch
from torch import Tensor

from sbi_semple.checks.report import Finding, Verdict
from sbi_semple.likelihood import Factor, summed_log_prob
from sbi_semple.methods import AutomaticSurrogate

# A mean is in doubt when its error exceeds this many posterior SDs.
MAX_MEAN_ERROR = 0.32
# The error at which the remedy aims.
WANTED_MEAN_ERROR = 0.15
# The coefficients that a mixture's mean at one place rests on, beside its slopes.
LOCAL_COEFFICIENTS = 4.0
# Near the posterior, the proposal halves the summaries' signal and so doubles their noise.
SUMMARY_NOISE_FACTOR = 2.0


def shifts(changes: Tensor, draws: Tensor) -> Tensor:
    """How the means of `draws` move, in their SDs, under changes `(S, n)` of the log likelihood."""
    scores = (draws - draws.mean(0)) / draws.std(0).clamp_min(1e-300)
    return changes.nan_to_num(0.0, 0.0, 0.0).double().softmax(1) @ scores


def variant_changes(factor: Factor, log_prob: Callable[[Factor], Tensor]) -> Tensor:
    """Changes `(S, n)` of a factor's log likelihood whose effects add up to the fit's variance."""
    values = torch.stack([log_prob(variant) for variant in factor.variants()])
    return (values - log_prob(factor)) / factor.variant_step


def shared_variance(fit: AutomaticSurrogate, num_inside: float, num_trials: int) -> float:
    """The squared error that averaged experts have in common, since they share their simulations.

    It is that of a regression on the simulations that one expert sees, and adds up over trials.
    """
    total = SUMMARY_NOISE_FACTOR * sum(summary.noise for summary in fit.summaries)
    for experts in fit.experts:
        dim, pieces = experts.members[0].mean.shape[1], experts.members[0].pieces
        rows = max(num_inside, fit.selection.num_simulations / pieces)
        # Slopes are the less certain, the more of the simulations crowd into the posterior.
        slopes = dim * min(1.0, num_inside / rows)
        total += (min(pieces, LOCAL_COEFFICIENTS) + slopes) * num_trials / rows
        # Each expert also learns how the values vary together, and so how to weigh them.
        total += (dim - 1) / max(
            dim, fit.selection.num_simulations / min(pieces, LOCAL_COEFFICIENTS) - dim
        )
    return total


def variance_of_means(
    fit: AutomaticSurrogate, x: Tensor, draws: Tensor, num_inside: float
) -> Tensor:
    """The squared error of each mean of `draws` given trials `x`, in its posterior variance."""
    theta = fit.standardised(fit.z(draws))
    total = torch.full_like(draws[0], shared_variance(fit, num_inside, len(x)))
    for factor in fit.factors:
        changes = variant_changes(factor, lambda each: summed_log_prob([each], x)(theta))
        total += factor.variant_weight * shifts(changes, draws).square().sum(0)
    return total * (draws != draws[0]).any(0)


def precision_verdict(
    errors: dict[str, float], num_simulations: int, cause: str = "", rare: bool = False
) -> Verdict:
    """If the observation is `rare` under the model, more simulations would seldom come near it."""
    name = max(errors, key=errors.__getitem__)
    wanted = float(
        f"{num_simulations * min(100, max(1, errors[name] / WANTED_MEAN_ERROR) ** 2):.1g}"
    )
    remedy = (
        f"Use some {wanted:,.0f} simulations; with a checkpoint, a study keeps those that it has."
    )
    if rare:
        remedy = "Few are like these data, so more will help little. Mend the model or data first."
    text = (
        f"There are too few simulations: with another set, the mean of {name} would move by about "
        f"{errors[name]:.2g} posterior SDs. {remedy}"
    )
    return Verdict(
        "too few simulations", errors[name] / MAX_MEAN_ERROR, Finding(cause + text, "simulations")
    )


def evidence_variance(fit: AutomaticSurrogate, x: Tensor, draws: Tensor) -> float:
    """How much the log evidence of trials `x` would vary with another set of simulations."""
    theta, total = fit.standardised(fit.z(draws)), 0.0
    for factor in fit.factors:
        changes = variant_changes(factor, lambda each: summed_log_prob([each], x)(theta))
        total += factor.variant_weight * float(
            changes.nan_to_num(0.0, 0.0, 0.0).mean(1).square().sum()
        )
    return total + shared_variance(fit, fit.selection.num_simulations / 2, len(x))
