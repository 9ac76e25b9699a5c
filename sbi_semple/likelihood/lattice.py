"""Places on a line or a grid: which are near each other, and smoothing among them."""

import itertools

import numpy as np
import torch
from torch import Tensor

# A local average spans this many places along a line, and a square of this side on a grid. Either
# knows a variance to about a factor of two.
LINE_WINDOW, GRID_WINDOW = 9, 3


def offsets(num_axes: int, count: int) -> Tensor:
    """The `count` shortest steps `(count, axes)` to places that come earlier in reading order."""
    steps = itertools.product(range(-count, count + 1), repeat=num_axes)
    earlier = [step for step in steps if step < (0,) * num_axes]
    return torch.tensor(sorted(earlier, key=lambda step: sum(s * s for s in step))[:count])


def neighbours(shape: tuple[int, ...], steps: Tensor, wraps: bool = False) -> Tensor:
    """The flat index `(P, G)` of the place at each step; `P` where no earlier place is there."""
    sizes = steps.new_tensor(shape)
    # torch's own `unravel_index` imports SymPy, which takes half a second.
    own = torch.arange(int(sizes.prod()))
    places = torch.from_numpy(np.stack(np.unravel_index(own.numpy(), shape), 1))
    there = places[:, None] + steps
    index = ((there % sizes) * (sizes.prod() // sizes.cumprod(0))).sum(2)
    inside = ((there >= 0) & (there < sizes)).all(2) | wraps
    return torch.where(inside & (index < own[:, None]), index, len(own))


def smoothed(values: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Local averages of rows `(n, D)` that hold this `(*grid, channels)`, channel by channel."""
    grid = values.view(len(values), *shape).movedim(-1, 1)
    pool = torch.nn.functional.avg_pool1d if len(shape) == 2 else torch.nn.functional.avg_pool2d
    side = LINE_WINDOW if len(shape) == 2 else GRID_WINDOW
    return pool(grid, side, 1, side // 2, count_include_pad=False).movedim(1, -1).flatten(1)
