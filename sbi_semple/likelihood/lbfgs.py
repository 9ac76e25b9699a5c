"""L-BFGS as a generator, so that the caller decides when to stop.

`torch.optim.LBFGS` hides its iterates, and its first use imports the compiler stack, which takes
longer than a whole fit.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

# A tensor or an array.
Vector = Any

MEMORY = 12
MAX_BACKTRACKS = 8
ARMIJO = 1e-4


def descend(
    objective: Callable[[Vector], tuple[float, Vector]],
    point: Vector,
    max_steps: int,
    scale: float = 0.25,
) -> Iterator[tuple[Vector, float]]:
    """Yield successive points and values; `objective` returns a value and its gradient.

    The first step is the gradient times `scale`.
    """
    value, gradient = objective(point)
    history: list[tuple[Vector, Vector, float]] = []
    for _ in range(max_steps):
        direction, factors = -gradient, []
        for step, change, curvature in reversed(history):
            factors.append(float(step @ direction) / curvature)
            direction -= factors[-1] * change
        direction *= scale
        for (step, change, curvature), factor in zip(history, reversed(factors), strict=True):
            direction += (factor - float(change @ direction) / curvature) * step

        slope, length = float(gradient @ direction), 1.0
        for _ in range(MAX_BACKTRACKS):
            new_value, new_gradient = objective(point + length * direction)
            finite = math.isfinite(new_value + float(new_gradient.sum()))
            if finite and new_value <= value + ARMIJO * length * slope:
                break
            length *= 0.25
        else:
            return
        step, change = length * direction, new_gradient - gradient
        if (curvature := float(step @ change)) > 1e-10:
            history = [*history[1 - MEMORY :], (step, change, curvature)]
            scale = curvature / float(change @ change)
        point, value, gradient = point + step, new_value, new_gradient
        yield point, value
