"""The network's forward and backward passes, for a simulation in each lane.

With `u` what is known at a step, `h` the state and `v` the step's earlier channels, every layer is
`z = (W · inputs) ⊙ (S · (1, θ))`, so that `θ` can scale as well as shift:

    cell:  (a, b)    from (h, 1, θ, u)        h ← h + σ(a) (tanh b − h)
    head:  (a, b, c) from (1, θ, u, h, v)     outputs = c + V (a ⊙ tanh b)

A channel's outputs are the logits of its atoms and of some Gaussians, and then the Gaussians' means
and log scales. All numbers of a step lie in the rows of one array `(rows, steps, *lanes)`.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sbi_semple.kernels import Floats, Integers, compiled, inlined
from sbi_semple.kernels.lanes import LANES, clamp, exp, if_less, lanes, load, log, store, summed

# Products are formed for this many outputs at once, so every layer has a multiple of it.
TILE = 4
# Log scales are bounded, in units of a value's usual error.
MAX_LOG_SCALE = 9.0
# A channel's value, the variance of its cell, and its label.
NUM_TARGETS = 3
HALF_LOG_TAU = 0.5 * math.log(math.tau)


class Plan(NamedTuple):
    """Where everything lies.

    Attributes:
        layers: For the cell, and then each channel's two layers: where its matrix starts among the
            weights, the first row and the number of its inputs, and those of its outputs.
        densities: Each channel's numbers of atoms and of Gaussians.
        copies: For each row that is read from the data: that row, a column of the encoded steps,
            and which of the `neighbours` gives the step.
        neighbours: For each step, itself and then those whose values it is told.
        profile: What is known at each step whatever the data. It follows `θ` in the rows.
        dim: The number of parameters.
        state: The size of the state. The rows start with the old one, a constant and `θ`.
        updated: The first row of the new state.
        targets: That of what the channels have to predict.
    """

    layers: Integers
    densities: Integers
    copies: Integers
    neighbours: Integers
    profile: Floats
    dim: int
    state: int
    updated: int
    targets: int


class Work(NamedTuple):
    """The arrays of a pass. All but the last have the shape `(·, ·, *lanes)`.

    Attributes:
        rows: Every layer's inputs and outputs, at each slot. After the backward pass, a scaled
            output's place holds the slope by its gain.
        slopes: Of the log probability, by those.
        gains: `S · (1, θ)`, beside the rows that they scale.
        theta: A constant and the parameters.
        data: The encoded steps.
        terms: Their log probabilities.
        held: Which encoded row each lane has.
    """

    rows: Floats
    slopes: Floats
    gains: Floats
    theta: Floats
    data: Floats
    terms: Floats
    held: Integers


@inlined
def _tanh(value: Any) -> Any:
    """Padé's approximation, which levels off at ±3."""
    value = clamp(value, -3, 3)
    return value * (27 + value * value) / (27 + 9 * value * value)


@inlined
def _tanh_slope(value: Any) -> Any:
    square = clamp(value * value, 0, 9)
    root = (9 - square) / (9 + 3 * square)
    return root * root


@inlined
def _add_product(
    weights: Any,
    at: Any,
    strides: Any,
    sources: Any,
    rows: Any,
    t: Any,
    inputs: Any,
    outputs: Any,
    keep: Any = False,
) -> None:
    """Some rows get a matrix times some `sources`. With `keep`, it is added to what they hold."""
    by_output, by_input = np.uint64(strides[0]), np.uint64(strides[1])
    for row in range(outputs[0], outputs[0] + outputs[1], TILE):
        a = b = c = d = lanes(rows, 0)
        if keep:
            a, b = load(rows, row, t), load(rows, row + 1, t)
            c, d = load(rows, row + 2, t), load(rows, row + 3, t)
        k = np.uint64(at + (row - outputs[0]) * strides[0])
        for source in range(inputs[0], inputs[0] + inputs[1]):
            value = load(sources, source, t)
            a, b = a + value * weights[k], b + value * weights[k + by_output]
            c += value * weights[k + by_output + by_output]
            d += value * weights[k + by_output + by_output + by_output]
            k += by_input
        store(rows, row, t, a), store(rows, row + 1, t, b)
        store(rows, row + 2, t, c), store(rows, row + 3, t, d)


