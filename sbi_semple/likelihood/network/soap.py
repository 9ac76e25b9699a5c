"""Adam in the eigenbases of a matrix's gradients: SOAP, after Vyas et al. (2024).

A network's inputs are strongly correlated, and the rotations undo that. For matrices this small
they cost less than the gradient does.
"""

import math

import numpy as np

from sbi_semple.kernels import Floats, compiled, f32

# The decays of the gradient's running mean and mean square.
MOMENTUM, MEMORY = 0.88, 0.97
# A direction with less than this share of the mean square is not scaled up to the others' size.
FLOOR = 0.01
# The axes are renewed after half as many steps as there have been, or this many. Each renewal keeps
# this share of the older gradients.
MAX_AGE, KEPT = 60, 0.6


@compiled
def _adam(step: Floats, mean: Floats, square: Floats, rate: float) -> None:
    """Turn a flat gradient into its step."""
    floor = f32(1e-12)
    for i in range(len(step)):
        mean[i] += f32(1 - MOMENTUM) * (step[i] - mean[i])
        square[i] += f32(1 - MEMORY) * (step[i] * step[i] - square[i])
        floor += f32(FLOOR / len(step)) * square[i]
    for i in range(len(step)):
        step[i] = f32(rate) * mean[i] / np.sqrt(square[i] + floor)


class Soap:
    """Climbs by changing a matrix of `weights` in place, as its `gradient` says at each step."""

    def __init__(self, weights: Floats, gradient: Floats) -> None:
        self._weights, self._gradient, self._count, self._renewal = weights, gradient, 0, 2
        # For its rows and for its columns: the gradients' summed products, and the axes of those.
        self._sides = [(np.zeros((n, n), f32), np.eye(n, dtype=f32)) for n in weights.shape]
        self._moments = np.zeros((2, *weights.shape), f32)
        self._flat_moments = tuple(self._moments.reshape(2, -1))

    def _renew_axes(self) -> None:
        turns = []
        for products, axes in self._sides:
            new = np.linalg.eigh(products)[1]
            turns.append(new.T @ axes)
            axes[:], products[:] = new, KEPT * products
        for power, moment in enumerate(self._moments, 1):
            moment[:] = turns[0] ** power @ moment @ turns[1].T ** power

    def step(self, rate: float) -> None:
        if not self._weights.size:
            return
        self._count += 1
        if self._count == self._renewal:
            self._renewal += 1 + min(self._count // 2, MAX_AGE)
            self._renew_axes()
        rate *= math.sqrt(1 - MEMORY**self._count) / (1 - MOMENTUM**self._count)
        gradient, ((by_row, left), (by_column, right)) = self._gradient, self._sides
        if self._count % 2:  # The axes need only a sample.
            by_row += gradient.dot(gradient.T)
            by_column += gradient.T.dot(gradient)
        step = left.T.dot(gradient).dot(right)
        _adam(step.ravel(), *self._flat_moments, rate)
        self._weights += left.dot(step).dot(right.T)

    def error(self, noise: Floats, num_batches: float, precision: float) -> Floats:
        """From standard `noise`, a draw of the weights' error after so many distinct batches.

        A gradient's mean square is its batch's information. A prior adds this `precision`.
        """
        information = num_batches * self._moments[1] / (1 - MEMORY ** max(1, self._count))
        return self._sides[0][1] @ (noise / np.sqrt(information + precision)) @ self._sides[1][1].T
