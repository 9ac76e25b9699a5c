"""A trained network as a factor of a likelihood."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbi_semple.kernels import as_array, f32, in_threads
from sbi_semple.kernels.lanes import fastest_lanes
from sbi_semple.likelihood.factors import BLOCK_PAIRS
from sbi_semple.likelihood.gamlss import Weighted
from sbi_semple.likelihood.network.architecture import Architecture, Size
from sbi_semple.likelihood.network.encoding import Encoding
from sbi_semple.likelihood.network.passes import evaluate

# The network takes standardised parameters in this unit. They explain little of any one value, so
# larger inputs would mostly carry the optimiser's noise into the likelihood's slope.
THETA_UNIT = 0.7


class _Differentiable(torch.autograd.Function):
    """Values whose gradients by their own rows of `θ` are known."""

    @staticmethod
    def forward(context: Any, _theta: Tensor, values: Tensor, gradient: Tensor) -> Tensor:
        context.save_for_backward(gradient)
        return values.clone()

    @staticmethod
    def backward(context: Any, *outer: Tensor) -> tuple[Tensor, None, None]:
        return outer[0][:, None] * context.saved_tensors[0], None, None


@dataclass(frozen=True)
class Network(Weighted):
    """`q(x | θ) = Πₜ q(xₜ | earlier values, θ)`, with one row for all values of a simulation.

    Attributes:
        dim: The number of parameters.
        size: As in `Size`.
        weights: The fit, then its variants; shape `(1 + S, ·)`.
    """

    encoding: Encoding
    dim: int
    size: tuple[int, int, int]
    weights: Tensor

    @classmethod
    def untrained(cls, encoding: Encoding, dim: int, size: Size) -> "Network":
        weights = torch.from_numpy(Architecture(encoding, dim, size).start())
        return cls(encoding, dim, (*size,), weights[None].to(encoding.forecast))

    @cached_property
    def architecture(self) -> Architecture:
        return Architecture(self.encoding, self.dim, Size(*self.size))

    @property
    def description(self) -> str:
        state, hidden, _ = self.size
        return f"a recurrent network of {state} units" if state else f"a network of {hidden} units"

    @property
    def num_parameters(self) -> int:
        return self.weights.shape[1]

    def rescaled(self, shift: Tensor, scale: Tensor) -> "Network":
        """The same likelihood of `(θ − shift) / scale`."""
        weights = as_array(self.weights[0]).copy()
        for matrix in (each for pair in self.architecture.gained(weights) for each in pair):
            matrix[:, 0] += matrix[:, 1:] @ as_array(THETA_UNIT * shift)
            matrix[:, 1:] *= as_array(scale)
        return replace(self, weights=torch.from_numpy(weights)[None].to(self.weights))

    def accept(self, table: Tensor) -> None:
        for levels in filter(None, self.encoding.levels):
            if len(levels) > 1:
                levels.check(table)

    def encode(self, table: Tensor) -> Tensor:
        return self.encoding(table)

    def _evaluate(self, theta: Tensor, rows: Tensor, pairs: Tensor, width: int) -> list[Tensor]:
        """Log probabilities `(·, width)` of pairs of a row and parameters, and any gradients."""
        with_gradient = theta.requires_grad and torch.is_grad_enabled()
        plan, steps, index = self.architecture.plan, self.encoding.num_steps, as_array(pairs)
        arrays = as_array(rows), as_array(THETA_UNIT * theta.float())
        weights, out = as_array(self.weights[0]), np.zeros((len(pairs), width))
        gradient = np.zeros((len(pairs) * with_gradient, self.dim), f32)
        lanes = fastest_lanes()
        size = math.prod(lanes) * math.ceil(4 * BLOCK_PAIRS / math.prod(lanes) / steps)

        def block(number: int, _lane: int) -> None:
            own, work = slice(number * size, (number + 1) * size), steps * with_gradient
            evaluate(
                plan,
                weights,
                self.architecture.work(work, lanes),
                *arrays,
                index[own],
                out[own],
                gradient[own],
            )

        in_threads(block, math.ceil(len(pairs) / size))
        return [torch.from_numpy(each).to(rows) for each in (out, THETA_UNIT * gradient)]

    def log_prob(self, theta: Tensor, rows: Tensor) -> Tensor:
        shape, theta, rows = (
            (*rows.shape[:2], theta.shape[1]),
            theta.flatten(0, 1),
            rows.flatten(0, 1),
        )
        own = torch.arange(len(rows), device=rows.device).view(*shape[:2], 1)
        at = torch.arange(len(theta), device=rows.device).view(shape[0], 1, -1)
        pairs = torch.stack(torch.broadcast_tensors(own, at), 3).view(-1, 2)
        values, gradient = self._evaluate(theta, rows, pairs, 1)
        values = values[:, 0] + rows[pairs[:, 0], -1]
        if len(gradient):
            values = _Differentiable.apply(theta[pairs[:, 1]], values, gradient)
        return values.view(shape)

    def terms(self, theta: Tensor, rows: Tensor) -> Tensor:
        """Each step's log density `(n, ·)`, for rows `(n, 1, ·)` at their own parameters."""
        pairs = torch.arange(len(theta), device=rows.device)[:, None].repeat(1, 2)
        return self._evaluate(theta.detach(), rows[:, 0], pairs, self.encoding.num_steps)[0]