@inlined
def _layer(plan: Any, k: Any) -> Any:
    """Its start among the weights, the columns that hold `S`, its inputs and its outputs."""
    at, scales = plan.layers, (1 + plan.dim) * (k % 2 == 1 or k == 0)
    return at[k, 0], scales, (at[k, 1], at[k, 2]), (at[k, 3], at[k, 4])


@inlined
def _forward(plan: Any, weights: Any, k: Any, rows: Any, t: Any, keep: Any) -> Any:
    at, scales, inputs, outputs = _layer(plan, k)
    strides = (scales + inputs[1], 1)
    _add_product(weights, at + scales, strides, rows, rows, t, inputs, outputs, keep)
    return outputs


@inlined
def _backward(plan: Any, weights: Any, k: Any, slopes: Any, t: Any, wanted: Any, keep: Any) -> None:
    """From the slopes by a layer's outputs to those by the `wanted` inputs."""
    at, scales, inputs, outputs = _layer(plan, k)
    at += scales + wanted[0] - inputs[0]
    _add_product(weights, at, (1, scales + inputs[1]), slopes, slopes, t, outputs, wanted, keep)


@inlined
def _scaled(rows: Any, gains: Any, row: Any, t: Any) -> Any:
    return load(rows, row, t) * load(gains, row, 0)


@inlined
def _pass_back(rows: Any, slopes: Any, gains: Any, row: Any, t: Any, slope: Any) -> None:
    """Share the slope by a scaled output between the output and its gain."""
    store(slopes, row, t, slope * load(gains, row, 0))
    store(rows, row, t, slope * load(rows, row, t))


@inlined
def _density(plan: Any, c: Any, rows: Any, slopes: Any, t: Any, with_slopes: Any) -> Any:
    """A channel's log probability. A label below zero marks a value that is absent.

    A count fills a cell with some variance, over which each Gaussian's log density is averaged.
    """
    first, atoms, count = plan.layers[2 * c + 2, 3], plan.densities[c, 0], plan.densities[c, 1]
    at = plan.targets + NUM_TARGETS * c
    y, cell, label = load(rows, at, t), load(rows, at + 1, t), load(rows, at + 2, t)
    means, top, best = first + atoms + count, lanes(rows, -1e30), lanes(rows, -1e30)
    for k in range(atoms + count):
        logit = load(rows, first + k, t)
        gap, term = label - min(k, atoms), logit
        if k >= atoms:
            log_scale = clamp(load(rows, first + k + 2 * count, t), -MAX_LOG_SCALE, MAX_LOG_SCALE)
            precision = exp(0 - log_scale)
            z = (y - load(rows, first + k + count, t)) * precision
            square = z * z + cell * precision * precision
            term = logit - log_scale - 0.5 * square - HALF_LOG_TAU
            store(slopes, first + k + count, t, z * precision)
            store(slopes, first + k + 2 * count, t, square - 1)
        term = if_less(gap * gap, 0.5, term, -1e30)
        store(slopes, first + k, t, term)
        top, best = if_less(top, logit, logit, top), if_less(best, term, term, best)
    total = own = lanes(rows, 0)
    for row in range(first, means):
        prior, posterior = exp(load(rows, row, t) - top), exp(load(slopes, row, t) - best)
        store(rows, row, t, prior), store(slopes, row, t, posterior)
        total, own = total + prior, own + posterior
    present = if_less(label, 0, 0, 1)
    if with_slopes:
        by_own, by_total = present / own, present / total
        for row in range(first, means):
            share = if_less(load(slopes, row, t), 1e-10, 0, load(slopes, row, t) * by_own)
            chance = if_less(load(rows, row, t), 1e-10, 0, load(rows, row, t) * by_total)
            store(slopes, row, t, share - chance)
            if row >= first + atoms:
                store(slopes, row + count, t, share * load(slopes, row + count, t))
                store(slopes, row + 2 * count, t, share * load(slopes, row + 2 * count, t))
    return if_less(label, 0, 0, best - top + log(own / total))


