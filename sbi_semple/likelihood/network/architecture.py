"""Laying out a network's rows and matrices, for an encoding and a size."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from sbi_semple.kernels import Floats, as_array, chance, f32
from sbi_semple.kernels.lanes import LANES
from sbi_semple.likelihood.network.encoding import Encoding
from sbi_semple.likelihood.network.passes import NUM_TARGETS, TILE, Plan, Work

# The SD of a hidden unit's input at the start, and the share of that which `θ` has.
START_SD, START_THETA_SHARE = 0.6, 0.2
# The gates' first inputs, which give memories from 15 steps down to one.
START_GATES = (-1.3, 1.0)


class Size(NamedTuple):
    """The numbers of state units, of each channel's hidden units, and of its Gaussians."""

    state: int
    hidden: int
    gaussians: int


def _tiled(count: int) -> int:
    return count + -count % TILE


def _aligned(*shape: int) -> Floats:
    """Zeros in which each set of `LANES` fills one cache line."""
    flat = np.zeros(math.prod(shape) + LANES, f32)
    start = -flat.ctypes.data // flat.itemsize % LANES
    return flat[start : start + len(flat) - LANES].reshape(shape)


class Architecture:
    """The `plan` of a network for `dim` parameters, and the `shapes` of its matrices."""

    def __init__(self, encoding: Encoding, dim: int, size: Size) -> None:
        self._encoding, self._size, count = encoding, size, encoding.num_modelled
        starts = [0, *itertools.accumulate(each for _, each in encoding.features)]
        values = [range(k, k + own) for k, (own, _) in zip(starts, encoding.features, strict=False)]
        neighbours, profile = as_array(encoding.neighbours), as_array(encoding.profile)
        copies, row = list[tuple[int, int, int]](), size.state + 1 + dim + profile.shape[1]

        def read(columns: Any, neighbour: int = 0) -> int:
            nonlocal row
            for column in columns:
                copies.append((row, column, neighbour))
                row += 1
            return row

        for k in range(1, neighbours.shape[1]):
            read(range(starts[-1]) if k == 1 else itertools.chain(*values[:count]), k)
        read(itertools.chain(*values[count:], range(starts[-1], starts[-1] + encoding.num_known)))
        updated = _tiled(row)
        row = updated + size.state
        ends = [row, *map(read, values[: count - 1])]
        read(range(encoding.width - NUM_TARGETS * count, encoding.width))

        densities = [
            (0, size.gaussians)
            if own is None
            else (len(own.atoms), size.gaussians * own.continuous)
            for own in encoding.levels[:count]
        ]
        # Each layer's first input, its number of inputs, its first output and its number of them.
        spans, targets = [(0, updated, row, 2 * size.state)], row - NUM_TARGETS * count
        for (atoms, gaussians), end in zip(densities, ends, strict=True):
            outputs, first = _tiled(atoms + 3 * gaussians), sum(spans[-1][2:])
            hidden = first + 2 * size.hidden + outputs
            spans += [
                (size.state, end - size.state, first, hidden - first),
                (hidden, size.hidden, hidden + size.hidden, outputs),
            ]
        self.shapes = [
            (span[3], span[1] + (1 + dim) * (k % 2 == 1 or k == 0)) for k, span in enumerate(spans)
        ]
        places = [0, *itertools.accumulate(map(math.prod, self.shapes))]
        layers = np.array([(at, *span) for at, span in zip(places, spans, strict=False)])
        self.plan = Plan(
            layers=layers.astype(np.int64),
            densities=np.array(densities, np.int64),
            copies=np.array(copies, np.int64),
            neighbours=neighbours,
            profile=profile,
            dim=dim,
            state=size.state,
            updated=updated,
            targets=targets,
        )
        self.num_weights = places[-1]

    def matrices(self, weights: Floats) -> list[Floats]:
        """Views of flat weights: for a layer with gains, `S` beside `W`."""
        pairs = zip(self.plan.layers[:, 0], self.shapes, strict=True)
        return [weights[at : at + math.prod(shape)].reshape(shape) for at, shape in pairs]

    def gained(self, weights: Floats) -> list[tuple[Floats, Floats]]:
        """Of the cell and of each head, views of `S` and of the columns of `W` for `(1, θ)`."""
        count, (cell, *rest) = 1 + self.plan.dim, self.matrices(weights)
        starts = [(cell, count + self.plan.state), *((head, count) for head in rest[::2])]
        return [(matrix[:, :count], matrix[:, at : at + count]) for matrix, at in starts]

    def start(self) -> Floats:
        """Random weights under which each value follows its forecast, whatever `θ` is."""
        weights, (state, hidden, _) = as_array(chance.randn(self.num_weights)), self._size
        cell, *rest = self.matrices(weights)
        for matrix, inputs in zip((cell, *rest), self.plan.layers[:, 2], strict=True):
            matrix *= START_SD / math.sqrt(inputs)
        for gains, shifts in self.gained(weights):
            gains[:, 0], gains[:, 1:] = 1, 0
            shifts[:, 1:] *= START_THETA_SHARE
        self.gained(weights)[0][1][:state, 0] = np.linspace(*START_GATES, state)
        channels = zip(rest[::2], rest[1::2], self.plan.densities, strict=True)
        for head, last, (atoms, count) in channels:
            direct = head[2 * hidden :, 1 + self.plan.dim :]
            direct[:], last[:] = 0, 0.1 * last
            means, log_scales = direct[atoms + count : atoms + 3 * count, 0].reshape(2, count)
            means[:], log_scales[:] = np.linspace(-0.7, 0.7, count), -0.3
        return weights

    def work(self, slots: int, lanes: tuple[int, ...] = (LANES,)) -> Work:
        """Arrays for passes that keep so many steps."""
        rows, steps = int(self.plan.layers[-1, 3:].sum()), self._encoding.num_steps
        return Work(
            _aligned(rows, slots + 1, *lanes),
            _aligned(rows, slots + 1, *lanes),
            _aligned(rows, 1, *lanes),
            _aligned(1 + self.plan.dim, 1, *lanes),
            _aligned(steps + 1, self._encoding.width, *lanes),
            _aligned(steps, 1, *lanes),
            np.full(math.prod(lanes), -1, np.int64),
        )
