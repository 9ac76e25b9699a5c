"""Likelihoods of models with hidden states: the forward algorithm, and the Kalman filter."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch import distributions as d

from scoreboard.problems.laws import Law, Laws

# Rows of θ whose transition matrices fit in a processor's cache together.
BLOCK = 250


class Dynamics(NamedTuple):
    """The laws of a hidden Markov model.

    Attributes:
        start: The first state's.
        move: The next state's, given a state. With `None` the state never changes.
        emit: That of each channel's value, given the state.
    """

    start: d.Distribution
    move: Callable[[Tensor], d.Distribution] | None
    emit: Callable[[Tensor], list[d.Distribution]]


@dataclass(frozen=True)
class HiddenChain:
    """A model whose simulator draws the hidden states, and whose likelihood sums over them.

    Attributes:
        dynamics: Takes each parameter with the shape `(n, 1, 1)`.
        states: Evenly spaced. For a continuous state they are the nodes of a quadrature.
        length: The number of steps.
        units: How many independent chains one simulation holds.
    """

    dynamics: Callable[..., Dynamics]
    states: Tensor
    length: int
    units: int = 1

    def __call__(self, theta: Tensor) -> Law:
        theta = theta.flatten(0, -2)
        return Law(
            lambda: self._sample(theta),
            lambda x: torch.cat([self._forward(block, x) for block in theta.split(BLOCK)]),
        )

    def _sample(self, theta: Tensor) -> Tensor:
        start, move, emit = self.dynamics(*theta.T[..., None, None])
        state, path = start.expand(torch.Size([len(theta), self.units, 1])).sample(), []
        for _ in range(self.length):
            path.append(torch.cat([law.sample().float() for law in emit(state)], 2))
            state = state if move is None else move(state).sample()
        return torch.stack(path, 2).squeeze((1, 3))

    def _forward(self, theta: Tensor, x: Tensor) -> Tensor:
        start, move, emit = self.dynamics(*theta.T[..., None, None])
        states, spacing = self.states[None, None], self.states[1] - self.states[0]
        channels, belief = emit(states), spacing * start.log_prob(states).exp()
        matrix = None if move is None else spacing * move(states.mT).log_prob(states).exp()
        total = torch.zeros(())
        for values in x.reshape(-1, self.length, len(channels), 1).permute(1, 2, 0, 3):
            for law, value in zip(channels, values, strict=True):
                belief = belief * law.log_prob(value).exp()
            evidence = belief.sum(2, keepdim=True)
            total, belief = total + evidence.log().double(), belief / evidence
            belief = belief if matrix is None else belief @ matrix
        return total.sum((1, 2))


def kalman(
    mean: Tensor, spread: Tensor, move: Tensor, shocks: Tensor, seen: Tensor, noise: Tensor
) -> Laws:
    """The law of each `xₜ = H sₜ + N(0, R)` given the earlier ones, if `sₜ₊₁ = F sₜ + N(0, Q)`.

    The arguments are the first state's mean, as a column, and covariance, and then `F`, `Q`, `H`
    and `R`. Each is a matrix or a batch of them. With one channel, the values are plain numbers.
    """
    while True:
        expected, total = seen @ mean, seen @ spread @ seen.mT + noise
        if total.shape[-1] == 1:
            x = (yield d.Normal(expected[..., 0, 0], total[..., 0, 0].sqrt(), False))[..., None]
            gain = spread @ seen.mT / total
        else:
            x = yield d.MultivariateNormal(expected[..., 0], total, validate_args=False)
            gain = spread @ seen.mT @ total.inverse()
        mean = move @ (mean + gain @ (x[..., None] - expected))
        spread = move @ (spread - gain @ seen @ spread) @ move.mT + shocks
