"""Normalising a table of scores, one column a row of data."""

import numpy as np

from sbi_semple.kernels.compiler import Floats, compiled
from sbi_semple.kernels.elementary import clip, f32, fast_exp, fast_log

# Smaller weights change no sum, and would lead to slow denormal numbers.
MIN_LOG_WEIGHT = -30.0


@compiled
def softmax_terms(scores: Floats, terms: Floats) -> tuple[Floats, Floats]:
    """Write the exponentials of the scores less their largest. Returns sums and `logsumexp`."""
    size = scores.shape[1]
    peak, total = np.full(size, -3e38, f32), np.zeros(size, f32)
    for k in range(len(scores)):
        score = scores[k]
        for n in range(size):
            peak[n] = peak[n] if peak[n] > score[n] else score[n]
    for k in range(len(scores)):
        score, term = scores[k], terms[k]
        for n in range(size):
            term[n] = fast_exp(clip(score[n] - peak[n], MIN_LOG_WEIGHT, 0))
            total[n] += term[n]
    for n in range(size):
        peak[n] += fast_log(total[n])
    return total, peak
