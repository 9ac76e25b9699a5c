"""Compiled parts of EM and of a mixture's density. Their matrices are too small for torch."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sbi_semple.kernels import Floats, Integers, compiled, double_exp, f32, softmax_terms

Doubles = NDArray[np.float64]

# A component this many nats behind the best one changes no float64 sum.
NEGLIGIBLE = 37.0
DENSITY_ROWS = 256
MAX_JITTER_STEPS = 10


@compiled
def _factorise(matrix: Doubles, tril: Doubles) -> bool:
    """Cholesky, with the smallest jitter that makes it work. False if none does."""
    size, jitter = len(matrix), 0.0
    for _ in range(MAX_JITTER_STEPS):
        positive = True
        for i in range(size):
            for j in range(i + 1):
                rest = matrix[i, j] + (jitter if i == j else 0.0)
                for k in range(j):
                    rest -= tril[i, k] * tril[j, k]
                positive &= i > j or 0 < rest < math.inf
                tril[i, j] = rest / tril[j, j] if i > j else math.sqrt(rest)
        if positive:
            return True
        largest = 1e-3
        for i in range(size):
            largest = max(largest, matrix[i, i])
        jitter = max(100 * jitter, 1e-12 * largest)
    return False


@compiled
def _shrink_noise(tril: Doubles, counts: Doubles, start: int, strength: float) -> bool:
    """Pull each noise covariance toward the pooled correlation, worth `strength` rows a column."""
    count, dim = len(tril), tril.shape[1] - start
    noise, pooled, total = np.zeros((count, dim, dim)), np.zeros((dim, dim)), 0.0
    for c in range(count):
        total += counts[c]
        for i in range(dim):
            for j in range(i, -1, -1):
                entry = 0.0
                for k in range(start, start + j + 1):
                    entry += tril[c, start + i, k] * tril[c, start + j, k]
                noise[c, i, j] = entry
                pooled[i, j] += counts[c] * entry / math.sqrt(noise[c, i, i] * noise[c, j, j])
    squares = 1e-300
    for i in range(dim):
        for j in range(i):
            squares += (pooled[i, j] / total) ** 2
    # What chance would give is taken off the pooled correlations (Schäfer and Strimmer, 2005).
    real = max(0.0, 1 - dim * (dim - 1) / 2 / total / squares)
    factor, fine = np.zeros((dim, dim)), True
    for c in range(count):
        pull = strength * dim / (strength * dim + counts[c]) if count > 1 else 1.0
        for i in range(dim):
            for j in range(i):
                target = real * pooled[i, j] / total * math.sqrt(noise[c, i, i] * noise[c, j, j])
                noise[c, i, j] += pull * (target - noise[c, i, j])
        fine &= _factorise(noise[c], factor)
        for i in range(dim):
            for j in range(i + 1):
                tril[c, start + i, start + j] = factor[i, j]
    return fine


@compiled
def full_factors(
    covariance: Doubles, counts: Doubles, dim_theta: int, strength: float, tril: Doubles
) -> bool:
    """Write the Cholesky factors of joint covariances into zeros, with their noise shrunk."""
    fine = True
    for c in range(len(tril)):
        fine &= _factorise(covariance[c], tril[c])
    return fine and (strength == 0 or _shrink_noise(tril, counts, dim_theta, strength))


@compiled
def whiteners(means: Doubles, tril: Doubles) -> Doubles:
    """The maps from `(1, z)` to each component's whitened `z`, shape `(K, D, D + 1)`."""
    count, dim = means.shape
    result = np.zeros((count, dim, dim + 1))
    for c in range(count):
        for i in range(dim):
            row = result[c, i]
            row[0], row[i + 1] = -means[c, i], 1.0
            for j in range(i):
                factor, earlier = tril[c, i, j], result[c, j]
                for k in range(j + 2):
                    row[k] -= factor * earlier[k]
            for k in range(i + 2):
                row[k] /= tril[c, i, i]
    return result


@compiled
def fill_products(a: Any, i: Integers, j: Integers, out: Any) -> None:
    """Write the products of rows `i` and `j` of `a`."""
    for row in range(len(out)):
        first, second, product = a[i[row]], a[j[row]], out[row]
        for n in range(len(product)):
            product[n] = first[n] * second[n]


