"""Training a network by stochastic gradients, in windows of steps that pass their state on."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from sbi_semple.kernels import Floats, as_array, chance, f32
from sbi_semple.kernels.lanes import LANES
from sbi_semple.likelihood.network.model import THETA_UNIT, Network
from sbi_semple.likelihood.network.passes import advance
from sbi_semple.likelihood.network.soap import Soap
from sbi_semple.likelihood.solver import NUM_VARIANTS

# The rate rises over the first updates, and then falls to zero, which averages the noise away.
RATE, WARM_UP = 0.009, 20
# The steps of a window. Longer ones save updates, and a state needs the shortest to learn anything.
MIN_WINDOW, MAX_WINDOW, WANTED_UPDATES = 16, 96, 600
# A gradient is cut to this many times the length of the recent ones.
MAX_SURGE = 2.0
# No more encoded numbers than this are held at once.
MAX_ENCODED = 40_000_000
# The SD of a weight that the simulations say nothing about.
PRIOR_SD = 0.05


class Training:
    """A network while it learns.

    Args:
        network: Its start.
        theta: The standardised parameters of all simulations.
        read: Gives the table of some of them.
    """

    def __init__(self, network: Network, theta: Tensor, read: Callable[[Tensor], Tensor]) -> None:
        self._start, self._theta, self._read = network, theta, read
        self._weights = as_array(network.weights[0]).copy()
        self._gradient = np.zeros_like(self._weights)
        self._solvers = list(
            map(Soap, *map(network.architecture.matrices, (self._weights, self._gradient)))
        )
        self._usual_length, self._num_batches = 0.0, 1.0

    def network(self, variants: bool = False) -> Network:
        """The fit so far. Its variants come from Laplace's approximation in the solver's axes."""
        weights = np.tile(self._weights, (1 + NUM_VARIANTS * variants, 1))
        for variant in weights[1:]:
            matrices = self._start.architecture.matrices(variant)
            for matrix, solver in zip(matrices, self._solvers, strict=True):
                noise = as_array(chance.randn(*matrix.shape))
                matrix += solver.error(noise, self._num_batches, PRIOR_SD**-2)
        return replace(self._start, weights=torch.from_numpy(weights).to(self._start.weights))

    def _encode(self, rows: Tensor) -> tuple[Floats, Floats]:
        encoded = self._start.encoding(self._read(rows))
        return as_array(encoded), as_array(THETA_UNIT * self._theta[rows].float())

    def _update(self, rate: float) -> None:
        length = float(np.linalg.norm(self._gradient))
        if not 0 < length < math.inf:
            return
        usual = self._usual_length or length
        kept = min(length, MAX_SURGE * usual)
        self._usual_length = usual + (kept - usual) / WARM_UP
        self._gradient *= f32(kept / length)
        for solver in self._solvers:
            solver.step(rate)

    @np.errstate(all="ignore")  # An update that overflows is left out.
    def improve(self, rows: Tensor, passes: float) -> None:
        """Go through these simulations so many times."""
        architecture, encoding = self._start.architecture, self._start.encoding
        total = math.ceil(passes * len(rows))
        window = total * encoding.num_steps // (LANES * WANTED_UPDATES)
        window = min(MAX_WINDOW, max(window, MIN_WINDOW if encoding.ordered else MIN_WINDOW // 2))
        work, done, updates = architecture.work(window), 0, 0
        size = max(LANES, MAX_ENCODED // (encoding.width * (encoding.num_steps + 1)))
        chunks, encode = rows[:total].split(size), lru_cache(1)(self._encode)
        while done < total:
            for chunk in chunks:
                order = chance.randperm(len(chunk))[: total - done]
                pairs, cursor = as_array(order[:, None].repeat(1, 2)), np.zeros(3, np.int64)
                work.held[:], data = -1, encode(chunk)
                while cursor[0] < len(pairs):
                    share = 1 - (done + cursor[0]) / total
                    advance(
                        architecture.plan, self._weights, work, *data, pairs, cursor, self._gradient
                    )
                    updates += 1
                    self._update(RATE * min(share, updates / WARM_UP))
                done += len(pairs)
        self._num_batches = updates / max(1.0, passes)
