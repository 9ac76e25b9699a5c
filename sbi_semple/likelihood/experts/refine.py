"""From an EM fit of `q(θ, y)` to experts tuned for `q(y | θ)`, which is all that is used."""

import math

import numpy as np

from sbi_semple.gllim import Mixture
from sbi_semple.kernels import Floats, as_array
from sbi_semple.likelihood.experts.corrections import Corrections, Noise
from sbi_semple.likelihood.experts.model import Columns, Experts, log_prob_of
from sbi_semple.likelihood.experts.objective import Objective
from sbi_semple.likelihood.lbfgs import descend

CHECK_EVERY = 5
# Stop when a step gains less than this much total log likelihood, or this much a row.
TOTAL_TOL = 0.3
ROW_TOL = 1e-4


def refine(
    joint: Mixture,
    train: Columns,
    held_out: Columns | None,
    max_steps: int,
    noise: Noise,
) -> tuple[Experts, int]:
    """Maximise the penalised conditional likelihood.

    Args:
        joint: The EM fit, with `θ` first.
        train: The simulations to fit.
        held_out: If given, the best iterate on these is returned.
        max_steps: The most L-BFGS steps.
        noise: How far the noise may depart from the EM fit's.

    Returns:
        The experts, and the number of steps that led to them.
    """
    corrections = Corrections(joint, train, noise)
    best, best_steps = np.zeros_like(corrections.penalty), 0
    start, form = corrections.experts(best).compiled
    log_likelihood = Objective(start, form, train)

    @np.errstate(all="ignore")  # A step too far overflows, and the line search rejects it.
    def objective(vector: Floats) -> tuple[float, Floats]:
        pull, (terms, pull_back) = corrections.penalty * vector, corrections.terms(vector)
        value, gradient = log_likelihood(terms)
        return 0.5 * float(pull @ vector) - value, pull - pull_back(gradient)

    best_score, last_value = -math.inf, math.inf
    tolerance = CHECK_EVERY * max(TOTAL_TOL, ROW_TOL * len(train))
    for steps, (vector, value) in enumerate(descend(objective, best, max_steps), 1):
        if held_out is None or steps < CHECK_EVERY:
            best, best_steps = vector, steps
        if steps % CHECK_EVERY:
            continue
        if held_out is not None:
            score = float(
                log_prob_of(
                    corrections.terms(vector)[0], form, as_array(held_out.a), as_array(held_out.y)
                ).mean()
            )
            if score > best_score:
                best, best_steps, best_score = vector, steps, score
            elif steps >= best_steps + 2 * CHECK_EVERY:
                break
        if last_value - value < tolerance:
            break
        last_value = value
    return corrections.experts(best), best_steps
