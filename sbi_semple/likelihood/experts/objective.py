"""The experts' log likelihood of many simulations, each under the few experts that matter to it."""

import math
from collections import defaultdict
from functools import partial, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sbi_semple.kernels import Floats, as_array, in_threads
from sbi_semple.likelihood.experts.fused import (
    LANES,
    Block,
    Form,
    Terms,
    dense_log_prob,
    pack_runs,
    sparse_value_and_gradient,
)
from sbi_semple.likelihood.experts.model import Columns

# An expert this many nats behind a row's best one is left out for that row.
ACTIVE_MARGIN = 7.0
# Rows in a block: enough for long runs, few enough for the second-level cache.
BLOCK_ROWS = 2_048


def _block(a: Floats, y: Floats, active: NDArray[np.bool_]) -> Block:
    owner, row = np.nonzero(active)
    counts = np.bincount(owner, minlength=len(active))
    padding = -counts % LANES
    starts = np.append(0, (counts + padding).cumsum())
    rows = np.zeros(starts[-1], np.uint16)  # Padding repeats the first row, and gets no weight.
    rows[np.arange(len(row)) + (padding.cumsum() - padding)[owner]] = row
    a, y = a.copy(), y.copy()
    return Block(a, starts, counts, rows, pack_runs(a, starts, rows), pack_runs(y, starts, rows))


class Objective:
    """`Σ log q(y | θ)` over `data`, for experts near `start` and of the same form.

    Gates stay normalised over all experts, so the result is a lower bound on the likelihood, and
    optimising it cannot exploit the pairs left out.
    """

    def __init__(self, start: Terms, form: Form, data: Columns) -> None:
        a, y, self._form = as_array(data.a), as_array(data.y), form
        active = np.empty((len(start.maps), len(data)), np.bool_)
        dense_log_prob(start, form, a, y, ACTIVE_MARGIN, np.empty(len(data), np.float32), active)
        size = LANES * math.ceil(len(data) / math.ceil(len(data) / BLOCK_ROWS) / LANES)
        parts = [slice(first, first + size) for first in range(0, len(data), size)]
        self._blocks = [_block(a[:, part], y[:, part], active[:, part]) for part in parts]
        places = max(len(block.rows) for block in self._blocks)
        height = start.maps.shape[1] + len(y) + 2
        self._buffers = defaultdict[int, Any](
            partial(np.zeros, places * height + 2 * len(y) * (size + LANES), np.float32)
        )

    def __call__(self, terms: Terms) -> tuple[float, Terms]:
        """The value and its gradient."""

        def evaluate(index: int, lane: int) -> tuple[float, Terms]:
            block, gradient = self._blocks[index], Terms(*map(np.zeros_like, terms))
            return sparse_value_and_gradient(
                terms, self._form, block, self._buffers[lane], gradient
            ), gradient

        values, gradients = zip(*in_threads(evaluate, len(self._blocks)), strict=True)
        return sum(values), Terms(
            *(reduce(np.add, parts) for parts in zip(*gradients, strict=True))
        )
