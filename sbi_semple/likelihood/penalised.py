"""Laws whose natural parameters are linear in `f(θ) ⊗ g(covariates)`, fitted to convergence.

Weights come in groups, by output and by the order of both functions. A group enters when it raises
the marginal likelihood, which also sets its prior variance (after Tipping and Faul, 2003). Errors
add up over trials, which is why nothing here stops early.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from sbi_semple.gllim import cholesky, invert
from sbi_semple.kernels import as_array, chance
from sbi_semple.likelihood.lbfgs import descend
from sbi_semple.summaries import gram_matrix

# From outputs `(O, n)` to each row's log probability, and its gradient by them.
Score = Callable[[Tensor], tuple[Tensor, Tensor]]

MAX_WEIGHTS = 700
# With fewer rows a weight, a density follows single values, and then any group seems to pay.
ROWS_PER_WEIGHT = 20
MIN_ROOM = 16
# A group is never tried if its degree in θ, its order in the covariates and its output's level add
# up to more.
MAX_COMPLEXITY = 6
# The nats of marginal likelihood that a group must gain; about one useless group in 100 does.
ENTRY_GAIN = 2.0
MAX_ENTRIES = 10
PRIOR_VARIANCES = np.logspace(-6, 0.5, 14)
# A variance may change by this factor at once, since its weights have not yet converged.
MAX_VARIANCE_CHANGE = 4.0
STEPS_PER_CURVATURE = 8
MAX_CURVATURES = 6
# A gain in total log likelihood that moves no weight by more than its standard error.
SETTLED_GAIN = 0.3
# The curvature only preconditions and sets variances, for which this many rows are enough.
CURVATURE_ROWS = 12_000
NUM_VARIANTS = 8


class Output(NamedTuple):
    """Some of a law's outputs: how many, their level of detail, and their constants' prior SD.

    With an SD of zero they keep their first values.
    """

    size: int
    level: int
    sd: float


def _pattern(
    outputs: Sequence[Output], degrees: Tensor, orders: Tensor, families: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Each weight's `(output, f, g)` and group, and each group's first prior variance."""
    starts = [0, *itertools.accumulate(output.size for output in outputs)]
    f, g, degree = _members(families), _members(orders), degrees.tolist()
    costs = {
        (k, family, order): (rank := degree[f[family][0]] + order) + outputs[k].level * (rank > 0)
        for k, family, order in itertools.product(range(len(outputs)), f, g)
    }
    places, groups, variances = list[tuple[int, int, int]](), list[int](), list[float]()
    for (k, family, order), cost in sorted(costs.items(), key=lambda item: item[1]):
        size = outputs[k].size * len(f[family]) * len(g[order])
        affordable = cost <= 1 or len(places) + size <= MAX_WEIGHTS
        if size and outputs[k].sd and cost <= MAX_COMPLEXITY and affordable:
            places += itertools.product(range(starts[k], starts[k + 1]), f[family], g[order])
            groups += [len(variances)] * size
            variances.append(0.0 if cost else outputs[k].sd ** 2)
    return degrees.new_tensor(places), degrees.new_tensor(groups), torch.tensor(variances).double()


def _members(labels: Tensor) -> dict[int, list[int]]:
    return {label: (labels == label).nonzero()[:, 0].tolist() for label in labels.unique().tolist()}


def _entry(information: Any, pull: Any) -> tuple[float, float]:
    """The most that a group can add to the marginal likelihood, and the variance that does it."""
    values, vectors = np.linalg.eigh(information)
    growth = 1 + PRIOR_VARIANCES[:, None] * values.clip(0)
    gains = 0.5 * (PRIOR_VARIANCES[:, None] * (pull @ vectors) ** 2 / growth - np.log(growth)).sum(
        1
    )
    return gains.max(), PRIOR_VARIANCES[gains.argmax()]


def _entrants(information: Any, pull: Any, groups: Any, room: int) -> dict[int, float]:
    """Groups that earn a place, in turn, with their variances; `room` weights at most."""
    members = {int(group): np.flatnonzero(groups == group) for group in np.unique(groups)}
    chosen = {}
    for _ in range(MAX_ENTRIES):
        members = {g: index for g, index in members.items() if len(index) <= room}
        offers = {g: _entry(information[np.ix_(i, i)], pull[i]) for g, i in members.items()}
        best = max(offers, key=offers.__getitem__, default=None)
        if best is None or not offers[best][0] > ENTRY_GAIN:
            break
        chosen[best], own = offers[best][1], members.pop(best)
        members = {g: index for g, index in members.items() if offers[g][0] > ENTRY_GAIN}
        room -= len(own)
        precision = information[np.ix_(own, own)] + np.eye(len(own)) / chosen[best]
        effect = np.linalg.solve(precision, information[own]).T
        information, pull = information - effect @ information[own], pull - effect @ pull[own]
    return chosen


class _Rows:
    """Simulations, with the products of functions that some weights multiply."""

    def __init__(self, score: Score, f: Tensor, g: Tensor, places: Tensor, fixed: Tensor) -> None:
        pairs, columns = places[:, 1:].unique(dim=0, return_inverse=True)
        self._design = f.index_select(0, pairs[:, 0]).mul_(g.index_select(0, pairs[:, 1]))
        self._score, self._index, self._fixed = score, (places[:, 0], columns), fixed

    def __call__(self, vector: Tensor) -> tuple[float, Tensor]:
        """The log likelihood and its gradient."""
        matrix = self._design.new_zeros(len(self._fixed), len(self._design))
        matrix.index_put_(self._index, vector.float())
        log_prob, self._by_output = self._score(torch.addmm(self._fixed, matrix, self._design))
        gradient = (self._design @ self._by_output.T).T[self._index]
        return float(log_prob.double().sum()), gradient.double()

    def curvature(self) -> Tensor:
        """The Fisher information at the last weights, as the outer product of the gradients."""
        step = math.ceil(self._design.shape[1] / CURVATURE_ROWS)
        by_output, design = (
            part[:, ::step].contiguous() for part in (self._by_output, self._design)
        )
        rows = by_output.index_select(0, self._index[0]).mul_(
            design.index_select(0, self._index[1])
        )
        return gram_matrix(rows.T) * (self._design.shape[1] / rows.shape[1])


