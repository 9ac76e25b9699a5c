"""L-BFGS as a generator, so that the caller decides when to stop.

`torch.optim.LBFGS` hides its iterates, and its first use imports the compiler stack, which takes
longer than a whole fit.
"""

import math
from collections.abc import Callable, Iterator

from torch import Tensor

MEMORY = 12
MAX_BACKTRACKS = 8
ARMIJO = 1e-4


def descend(
    objective: Callable[[Tensor], tuple[float, Tensor]],
    point: Tensor,
    max_steps: int,
    scale: float = 0.25,
) -> Iterator[tuple[Tensor, float]]:
    """Yield successive points and values; `objective` returns a value and its gradient.

    The first step is the gradient times `scale`.
    """
    value, gradient = objective(point)
    history: list[tuple[Tensor, Tensor, float]] = []
    for _ in range(max_steps):
        direction, factors = -gradient, []
        for step, change, curvature in reversed(history):
            factors.append(float(step @ direction) / curvature)
            direction.sub_(change, alpha=factors[-1])
        direction *= scale
        for (step, change, curvature), factor in zip(history, reversed(factors), strict=True):
            direction.add_(step, alpha=factor - float(change @ direction) / curvature)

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
