"""The experts' log likelihood and its gradient, compiled. This is where a fit spends its time.

Rows go in blocks that fit the cache, and within a block expert by expert, so that every loop runs
along a contiguous run of rows. The symbols are those of `model.py`, which is the plain version.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from sbi_semple.kernels import (
    MIN_LOG_WEIGHT,
    Floats,
    Integers,
    clip,
    compiled,
    f32,
    fast_exp,
    fast_log,
    fast_log1p,
    inlined,
    softmax_terms,
)

# Log scales are linear in θ, so they are bounded to keep extrapolation from making a spike.
MAX_LOG_SCALE = 6.0
# Runs are padded to a multiple of what one pass of a vectorised loop takes.
LANES = 32
DENSE_ROWS = 512


class Terms(NamedTuple):
    """What the likelihood needs of each expert, or its gradient by the same quantities.

    Attributes:
        gates: The coefficients of the products `aᵢaⱼ`.
        maps: `A`, then any of `S`, `V` and `C`, stacked.
        tails: One over the degrees of freedom; zero for Gaussian noise.
    """

    gates: Floats
    maps: Floats
    whitener: Floats
    tails: Floats
    constant: Floats


class Form(NamedTuple):
    """The first rows of `S`, `V` and `C` in the maps, or zero if absent; and `C`'s places."""

    outer: int
    inner: int
    coupling: int
    pairs: Integers


@inlined
def _matrix(buffer: Floats, start: int, rows: int, size: int) -> Floats:
    return buffer[start * rows : (start + size) * rows].reshape(rows, size)


@compiled
def _rescale(values: Floats, scales: Floats, scores: Floats) -> None:
    """Divide by the scales and count their Jacobian. `scales` trades its logs for the factors."""
    for row in range(len(values)):
        value, scale = values[row], scales[row]
        for n in range(len(scores)):
            exponent = -clip(scale[n], -MAX_LOG_SCALE, MAX_LOG_SCALE)
            scale[n] = fast_exp(exponent)
            value[n] *= scale[n]
            scores[n] += exponent


@compiled
def _forward(
    terms: Terms, form: Form, k: int, a: Floats, y: Floats, work: Floats, scores: Floats
) -> None:
    """Expert `k`'s log densities. `work` keeps the maps' values, `z`, `‖z‖²` and its log's term."""
    dim, size, count = len(y), len(scores), terms.maps.shape[1]
    residual, z, squares, decay = work[:dim], work[count : count + dim], work[-2], work[-1]
    np.dot(terms.maps[k], a, work[:count])
    flat, observed = residual.reshape(-1), y.reshape(-1)
    for n in range(dim * size):
        flat[n] = observed[n] - flat[n]
    constant, tails = terms.constant[k], terms.tails[k]
    for n in range(size):
        scores[n], squares[n] = constant, f32(0)
    if form.outer:
        _rescale(residual, work[form.outer : form.outer + dim], scores)
    np.dot(terms.whitener[k], residual, z)
    for p in range(form.pairs.shape[1]):
        target, source, link = (
            z[form.pairs[0, p]],
            residual[form.pairs[1, p]],
            work[form.coupling + p],
        )
        for n in range(size):
            target[n] += link[n] * source[n]
    if form.inner:
        _rescale(z, work[form.inner : form.inner + dim], scores)
    for row in range(dim):
        value = z[row]
        for n in range(size):
            squares[n] += value[n] * value[n]
    if tails > 0:
        power = f32(0.5) / tails + f32(dim / 2)
        for n in range(size):
            decay[n] = fast_log1p(tails * squares[n])
            scores[n] -= power * decay[n]
    else:
        for n in range(size):
            scores[n] -= f32(0.5) * squares[n]


@compiled
def _unscale(pull: Floats, scaled: Floats, factors: Floats, weights: Floats) -> None:
    """Carry `pull` back through `_rescale`. `factors` becomes the gradient by their logs."""
    low, high = f32(1.0001 * math.exp(-MAX_LOG_SCALE)), f32(0.9999 * math.exp(MAX_LOG_SCALE))
    for row in range(len(pull)):
        back, value, factor = pull[row], scaled[row], factors[row]
        for n in range(len(weights)):
            free = (factor[n] > low) & (factor[n] < high)
            by_log = back[n] * value[n] - weights[n]
            back[n] *= factor[n]
            factor[n] = by_log if free else f32(0)