class Penalised:
    """The weights `(O, F, G)` of one law, as they are being fitted.

    Args:
        outputs: The law's outputs.
        degrees: The degree of each function of `θ`.
        orders: The order of each function of the covariates.
        start: The weights to start from, which are zero beyond the first order.
        families: Labels that split the functions of one degree into several groups.
    """

    def __init__(
        self,
        outputs: Sequence[Output],
        degrees: Tensor,
        orders: Tensor,
        start: Tensor,
        families: Tensor | None = None,
    ) -> None:
        families = degrees if families is None else families
        self.places, self.groups, variances = _pattern(outputs, degrees, orders, families)
        self.vector = start[*self.places.T].double()
        self.fixed = start.index_put(tuple(self.places.T), start.new_zeros(()))
        self.learned = self.groups.bincount(self.places[:, 1:].any(1).double()) > 0
        squares = self.groups.bincount(self.vector.square()) / self.groups.bincount()
        self.variances, self._root = variances.to(squares) + 3 * squares, torch.empty(0)

    @property
    def _active(self) -> Tensor:
        return self.variances[self.groups] > 0

    def weights(self, vector: Tensor | None = None) -> Tensor:
        """The current weights, or those that `vector` holds."""
        values = (self.vector if vector is None else vector).float()
        return self.fixed.index_put(tuple(self.places.T), values)

    def with_variants(self) -> Tensor:
        """The weights, then draws from their Laplace approximation."""
        vectors = self.vector.repeat(1 + NUM_VARIANTS, 1)
        vectors[1:, self._active] += (
            chance.randn(NUM_VARIANTS, len(self._root)).to(self._root) @ self._root
        )
        return torch.stack(list(map(self.weights, vectors)))

    def improve(self, score: Score, f: Tensor, g: Tensor, max_growths: int) -> None:
        """Converge on rows `(n, F)` and `(n, G)`, and again each time that groups enter."""
        rows = partial(_Rows, score, f.T.contiguous(), g.T.contiguous(), fixed=self.fixed[:, :1, 0])
        self._converge(rows(self.places[self._active]))
        for _ in range(max_growths):
            if not self._grow(rows(self.places), len(f) // ROWS_PER_WEIGHT):
                break
            self._converge(rows(self.places[self._active]))

    def _grow(self, rows: _Rows, most: int) -> bool:
        """Let groups enter, up to `most` weights in all, by the quadratic approximation."""
        active, gradient, curvature = self._active, rows(self.vector)[1], rows.curvature()
        penalties, across = 1 / self.variances[self.groups[active]], curvature[active][:, ~active]
        tril = cholesky(curvature[active][:, active] + penalties.diag())
        effect = torch.cholesky_solve(across, tril).T
        information = curvature[~active][:, ~active] - effect @ across
        pull = gradient[~active] - effect @ (gradient[active] - penalties * self.vector[active])
        offers = (as_array(information), as_array(pull), as_array(self.groups[~active]))
        entrants = _entrants(
            *offers, max(MIN_ROOM, most) - int(self.learned[self.groups[active]].sum())
        )
        for group, variance in entrants.items():
            self.variances[group] = variance
        return bool(entrants)

    def _converge(self, rows: _Rows) -> None:
        active = self._active
        groups, vector, gain = self.groups[active], self.vector[active], math.inf
        for _ in range(MAX_CURVATURES):
            rows(vector)
            curvature, penalties = rows.curvature(), 1 / self.variances[groups]
            self._root = invert(cholesky(curvature + penalties.diag()))
            if gain < math.inf:  # MacKay's update, once the weights have moved.
                size, shares = len(self.variances), 1 - penalties * self._root.square().sum(0)
                updated = groups.bincount(vector.square(), size) / groups.bincount(
                    shares, size
                ).clamp_min(1e-9)
                updated = updated.clamp(
                    self.variances / MAX_VARIANCE_CHANGE, self.variances * MAX_VARIANCE_CHANGE
                )
                self.variances = torch.where(self.learned, updated, self.variances)
            vector, gain = _descend(rows, vector, 1 / self.variances[groups], self._root)
            if gain < SETTLED_GAIN:
                break
        self.vector[active] = vector


def _descend(rows: _Rows, start: Tensor, penalties: Tensor, root: Tensor) -> tuple[Tensor, float]:
    """L-BFGS steps in units of the weights' standard errors: where they end, and their gain."""
    values = []

    def objective(step: Tensor) -> tuple[float, Tensor]:
        vector = start + step @ root
        (value, gradient), pull = rows(vector), penalties * vector
        values.append(0.5 * float(pull @ vector) - value)
        return values[-1], root @ (pull - gradient)

    best, last = torch.zeros_like(start), math.inf
    for step, value in descend(objective, best, STEPS_PER_CURVATURE, 1.0):
        best, gained, last = step, min(last, values[0]) - value, value
        if gained < SETTLED_GAIN / 10:
            break
    return start + best @ root, values[0] - min(last, values[0])