@inlined
def _head(plan: Any, weights: Any, c: Any, work: Any, t: Any, with_slopes: Any, wanted: Any) -> Any:
    """A channel's log probability, and perhaps its slopes back to the `wanted` rows."""
    rows, slopes, gains = work
    first = _forward(plan, weights, 2 * c + 1, rows, t, False)[0]
    _, _, (hidden, size), (out, count) = _layer(plan, 2 * c + 2)
    for j in range(size):
        gate = _tanh(_scaled(rows, gains, first + size + j, t))
        store(rows, hidden + j, t, _scaled(rows, gains, first + j, t) * gate)
    for j in range(count):
        store(rows, out + j, t, _scaled(rows, gains, first + 2 * size + j, t))
    _forward(plan, weights, 2 * c + 2, rows, t, True)
    log_prob = _density(plan, c, rows, slopes, t, with_slopes)
    if with_slopes:
        _backward(plan, weights, 2 * c + 2, slopes, t, (hidden, size), False)
        for j in range(size):
            a, b = _scaled(rows, gains, first + j, t), _scaled(rows, gains, first + size + j, t)
            slope = load(slopes, hidden + j, t)
            _pass_back(rows, slopes, gains, first + j, t, slope * _tanh(b))
            _pass_back(rows, slopes, gains, first + size + j, t, slope * a * _tanh_slope(b))
        for j in range(count):
            _pass_back(rows, slopes, gains, first + 2 * size + j, t, load(slopes, out + j, t))
        _backward(plan, weights, 2 * c + 1, slopes, t, wanted, c > 0)
    return log_prob


@inlined
def _set_gains(plan: Any, weights: Any, theta: Any, gains: Any) -> None:
    for k in range(len(plan.layers)):
        at, scales, inputs, outputs = _layer(plan, k)
        if scales:
            _add_product(
                weights, at, (scales + inputs[1], 1), theta, gains, 0, (0, scales), outputs
            )


@inlined
def _run(plan: Any, weights: Any, work: Any, start: int, stop: int, slot: int, depth: int) -> None:
    """Take these steps, from the state at a `slot` of the rows, and note their log probabilities.

    At `depth` 0 that is all. At 1 each step gets a slot of its own, with the slopes by every
    layer's outputs. At 2 the slopes by the inputs follow.
    """
    rows, slopes, gains, size = work.rows, work.slopes, work.gains, plan.state
    cell, known, deepest = plan.layers[0, 3], size + 1 + plan.dim, size + plan.updated
    wanted = (size, deepest - size) if depth > 1 else (plan.updated, size)
    _set_gains(plan, weights, work.theta, gains)
    for step in range(start, stop):
        t = slot + (step - start) * (depth > 0)
        for i in range(1 + plan.dim):
            store(rows, size + i, t, load(work.theta, i, 0))
        for i in range(plan.profile.shape[1]):
            store(rows, known + i, t, plan.profile[step, i])
        for i in range(len(plan.copies)):
            source = plan.neighbours[step, plan.copies[i, 2]]
            store(rows, plan.copies[i, 0], t, load(work.data, source, plan.copies[i, 1]))
        _forward(plan, weights, 0, rows, t, False)
        for j in range(size):
            old, rate = load(rows, j, t), 0.5 + 0.5 * _tanh(_scaled(rows, gains, cell + j, t))
            new = old + rate * (_tanh(_scaled(rows, gains, cell + size + j, t)) - old)
            store(rows, plan.updated + j, t, new), store(rows, j, t + (depth > 0), new)
        total = lanes(rows, 0)
        for c in range(len(plan.densities)):
            total += _head(plan, weights, c, (rows, slopes, gains), t, depth > 0, wanted)
        store(work.terms, step, 0, total)
    if depth == 0:
        return
    for j in range(size):
        store(slopes, j, slot + stop - start, 0)
    for t in range(slot + stop - start - 1, slot - 1, -1):
        for j in range(size):
            slope = load(slopes, plan.updated + j, t) + load(slopes, j, t + 1)
            a, b = _scaled(rows, gains, cell + j, t), _scaled(rows, gains, cell + size + j, t)
            rate, gap = 0.5 + 0.5 * _tanh(a), _tanh(b) - load(rows, j, t)
            _pass_back(rows, slopes, gains, cell + j, t, 0.5 * slope * gap * _tanh_slope(a))
            _pass_back(rows, slopes, gains, cell + size + j, t, slope * rate * _tanh_slope(b))
            store(slopes, j, t, slope * (1 - rate))
        _backward(plan, weights, 0, slopes, t, (0, plan.updated if depth > 1 else size), True)


