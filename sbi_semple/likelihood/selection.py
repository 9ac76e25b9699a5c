"""The one rule by which models are chosen, and the score that compares any two of them."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from sbi_semple.likelihood.factors import Factor, crossed_log_prob

CONTRAST_GROUP = 32
MAX_CONTRAST_ROWS = 1_500
# A lead of this many standard errors is not noise, and one of this many nats a row is no tie.
CLEAR = 2.0
MAX_TIE = 0.05
# The standard errors that the likelihood may add to a lead in contrast. So a rival with the worse
# likelihood needs one more, and one with the better may be one behind.
LIKELIHOOD_SAY = (-1.0, 3.0)


def advantage(first: Tensor, second: Tensor) -> float:
    """By how many standard errors the first row-wise scores beat the second."""
    gain = (first - second).nan_to_num(0.0, 50.0, -50.0)
    return float(gain.mean() / (gain.std() / math.sqrt(len(gain)) + 1e-9))


def winner(scores: Sequence[Tensor], margin: float = CLEAR) -> int:
    """The index of the best row-wise scores, among rivals in order of preference.

    A later one takes the lead only by `margin` standard errors, or by more than a tie.
    """
    best = 0
    for index, rival in enumerate(scores[1:], 1):
        if (rival - scores[best]).mean() > MAX_TIE or advantage(rival, scores[best]) > margin:
            best = index
    return best


def passes(rival: Tensor, leader: Tensor, same_values: bool) -> bool:
    """From `crossed` scores, whether a model is better than one that is preferred to it.

    Few simulations leave the contrast noisy. Between models of the same values, the likelihood is
    far surer, though it also rewards what cannot move a posterior. So it counts only so much.
    """
    scores = contrast(rival), contrast(leader)
    lead = advantage(*scores) + CLEAR / 2 * (float((scores[0] - scores[1]).mean()) > MAX_TIE)
    if same_values:
        own = (each.diagonal(dim1=1, dim2=2).flatten() for each in (rival, leader))
        lead += min(max(advantage(*own), LIKELIHOOD_SAY[0]), LIKELIHOOD_SAY[1])
    return lead > CLEAR


def missed(own: Tensor, rival: Tensor) -> float:
    """From `crossed` scores, the nats of contrast that a blend with a rival surely adds."""
    gains = contrast(own.lerp(rival, 0.5).nan_to_num(-1e30)) - contrast(own)
    return max(0.0, float(gains.mean() - CLEAR * gains.std() / math.sqrt(len(gains))))


def grouped(held: Tensor, items: int = 1) -> Tensor:
    """Held-out simulations in groups `(M, size)`; less of both if each has many `items`."""
    size = min(CONTRAST_GROUP // (1 + (items > 1)), len(held))
    count = min(
        len(held),
        max(
            MAX_CONTRAST_ROWS * CONTRAST_GROUP // max(items, CONTRAST_GROUP), MAX_CONTRAST_ROWS // 4
        ),
    )
    return held[: count // size * size].view(-1, size)


def crossed(factors: Sequence[Factor], theta: Tensor, table: Tensor) -> Tensor:
    """In each group `(M, size, L)`, each simulation's log likelihood at each one's parameters.

    The table may hold several items of each simulation, the first of all and then the second.
    """
    scores = theta.new_zeros(*theta.shape[:2], theta.shape[1], dtype=torch.float32)
    for factor in factors:
        rows = factor.encode(table).unflatten(0, (-1, *theta.shape[:2])).permute(1, 2, 0, 3)
        scores += crossed_log_prob(factor, theta.float(), rows)
    return scores


def contrast(scores: Tensor) -> Tensor:
    """From `crossed` scores, each simulation's log chance of picking its own parameters.

    Unlike the likelihood, this compares models of different summaries. A row's loss is bounded.
    """
    return (
        scores.log_softmax(2).diagonal(dim1=1, dim2=2).flatten().nan_to_num(-20.0).clamp_min(-20.0)
    )