@compiled
def _backward(
    terms: Terms,
    form: Form,
    k: int,
    a: Floats,
    work: Floats,
    weights: Floats,
    spare: Floats,
    out: Terms,
) -> None:
    """Add the gradient of `weights · scores`. Here a pull is minus a gradient."""
    dim, size, count, tails = (
        terms.whitener.shape[1],
        len(weights),
        terms.maps.shape[1],
        terms.tails[k],
    )
    residual, z, squares, decay = work[:dim], work[count : count + dim], work[-2], work[-1]
    pull, back = _matrix(spare, 0, dim, size), _matrix(spare, size, dim, size)
    total, by_tails = f32(0), f32(0)
    for n in range(size):
        stretch = tails * squares[n]
        squares[n] = weights[n] * (f32(1) + f32(dim) * tails) / (f32(1) + stretch)
        by_tails += weights[n] * decay[n] - squares[n] * stretch
        total += weights[n]
    out.constant[k] += total
    if tails > 0:
        out.tails[k] += by_tails * f32(0.5) / (tails * tails)
    for row in range(dim):
        target, value = pull[row], z[row]
        for n in range(size):
            target[n] = squares[n] * value[n]
    if form.inner:
        _unscale(pull, z, work[form.inner : form.inner + dim], weights)
    _add(out.whitener[k], np.dot(pull, residual.T), f32(-1))
    np.dot(terms.whitener[k].T, pull, back)
    for p in range(form.pairs.shape[1]):
        target, source, link = (
            pull[form.pairs[0, p]],
            residual[form.pairs[1, p]],
            work[form.coupling + p],
        )
        further = back[form.pairs[1, p]]
        for n in range(size):
            further[n] += link[n] * target[n]
            link[n] = -target[n] * source[n]
    if form.outer:
        _unscale(back, residual, work[form.outer : form.outer + dim], weights)
    flat, by_mean = back.reshape(-1), residual.reshape(-1)
    for n in range(dim * size):
        by_mean[n] = flat[n]
    _add(out.maps[k], np.dot(work[:count], a.T), f32(1))


@compiled
def _add(total: Floats, part: Floats, factor: Any) -> None:
    for i in range(part.shape[0]):
        for j in range(part.shape[1]):
            total[i, j] += factor * part[i, j]


@compiled
def _gate_scores(gates: Floats, a: Floats) -> tuple[Floats, Floats]:
    """The products `aᵢaⱼ`, and the gates' scores. A lone expert needs neither."""
    size, row = a.shape[1], 0
    if len(gates) == 1:
        return np.zeros((0, size), f32), np.zeros((1, size), f32)
    products = np.empty((gates.shape[1], size), f32)
    for i in range(len(a)):
        for j in range(i, len(a)):
            first, second, product = a[i], a[j], products[row]
            for n in range(size):
                product[n] = first[n] * second[n]
            row += 1
    return products, np.dot(gates, products)


@compiled
def _columns(values: Floats, start: int, stop: int) -> Floats:
    result = np.empty((len(values), stop - start), f32)
    for row in range(len(values)):
        source, target = values[row, start:stop], result[row]
        for n in range(stop - start):
            target[n] = source[n]
    return result


@compiled
def dense_log_prob(
    terms: Terms, form: Form, a: Floats, y: Floats, margin: float, out: Floats, active: Any
) -> None:
    """Write `log q(y | θ)` and, unless `active` is empty, which experts are within `margin`."""
    count, rows = len(terms.maps), terms.maps.shape[1] + len(y) + 2
    for start in range(0, len(out), DENSE_ROWS):
        stop = min(start + DENSE_ROWS, len(out))
        size, some_a, some_y = stop - start, _columns(a, start, stop), _columns(y, start, stop)
        work, own, spare = (
            np.empty((rows, size), f32),
            np.empty(size, f32),
            np.empty((count, size), f32),
        )
        scores = _gate_scores(terms.gates, some_a)[1]
        log_normaliser = softmax_terms(scores, spare)[1]
        for k in range(count):
            _forward(terms, form, k, some_a, some_y, work, own)
            score = scores[k]
            for n in range(size):
                score[n] += own[n] - log_normaliser[n]
        log_prob = softmax_terms(scores, spare)[1]
        for n in range(size):
            out[start + n] = log_prob[n]
        for k in range(len(active)):
            term, mask, least = spare[k], active[k, start:stop], f32(math.exp(-margin))
            for n in range(size):
                mask[n] = not term[n] < least


