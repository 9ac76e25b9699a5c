"""Laws whose natural parameters are linear in `f(θ) ⊗ g(covariates)`, fitted to convergence.

Weights come in groups, by output and by the order of both functions. The marginal likelihood sets
each group's prior variance, so what the data do not need shrinks away. Errors add up over trials,
which is why nothing here stops early.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from sbi_semple.gllim import cholesky, invert
from sbi_semple.likelihood.lbfgs import descend
from sbi_semple.summaries import gram_matrix

# From outputs `(O, n)` to each row's log probability, and its gradient by them.
Score = Callable[[Tensor], tuple[Tensor, Tensor]]

MAX_WEIGHTS = 600
ROWS_PER_WEIGHT = 6
# A group is left out if its degree in θ, its order in the covariates and its output's level add
# up to more.
MAX_COMPLEXITY = 5
STEPS_PER_CYCLE = 12
VARIANCE_STEPS = 3
# A variance may change by this factor a cycle: the first fits are too rough to rule a group out.
MAX_VARIANCE_CHANGE = 30.0
# A gain in total log likelihood that moves no weight by more than its standard error.
SETTLED_GAIN = 0.3
# The curvature only preconditions and sets variances, for which this many rows are enough.
CURVATURE_ROWS = 12_000
NUM_VARIANTS = 8


class Output(NamedTuple):
    """Some of a law's outputs: how many, their level of detail, and their constants' prior SD."""

    count: int
    level: int
    sd: float


def _pattern(
    outputs: Sequence[Output], degrees: Tensor, orders: Tensor, budget: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Each weight's `(output, f, g)` and group, and each group's first prior SD."""
    starts = [0, *itertools.accumulate(output.count for output in outputs)]
    options = itertools.product(
        range(len(outputs)), degrees.unique().tolist(), orders.unique().tolist()
    )
    costs = {(k, d, o): (d + o + outputs[k].level) * (d + o > 0) for k, d, o in options}
    places, sds = list[Tensor](), []
    for (k, degree, order), cost in sorted(costs.items(), key=lambda item: item[1]):
        rows = torch.arange(starts[k], starts[k + 1], device=degrees.device)
        place = torch.cartesian_prod(
            rows, (degrees == degree).nonzero()[:, 0], (orders == order).nonzero()[:, 0]
        )
        affordable = cost <= 1 or sum(map(len, places)) + len(place) <= budget
        if len(place) and cost <= MAX_COMPLEXITY and affordable:
            places.append(place)
            sds.append(0.4**cost if cost else outputs[k].sd)
    sizes = degrees.new_tensor([len(place) for place in places])
    return torch.cat(places), torch.repeat_interleave(sizes), torch.tensor(sds).double()


class Penalised:
    """The weights `(O, F, G)` of one law, as they are being fitted.

    Args:
        outputs: The law's outputs.
        degrees: The degree of each function of `θ`.
        orders: The order of each function of the covariates.
        start: The weights to start from.
        num_rows: How many simulations there are.
    """

    def __init__(
        self,
        outputs: Sequence[Output],
        degrees: Tensor,
        orders: Tensor,
        start: Tensor,
        num_rows: int,
    ) -> None:
        budget = min(MAX_WEIGHTS, num_rows // ROWS_PER_WEIGHT)
        self.places, self.groups, sds = _pattern(outputs, degrees, orders, budget)
        self.shape, self.vector = start.shape, start[*self.places.T].double()
        self.pairs, self.columns = self.places[:, 1:].unique(dim=0, return_inverse=True)
        sizes = self.groups.bincount()
        self.learned = self.groups.bincount(self.places[:, 1:].any(1).double()) > 0
        self.precisions = 1 / (
            sds.to(self.vector).square() + self.groups.bincount(self.vector.square()) / sizes
        )
        self.root = self.vector.new_zeros(len(self.vector), len(self.vector))

    def weights(self, vector: Tensor | None = None) -> Tensor:
        """The current weights, or those that `vector` holds."""
        values = (self.vector if vector is None else vector).float()
        return values.new_zeros(self.shape).index_put_(tuple(self.places.T), values)

    def with_variants(self) -> Tensor:
        """The weights, then draws from their Laplace approximation."""
        noise = torch.randn(NUM_VARIANTS, len(self.vector)).to(self.root) @ self.root
        return torch.stack([self.weights(), *map(self.weights, self.vector + noise)])

    def improve(self, score: Score, f: Tensor, g: Tensor, max_cycles: int) -> None:
        """Update the groups' variances and the weights in turn, on rows `(n, F)` and `(n, G)`."""
        design = f.T[self.pairs[:, 0]] * g.T[self.pairs[:, 1]]
        index = (self.places[:, 0], self.columns)

        def evaluate(vector: Tensor) -> tuple[float, Tensor, Tensor]:
            matrix = design.new_zeros(self.shape[0], len(design)).index_put_(index, vector.float())
            log_prob, by_output = score(matrix @ design)
            return float(log_prob.double().sum()), (by_output @ design.T)[index].double(), by_output

        for _ in range(max_cycles):
            _, gradient, by_output = evaluate(self.vector)
            some = slice(None, None, math.ceil(len(f) / CURVATURE_ROWS))
            rows = (
                by_output[:, some]
                .index_select(0, index[0])
                .mul_(design[:, some].index_select(0, index[1]))
            )
            curvature = gram_matrix(rows.T) * (len(f) / rows.shape[1])
            self._set_variances(curvature, gradient + curvature @ self.vector)
            if self._descend(evaluate) < SETTLED_GAIN:
                break

    def _set_variances(self, curvature: Tensor, pull: Tensor) -> None:
        """MacKay's updates on the quadratic approximation, and the factor of its covariance."""
        first = self.precisions
        for step in range(VARIANCE_STEPS + 1):
            penalties = self.precisions[self.groups]
            self.root = invert(cholesky(curvature + penalties.diag()))
            if step < VARIANCE_STEPS:
                effective = self.groups.bincount(1 - penalties * self.root.square().sum(0))
                squares = self.groups.bincount((self.root.T @ (self.root @ pull)).square())
                wanted = (effective + 1e-3) / (squares + 1e-3 / first)
                wanted = wanted.clamp(first / MAX_VARIANCE_CHANGE, first * MAX_VARIANCE_CHANGE)
                self.precisions = torch.where(self.learned, wanted, first)

    def _descend(self, evaluate: Callable[[Tensor], tuple[float, Tensor, Tensor]]) -> float:
        """L-BFGS steps in units of the weights' standard errors. Returns what they gained."""
        start, penalties = self.vector, self.precisions[self.groups]

        def objective(step: Tensor) -> tuple[float, Tensor]:
            vector = start + step @ self.root
            value, gradient, _ = evaluate(vector)
            pull = penalties * vector
            return 0.5 * float(pull @ vector) - value, self.root @ (pull - gradient)

        values = [objective(torch.zeros_like(start))[0]]
        for step, value in descend(objective, torch.zeros_like(start), STEPS_PER_CYCLE, 1.0):
            self.vector = start + step @ self.root
            values.append(value)
            if values[-2] - value < SETTLED_GAIN / 10:
                break
        return values[0] - values[-1]