@inlined
def _outer(left: Any, right: Any, slots: Any, outputs: Any, inputs: Any, out: Any, at: Any) -> None:
    """Sums over slots and lanes of the products of two sets of rows, into a matrix in `out`.

    `at` is where it starts, and the length of its rows.
    """
    for j in range(0, outputs[1], 2):
        for first in range(0, inputs[1], 2):
            i, row = max(0, min(first, inputs[1] - 2)), outputs[0] + j
            a = b = c = d = lanes(left, 0)
            for t in range(slots):
                u, v = load(right, inputs[0] + i, t), load(right, inputs[0] + i + 1, t)
                upper, lower = load(left, row, t), load(left, row + 1, t)
                a, b, c, d = a + upper * u, b + upper * v, c + lower * u, d + lower * v
            k = at[0] + j * at[1] + i
            out[k], out[k + 1] = summed(a), summed(b)
            out[k + at[1]], out[k + at[1] + 1] = summed(c), summed(d)


@inlined
def _enter(plan: Any, work: Any, encoded: Any, theta: Any, pairs: Any, first: Any, t: Any) -> Any:
    """Start on the `pairs` of a row and parameters from the `first`. Returns their longest run."""
    width, longest = len(work.held), 0
    data, thetas = work.data.reshape(-1, width), work.theta.reshape(-1, width)
    for lane in range(width):
        row, at = pairs[min(first + lane, len(pairs) - 1)]
        if work.held[lane] != row:
            work.held[lane], values = row, encoded[row]
            for i in range(len(data)):
                data[i, lane] = values[i]
        for i in range(plan.dim):
            thetas[1 + i, lane] = theta[at, i]
        longest = max(longest, int(encoded[row, -2]))
    store(work.theta, 0, 0, 1)
    for j in range(plan.state):
        store(work.rows, j, t, 0)
    return longest


@compiled
def evaluate(
    plan: Plan,
    weights: Floats,
    work: Work,
    encoded: Floats,
    theta: Floats,
    pairs: Integers,
    out: NDArray[np.float64],
    gradient: Floats,
) -> None:
    """Add the log probability of each pair to `out`: in one column, or in one for each step.

    If `gradient` has rows, those by `θ` are added to them.
    """
    width = len(work.held)
    terms = work.terms.reshape(-1, width)
    for first in range(0, len(pairs), width):
        length = _enter(plan, work, encoded, theta, pairs, first, 0)
        _run(plan, weights, work, np.int64(0), length, np.int64(0), 2 * (len(gradient) > 0))
        count = min(width, len(pairs) - first)
        for step in range(length):
            for lane in range(count):
                out[first + lane, min(step, out.shape[1] - 1)] += terms[step, lane]
        for i in range(plan.dim if len(gradient) else 0):
            total = lanes(work.rows, 0)
            for t in range(length):
                total += load(work.slopes, plan.state + 1 + i, t)
                for k in range(len(plan.layers)):
                    at, scales, inputs, outputs = _layer(plan, k)
                    for j in range(outputs[1] if scales else 0):
                        weight = weights[at + j * (scales + inputs[1]) + 1 + i]
                        total += load(work.rows, outputs[0] + j, t) * weight
            store(work.terms, 0, 0, total)
            for lane in range(count):
                gradient[first + lane, i] += terms[0, lane]


@compiled
def advance(
    plan: Plan,
    weights: Floats,
    work: Work,
    encoded: Floats,
    theta: Floats,
    pairs: Integers,
    cursor: Integers,
    gradient: Floats,
) -> None:
    """Fill the slots with further steps of the `pairs`, and write their `gradient` by the weights.

    The `cursor` holds the first pair that is under way, its next step and its length.
    """
    slot, last = np.int64(0), work.rows.shape[1] - 1
    for j in range(plan.state):
        store(work.rows, j, 0, load(work.rows, j, last))
    while slot < last and cursor[0] < len(pairs):
        if cursor[1] == 0:
            cursor[2] = _enter(plan, work, encoded, theta, pairs, cursor[0], slot)
        count = min(cursor[2] - cursor[1], last - slot)
        _run(plan, weights, work, cursor[1], cursor[1] + count, slot, np.int64(1))
        slot, cursor[1] = slot + count, cursor[1] + count
        if cursor[1] == cursor[2]:
            cursor[0], cursor[1] = cursor[0] + LANES, 0
    for k in range(len(plan.layers)):
        at, scales, inputs, outputs = _layer(plan, k)
        width = scales + inputs[1]
        _outer(work.rows, work.rows, slot, outputs, (plan.state, scales), gradient, (at, width))
        _outer(work.slopes, work.rows, slot, outputs, inputs, gradient, (at + scales, width))
