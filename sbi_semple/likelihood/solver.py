"""The one solver: any family whose outputs are linear in `f(θ) ⊗ g(context)`, to convergence.

Weights come in groups, by output and by the groups of both bases. A group enters when it raises
the marginal likelihood, which also sets its prior variance (after Tipping and Faul, 2003). Errors
add up over values, which is why nothing here stops early. Several columns may be fitted at once;
they share the groups and their variances, and nothing else.
"""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from sbi_semple.kernels import as_array, chance
from sbi_semple.likelihood.bases import Terms
from sbi_semple.likelihood.families import Likelihood
from sbi_semple.likelihood.lbfgs import descend
from sbi_semple.likelihood.table import MAX_WEIGHTS
from sbi_semple.summaries import covariance_root, evidence_update, gram_matrix

# With fewer rows a weight, a density follows single values, and then any group seems to pay.
ROWS_PER_WEIGHT = 20
# A group is never tried if its orders in both bases and its output's level add up to more.
MAX_COMPLEXITY = 6
# The nats of marginal likelihood that a group must gain. A few useless groups in 100 do, and cost
# less than small true terms that are left out, whose errors add up over the values.
ENTRY_GAIN = 1.0
# And this many for each weight. The gradients' outer product understates the curvature of functions
# that few rows show, so large groups would otherwise enter by chance, and slow every later step.
WEIGHT_COST = 0.3
PRIOR_VARIANCES = np.logspace(-6, 0.5, 14)
# All groups are screened as if their weights were uncorrelated. The best ones, up to this many
# weights, then get the exact test, whose cost grows with the square.
SHORTLIST = 400
# Steps between updates of the curvature, and the most such updates.
MAX_STEPS = 8
# A gain in a column's log likelihood that moves no weight by more than its standard error.
SETTLED_GAIN = 0.3
# The curvature only preconditions and sets variances, for which this many rows are enough.
CURVATURE_ROWS = 12_000
NUM_VARIANTS = 8

# A set of outputs, and a group of each basis.
Key = tuple[int, int, int]


class Rows(NamedTuple):
    """Values `(D, n)` with the functions `(F, n)` and `(G, n)`.

    Attributes:
        present: If `g` holds only some functions, their sorted indices.
    """

    y: Tensor
    f: Tensor
    g: Tensor
    present: Tensor | None = None