@compiled
def share_singles(scores: Floats, weights: Doubles) -> float:
    """Turn scores `(K, n)` into their weighted softmax; returns their weighted `logsumexp`."""
    terms = np.empty_like(scores)
    factors, log_totals = softmax_terms(scores, terms)
    value = 0.0
    for n in range(len(weights)):
        value += weights[n] * log_totals[n]
        factors[n] = f32(weights[n]) / factors[n]
    for k in range(len(terms)):
        term, share = terms[k], scores[k]
        for n in range(len(weights)):
            share[n] = term[n] * factors[n]
    return value


@compiled
def _exponentials(scores: Doubles) -> tuple[Doubles, Doubles]:
    """Turn scores `(K, n)`, less their largest, into exponentials. Returns those and the sums."""
    size = scores.shape[1]
    peak, total = np.full(size, -1e300), np.zeros(size)
    for k in range(len(scores)):
        score = scores[k]
        for n in range(size):
            peak[n] = peak[n] if peak[n] > score[n] else score[n]
    for k in range(len(scores)):
        score = scores[k]
        for n in range(size):
            gap = score[n] - peak[n]
            score[n] = 0.0 if gap < -NEGLIGIBLE else double_exp(max(gap, -NEGLIGIBLE))
            total[n] += score[n]
    return peak, total


@compiled
def share_doubles(scores: Doubles, weights: Doubles) -> float:
    """`share_singles` in float64."""
    (peak, factors), value = _exponentials(scores), 0.0
    for n in range(len(weights)):
        value += weights[n] * (peak[n] + math.log(factors[n]))
        factors[n] = weights[n] / factors[n]
    for k in range(len(scores)):
        share = scores[k]
        for n in range(len(weights)):
            share[n] *= factors[n]
    return value


@compiled
def mixture_log_prob(constants: Doubles, maps: Doubles, z: Doubles, out: Doubles) -> None:
    """Write the log density of rows `z`, from each component's constant and whitener."""
    count, dim = maps.shape[:2]
    for start in range(0, len(z), DENSITY_ROWS):
        size = min(DENSITY_ROWS, len(z) - start)
        a, white, scores = np.ones((dim + 1, size)), np.empty((dim, size)), np.zeros((count, size))
        for n in range(size):
            for i in range(dim):
                a[i + 1, n] = z[start + n, i]
        for c in range(count):
            np.dot(maps[c], a, white)
            score = scores[c]
            for i in range(dim):
                row = white[i]
                for n in range(size):
                    score[n] += row[n] * row[n]
            for n in range(size):
                score[n] = constants[c] - 0.5 * score[n]
        peak, total = _exponentials(scores)
        for n in range(size):
            out[start + n] = peak[n] + math.log(total[n])


@compiled
def _label_nearer(columns: Floats, centre: Floats, label: int, best: Floats, labels: Any) -> None:
    distances = np.zeros(len(best), f32)
    for i in range(len(centre)):
        row, place = columns[i], centre[i]
        for n in range(len(best)):
            distances[n] += (row[n] - place) * (row[n] - place)
    for n in range(len(best)):
        labels[n] = label if distances[n] < best[n] else labels[n]
        best[n] = distances[n] if distances[n] < best[n] else best[n]


@compiled
def nearest_centres(columns: Floats, centres: Floats) -> Any:
    """The label of the centre nearest to each column."""
    labels, best = np.zeros(columns.shape[1], np.int32), np.full(columns.shape[1], np.inf, f32)
    for label in range(len(centres)):
        _label_nearer(columns, centres[label], label, best, labels)
    return labels


@compiled
def kmeans(columns: Floats, uniforms: Doubles, num_iterations: int) -> Floats:
    """Centres by k-means++, one for each of the `uniforms`, after some Lloyd steps."""
    (dim, size), count = columns.shape, len(uniforms)
    centres, labels, best = (
        np.zeros((count, dim), f32),
        np.zeros(size, np.int32),
        np.full(size, np.inf, f32),
    )
    for label in range(count):
        chosen, left = 0, uniforms[label] * best.sum() if label else 0.0
        while chosen < size - 1 and left > best[chosen]:
            chosen, left = chosen + 1, left - best[chosen]
        for i in range(dim):
            centres[label, i] = columns[i, chosen]
        _label_nearer(columns, centres[label], label, best, labels)
    for _ in range(num_iterations):
        sums, counts = np.zeros((count, dim)), np.zeros(count)
        for n in range(size):
            counts[labels[n]] += 1
            for i in range(dim):
                sums[labels[n], i] += columns[i, n]
        for label in range(count):
            for i in range(dim if counts[label] else 0):
                centres[label, i] = sums[label, i] / counts[label]
        labels = nearest_centres(columns, centres)
    return centres