class Block(NamedTuple):
    """Rows, and for each expert a padded run of those that it matters to.

    Attributes:
        a: The rows' inputs.
        starts: Where each expert's run starts, and where the last ends.
        counts: How many of a run's places hold a row.
        rows: The row at each place.
        run_a: Each run's inputs as a matrix, one after the other; `run_y` likewise.
    """

    a: Floats
    starts: Integers
    counts: Integers
    rows: Any
    run_a: Floats
    run_y: Floats


@compiled
def pack_runs(values: Floats, starts: Integers, rows: Any) -> Floats:
    """Columns of `values` as the runs of a `Block`."""
    runs = np.empty(len(values) * len(rows), f32)
    for k in range(len(starts) - 1):
        run, index = (
            _matrix(runs, starts[k], len(values), starts[k + 1] - starts[k]),
            rows[starts[k] :],
        )
        for i in range(run.shape[0]):
            for n in range(run.shape[1]):
                run[i, n] = values[i, index[n]]
    return runs


@compiled
def sparse_value_and_gradient(
    terms: Terms, form: Form, block: Block, buffer: Floats, out: Terms
) -> float:
    """The log likelihood of a block under each row's active experts. Adds the gradient to `out`."""
    (inputs, size), dim, starts = block.a.shape, terms.whitener.shape[1], block.starts
    height, count = terms.maps.shape[1] + dim + 2, len(terms.maps)
    products, gate_scores = _gate_scores(terms.gates, block.a)
    shares = np.empty_like(gate_scores)
    normaliser, log_normaliser = softmax_terms(gate_scores, shares)
    scores, peak, total = np.empty(starts[-1], f32), np.full(size, -3e38, f32), np.zeros(size, f32)
    for k in range(count):
        if block.counts[k]:
            start, length = starts[k], starts[k + 1] - starts[k]
            own, rows, gate = scores[start : start + length], block.rows[start:], gate_scores[k]
            a, y = (
                _matrix(block.run_a, start, inputs, length),
                _matrix(block.run_y, start, dim, length),
            )
            _forward(terms, form, k, a, y, _matrix(buffer, start, height, length), own)
            for n in range(block.counts[k]):
                own[n] += gate[rows[n]]
                peak[rows[n]] = max(peak[rows[n]], own[n])
    for n in range(len(scores)):
        scores[n] -= peak[block.rows[n]]
    for n in range(len(scores)):
        scores[n] = fast_exp(clip(scores[n], MIN_LOG_WEIGHT, 0))
    for k in range(count):
        own, rows = scores[starts[k] : starts[k + 1]], block.rows[starts[k] :]
        for n in range(block.counts[k]):
            total[rows[n]] += own[n]
        for n in range(block.counts[k], len(own)):
            own[n] = 0
    value = 0.0
    for n in range(size):
        value += peak[n] - log_normaliser[n] + fast_log(total[n])
        total[n], normaliser[n] = f32(1) / total[n], f32(-1) / normaliser[n]
    spare = buffer[starts[-1] * height :]
    for k in range(count):
        start, length, share = starts[k], starts[k + 1] - starts[k], shares[k]
        for n in range(size):
            share[n] *= normaliser[n]
        if block.counts[k]:
            own, rows = scores[start : start + length], block.rows[start:]
            for n in range(block.counts[k]):
                own[n] *= total[rows[n]]
                share[rows[n]] += own[n]
            a, work = (
                _matrix(block.run_a, start, inputs, length),
                _matrix(buffer, start, height, length),
            )
            _backward(terms, form, k, a, work, own, spare, out)
    if count > 1:
        _add(out.gates, np.dot(shares, products.T), f32(1))
    return value