class _Objective:
    """The log likelihood of some rows, in the weights at `places` `(P, 3)`."""

    def __init__(self, family: Likelihood, rows: Rows, places: Tensor, fixed: Tensor) -> None:
        size = int(places[:, 2].max()) + 1
        pairs, columns = (places[:, 1] * size + places[:, 2]).unique(return_inverse=True)
        g = pairs % size if rows.present is None else torch.searchsorted(rows.present, pairs % size)
        self._design = rows.f.index_select(0, pairs // size).mul_(rows.g.index_select(0, g))
        self._family, self._y, self._index = family, rows.y, (places[:, 0], columns)
        self._modes, self._fixed = family.modes.to(rows.f), fixed

    def __call__(self, vector: Tensor) -> tuple[float, Tensor]:
        """The value and gradient at weights `(D, P)`."""
        matrix = self._design.new_zeros(*self._fixed.shape, len(self._design))
        matrix[:, :, 0] = self._fixed  # The first pair is that of the constants.
        matrix[:, *self._index] = vector.float()
        natural = ((matrix := self._modes @ matrix).flatten(0, 1) @ self._design).unflatten(
            0, matrix.shape[:2]
        )
        self._natural = natural
        log_prob, self._by_natural = self._family.score(natural, self._y)
        by_matrix = (self._design @ self._by_natural.flatten(0, 1).T).T.unflatten(
            0, matrix.shape[:2]
        )
        gradient = (self._modes.mT @ by_matrix)[:, *self._index]
        return float(log_prob.sum(dtype=torch.float64)), gradient.double()

    def by_output(self) -> Tensor:
        """Each row's gradient at the last weights, shape `(D, O, n)`."""
        return (self._modes.mT @ self._by_natural).nan_to_num(0.0, 0.0, 0.0).clamp_(-1e8, 1e8)

    def roots(self, step: int = 1) -> Tensor:
        """Likewise, the roots of the curvature of every `step`th row."""
        roots = self._family.roots(self._natural[..., ::step], self._by_natural[..., ::step])
        return (self._modes.mT @ roots).nan_to_num(0.0, 0.0, 0.0).clamp_(-1e8, 1e8)

    def curvature(self) -> Tensor:
        """The Fisher information `(D, P, P)` there."""
        count, size = self._design.shape[1], len(self._index[0])
        step = math.ceil(count / max(ROWS_PER_WEIGHT * size, CURVATURE_ROWS / len(self._y) ** 0.5))
        step = max(step, math.ceil(count / CURVATURE_ROWS))
        design = self._design[:, ::step].contiguous().index_select(0, self._index[1])
        grams = [
            gram_matrix(own.index_select(0, self._index[0]).mul_(design).T)
            for own in self.roots(step)
        ]
        return torch.stack(grams) * (count / design.shape[1])


def _weight_cost(rows: Rows) -> float:
    return WEIGHT_COST * min(1.0, CURVATURE_ROWS / rows.y.shape[-1])


def _gains(information: Any, pull: Any) -> Any:
    """What uncorrelated weights add to the marginal likelihood, at each of `PRIOR_VARIANCES`."""
    variances = PRIOR_VARIANCES.astype(pull.dtype).reshape(-1, *[1] * pull.ndim)
    growth = 1 + variances * information.clip(0)
    return 0.5 * (variances * pull**2 / growth - np.log(growth))


def _entry(information: Any, pull: Any, cost: float) -> tuple[float, float]:
    """The most that a group can add, and the variance that does it."""
    values, vectors = np.linalg.eigh(information)
    gains = _gains(values, (pull[:, None] @ vectors)[:, 0]).sum((1, 2)) - cost * pull.size
    return gains.max(), PRIOR_VARIANCES[gains.argmax()]


def _entrants(
    information: Any, pull: Any, sizes: list[int], room: int, cost: float
) -> dict[int, float]:
    """Groups of these sizes that earn a place, in turn, with their variances."""
    ends = list(itertools.accumulate(sizes))
    left, chosen = {k: slice(end - sizes[k], end) for k, end in enumerate(ends)}, {}
    for _ in sizes:
        offers = {
            k: _entry(information[:, i, i], pull[:, i], cost)
            for k, i in left.items()
            if sizes[k] <= room
        }
        left = {k: left[k] for k, (gain, _) in offers.items() if gain > ENTRY_GAIN}
        if not left:
            break
        best = max(left, key=offers.__getitem__)
        chosen[best], own, room = offers[best][1], left.pop(best), room - sizes[best]
        precision = information[:, own, own] + np.eye(sizes[best]) / chosen[best]
        effect = np.linalg.solve(precision, information[:, own]).swapaxes(1, 2)
        pull = pull - (effect @ pull[:, own, None])[..., 0]
        information = information - effect @ information[:, own]
    return chosen


class Solver:
    """The weights of one regression, as they are being fitted.

    Args:
        family: The distribution of its values.
        theta: The basis of `θ`.
        context: The basis of what else is known.
        start: Weights `(D, O, F, G)`. Their groups are in from the start, like the constants.
        most: No group enters beyond this many weights.

    Attributes:
        places: The output and the two functions of each weight that is in.
    """

    def __init__(
        self,
        family: Likelihood,
        theta: Terms,
        context: Terms,
        start: Tensor,
        most: int = MAX_WEIGHTS,
    ) -> None:
        self._most = most
        self.family, self._terms, self._shape = family, (theta, context), start.shape
        self._outputs, self._fixed = family.outputs, start[:, :, 0, 0].clone()
        sets = torch.repeat_interleave(theta.groups.new_tensor([o.size for o in self._outputs]))
        self._members = [
            {
                label: np.flatnonzero(labels == label).tolist()
                for label in np.unique(labels).tolist()
            }
            for labels in map(as_array, (sets, theta.groups, context.groups))
        ]
        self._orders = [
            dict(zip(terms.groups.tolist(), terms.orders.tolist(), strict=True))
            for terms in self._terms
        ]
        nonzero = (
            start.any(0).index_put((sets.argsort(), 0 * sets, 0 * sets), sets >= 0).nonzero().T
        )
        labels = torch.stack(
            [sets[nonzero[0]], theta.groups[nonzero[1]], context.groups[nonzero[2]]]
        )
        self._keys = sorted({(k, f, g) for k, f, g in labels.T.tolist() if self._outputs[k].sd})
        self.places, self._groups = self._expanded(self._keys)
        self._vector, self._root = start[:, *self.places.T].double(), torch.empty(0)
        squares = self._groups.bincount(self._vector.square().mean(0)) / self._groups.bincount()
        given = [self._outputs[key[0]].sd ** 2 * (not self._order(key)) for key in self._keys]
        self._variances = squares.new_tensor(given) + 3 * squares + PRIOR_VARIANCES[0]

    def _order(self, key: Key) -> int:
        return self._orders[0][key[1]] + self._orders[1][key[2]]

    def _indices(self, key: Key) -> list[list[int]]:
        """The outputs of a group, and its functions in each basis."""
        return [each[label] for each, label in zip(self._members, key, strict=True)]

    def _size(self, key: Key) -> int:
        return math.prod(map(len, self._indices(key)))

    def _expanded(self, keys: list[Key]) -> tuple[Tensor, Tensor]:
        """The places of these groups' weights, and the number of each one's group."""
        places = [place for key in keys for place in itertools.product(*self._indices(key))]
        numbers = np.repeat(np.arange(len(keys)), list(map(self._size, keys)))
        like = self._terms[0].groups
        return torch.from_numpy(np.array(places)).to(like), torch.from_numpy(numbers).to(like)

    def used(self) -> tuple[Tensor, Tensor]:
        """The sorted indices of each basis' functions that have a weight."""
        return self.places[:, 1].unique(), self.places[:, 2].unique()

    def weights(self, variants: bool = False) -> Tensor:
        """Those of the `used` functions, `(1, D, O, ·, ·)`; then draws from their Laplace fit."""
        vectors = self._vector[None]
        if variants:
            noise = chance.randn(NUM_VARIANTS, len(self._root), 1, self._root.shape[1]).to(vectors)
            vectors = torch.cat([vectors, vectors + (noise @ self._root)[:, :, 0]])
        (f, i), (g, j) = (self.places[:, k].unique(return_inverse=True) for k in (1, 2))
        weights = self._fixed.new_zeros(len(vectors), *self._shape[:2], len(f), len(g))
        weights[..., 0, 0] = self._fixed
        weights[:, :, self.places[:, 0], i, j] = vectors.float()
        return weights

    def improve(self, rows: Rows, max_growths: int) -> None:
        """Converge on these rows, and again each time that groups enter."""
        objective = self._converge(rows)
        # Beside constants alone, curves seem to pay that straight lines would make needless.
        if max_growths and not self.places[:, 1:].any() and self._grow(rows, self._lines()):
            objective = self._converge(rows)
        for _ in range(max_growths):
            if len(self.places) > 0.9 * self._most:
                break
            objective(self._vector)
            if not self._grow(rows, self._shortlist(rows, objective)):
                break
            objective = self._converge(rows)

    def _lines(self) -> list[Key]:
        """The main outputs' groups that are linear in one basis, as many as a shortlist holds."""
        main = [k for k in self._members[0] if self._outputs[k].sd and not self._outputs[k].level]
        keys = [key for key in itertools.product(main, *self._members[1:]) if self._order(key) == 1]
        ends = itertools.accumulate(map(self._size, keys))
        return [key for key, end in zip(keys, ends, strict=True) if end <= SHORTLIST]

    def _shortlist(self, rows: Rows, objective: _Objective) -> list[Key]:
        """The groups outside that the screen favours, and among equals the simplest."""
        (theta, context), ranked = self._terms, list[tuple[float, Key]]()
        by_output, roots = objective.by_output(), objective.roots()
        for k, order in itertools.product(self._members[0], context.orders.unique().tolist()):
            most = MAX_COMPLEXITY - self._outputs[k].level - order
            if most < 0 or not self._outputs[k].sd:
                continue
            f, g = (
                mask.nonzero()[:, 0] for mask in (theta.orders <= most, context.orders == order)
            )
            own, root = (each[:, self._members[0][k]].flatten(0, 1) for each in (by_output, roots))
            bases = rows.f.index_select(0, f), rows.g.index_select(0, g)
            pull = _triple(own, *bases)
            information = _triple(root.square(), *(basis.square_() for basis in bases))
            gains = _gains(as_array(information), as_array(pull)) - _weight_cost(rows) / 2
            (fs, i), (gs, j) = (
                np.unique(as_array(t.groups[m]), return_inverse=True)
                for t, m in ((theta, f), (context, g))
            )
            sums = np.eye(len(fs))[i].T @ gains.sum(1) @ np.eye(len(gs))[j]
            for (a, b), gain in np.ndenumerate(sums.max(0)):
                key = (k, int(fs[a]), int(gs[b]))
                if key not in self._keys:
                    # A simple group may be hidden by its correlation with those that are in.
                    ranked.append(
                        (max(gain, ENTRY_GAIN / 2) - 1e-3 * (self._order(key) - most), key)
                    )
        keys, room = list[Key](), SHORTLIST / len(by_output) ** (1 / 3)
        for gain, key in sorted(ranked, reverse=True):
            if (size := self._size(key)) * (
                1 if gain > 0.75 * ENTRY_GAIN else 3
            ) <= room or not keys:
                keys, room = [*keys, key], room - size * (1 if gain > 0.75 * ENTRY_GAIN else 3)
        return [key for key in keys if self._size(key) <= SHORTLIST]

    def _grow(self, rows: Rows, keys: list[Key]) -> bool:
        """Let those of these groups enter that pay, by the quadratic approximation."""
        if not keys:
            return False
        count, offered = len(self.places), self._expanded(keys)[0]
        objective = _Objective(self.family, rows, torch.cat([self.places, offered]), self._fixed)
        gradient = objective(torch.nn.functional.pad(self._vector, (0, len(offered))))[1]
        curvature, penalties = objective.curvature(), 1 / self._variances[self._groups]
        root = covariance_root(curvature[:, :count, :count], penalties)
        overlap = root @ curvature[:, :count, count:]
        slack = root @ (gradient[:, :count] - penalties * self._vector)[..., None]
        information = curvature[:, count:, count:] - overlap.mT @ overlap
        pull = (gradient[:, count:] - (overlap.mT @ slack)[..., 0]).nan_to_num(0.0, 0.0, 0.0)
        most = min(self._most, max(ROWS_PER_WEIGHT, rows.y.shape[-1] // ROWS_PER_WEIGHT))
        room = most - int(self.places[:, 1:].any(1).sum())
        entrants = _entrants(
            as_array(information),
            as_array(pull),
            list(map(self._size, keys)),
            room,
            _weight_cost(rows),
        )
        self._keys += [keys[k] for k in entrants]
        self.places, self._groups = self._expanded(self._keys)
        self._variances = torch.cat([self._variances, pull.new_tensor(list(entrants.values()))])
        self._vector = torch.nn.functional.pad(self._vector, (0, len(self.places) - count))
        return bool(entrants)

    def _converge(self, rows: Rows) -> _Objective:
        objective = _Objective(self.family, rows, self.places, self._fixed)
        learned = self._groups.bincount(self.places[:, 1:].any(1).double()) > 0
        for step in range(MAX_STEPS):
            first, penalties = objective(self._vector), 1 / self._variances
            self._root = covariance_root(objective.curvature(), penalties[self._groups])
            if step:  # The weights have not converged, so a variance may change only fourfold.
                squares = self._vector.square().mean(0)
                new = evidence_update(self._root, squares, penalties, self._groups)[0]
                penalties = torch.where(learned, new.clamp(penalties / 4, 4 * penalties), penalties)
                self._variances = 1 / penalties
            if self._descend(objective, first, penalties[self._groups]) < SETTLED_GAIN * len(
                rows.y
            ):
                break
        return objective

    def _descend(
        self, objective: _Objective, first: tuple[float, Tensor], penalties: Tensor
    ) -> float:
        """L-BFGS steps in units of the weights' standard errors. Returns their gain."""
        # On vectors this short, NumPy's calls cost a fraction of torch's.
        start, root, precisions = map(as_array, (self._vector, self._root, penalties))
        values = list[float]()

        def at(step: Any) -> Any:
            return start + (step.reshape(len(start), 1, -1) @ root)[:, 0]

        def penalised(step: Any) -> tuple[float, Any]:
            pull = precisions * (vector := at(step))
            value, gradient = objective(torch.from_numpy(vector).to(penalties)) if values else first
            values.append(0.5 * float(np.vdot(pull, vector)) - value)
            return values[-1], (root @ (pull - as_array(gradient))[..., None]).ravel()

        best, last = np.zeros(start.size), math.inf
        with np.errstate(all="ignore"):  # A step that overflows is taken back.
            for step, value in descend(penalised, best, MAX_STEPS, 1.0):
                best, gained, last = step, min(last, values[0]) - value, value
                if gained < SETTLED_GAIN / 10 * len(start):
                    break
        self._vector = torch.from_numpy(at(best)).to(penalties)
        return values[0] - min(last, values[0])


def _triple(first: Tensor, f: Tensor, g: Tensor) -> Tensor:
    """The sums over rows of all products of three functions, shape `(·, F, G)`."""
    if len(f) < len(g):
        return _triple(first, g, f).mT
    size = max(1, SHORTLIST // len(g))
    parts = [(block[:, None] * g).flatten(0, 1) @ f.T for block in first.split(size)]
    return torch.cat(parts).unflatten(0, (len(first), -1)).mT
