"""A chain of regressions: each column given the conditions and the columns before it."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from scipy.special import chdtri
from torch import Tensor

from sbi_semple.kernels import chance
from sbi_semple.likelihood.bases import Basis, Covariates, Polynomials, Terms, by_relevance
from sbi_semple.likelihood.families import FAMILIES, Family, Levels, Sample
from sbi_semple.likelihood.gamlss import Gamlss, with_labels
from sbi_semple.likelihood.selection import CLEAR, winner
from sbi_semple.likelihood.solver import ROWS_PER_WEIGHT, Rows, Solver
from sbi_semple.likelihood.table import Table
from sbi_semple.summaries import FALSE_ALARM_RATE, LeastSquares

# The rows and the entries of groups: to choose a family, to choose a likelihood, and to finish.
# A term that these last rows cannot show gains under a nat in any observation of 4,000 values.
TRIAL, DRAFT, FINAL = (4_000, 2), (12_000, 4), (40_000, 4)
DRAFT_ROWS = DRAFT[0]
# The search for terms costs in proportion to the known columns, of which few ever enter.
MAX_KNOWN = 24

# From a table's rows, the columns that need a regression and those that have one.
BasisMaker = Callable[[Tensor, list[int], list[int]], tuple[Basis, Terms]]


@dataclass(frozen=True)
class Bases:
    """The functions that the rival regressions of some columns share."""

    table: Table
    levels: tuple[Levels, ...]
    polynomials: Polynomials
    covariates: Basis
    terms: Terms

    def at(self, rows: Tensor, used: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Both bases at these rows, a function a row; of the covariates perhaps only some."""
        covariates = self.covariates if used is None else self.covariates.restricted(used)
        g = covariates(with_labels(self.table.values[rows], self.levels))
        return self.polynomials(self.table.theta[rows].float()).T.contiguous(), g.T.contiguous()

    @cached_property
    def first(self) -> tuple[Tensor, Tensor]:
        """Both at the rows of a trial."""
        return self.at(self.table.train[: TRIAL[0]])

    def regress(self, y: Tensor, applies: Tensor) -> tuple[Tensor, float]:
        """Weights `(F, G)` of a robust regression on the simplest terms, and its noise's scale."""
        (f, g), degrees, orders = self.first, self.polynomials.degrees[:, None], self.terms.orders
        simple = (degrees <= 1) & (orders <= 1)
        if simple.sum() > min(len(y), TRIAL[0]) / ROWS_PER_WEIGHT:
            simple = degrees + orders <= int(
                len(y) >= ROWS_PER_WEIGHT * (degrees + orders <= 1).sum() / 4
            )
        i, j = simple.nonzero().T
        design, residual = (f[i] * g[j]).T[applies], y - y.median()
        for _ in range(4):
            scale = 1.5 * residual.abs().median() + 1e-3 * residual.abs().mean() + 1e-9
            trust = 1 / (1 + (residual / (3 * scale)).square())
            fitted = LeastSquares(design, weights=trust.float())(y.clamp(-1e15, 1e15))
            residual = y - design.double() @ fitted
        return f.new_zeros(len(f), len(g)).index_put_((i, j), fitted.float()), float(scale)


class GamlssFit:
    """One regression while it is fitted.

    Attributes:
        distant: The rows beyond the table's own from which it learns.
    """

    def __init__(self, family: Family, start: Tensor, bases: Bases) -> None:
        self.family, self.bases, self.table = family, bases, bases.table
        self.solver = Solver(
            family, bases.polynomials.terms, bases.terms, start, self.table.most_weights
        )
        self.distant = self.table.train[:0]

    def improve(
        self, rows: Tensor, growths: int, known: tuple[Tensor, Tensor] | None = None
    ) -> None:
        """Fit to these rows, at which the bases may be `known`."""
        y, _, applies = self.family.encode(self.table.values[rows], spread=True)
        present = None if growths else self.solver.used()[1]
        parts = [y, *(known or self.bases.at(rows, present))]
        if applies.any():
            parts = parts if applies.all() else [part[:, applies] for part in parts]
            self.solver.improve(Rows(parts[0], parts[1], parts[2], present), growths)

    def regression(self, variants: bool = False) -> Gamlss:
        (f, g), bases = self.solver.used(), self.bases
        polynomials, covariates = bases.polynomials.restricted(f), bases.covariates.restricted(g)
        return Gamlss(
            self.family, bases.levels, polynomials, covariates, self.solver.weights(variants)
        )

    def held_out(self) -> Tensor:
        """The log probability of each held-out row, which can lose only so much."""
        regression, table = self.regression(), self.table
        with chance.stream(0):  # Every rival is judged with the same spread of counts.
            rows = regression.encode(table.values[table.held], spread=True)
        scores = regression.log_prob(
            table.theta[table.held].float()[:, None], rows[:, None]
        ).flatten()
        return scores.nan_to_num(-1e9, -1e9, -1e9).clamp_min(
            scores.nanmedian().nan_to_num(0, 0, 0) - 20
        )

    def widened(self) -> "GamlssFit":
        """This fit or, if that is no worse, one that also learns from the distant simulations."""
        if not len(self.table.distant):
            return self
        wide = copy.copy(self)
        wide.solver, wide.distant = copy.deepcopy(self.solver), self.table.distant
        wide.improve(self.table.widened().train[: DRAFT[0]], 1)
        return (wide, self)[winner([wide.held_out(), self.held_out()], CLEAR / 2)]

    def finish(self, thorough: bool) -> Gamlss:
        """The fit to all rows, with its variants. Unless `thorough`, no further term is sought."""
        rows = torch.cat([self.table.order, self.distant])
        if thorough and len(self.table.train) > DRAFT[0]:
            self.improve(rows[: FINAL[0]], FINAL[1])
        self.improve(rows if thorough else rows[: FINAL[0]], 0)
        return self.regression(variants=True)

    def at(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The natural parameters `(D, K, n)` and the values `(D, n)` at those rows that apply."""
        encoded = (regression := self.regression()).encode(self.table.values[rows], spread=True)
        rows, encoded = rows[applies := encoded[:, -1] > 0], encoded[applies]
        g, y = encoded[:, :-2].tensor_split([regression.weights.shape[4]], 1)
        theta = self.table.theta[rows].float()
        return regression.natural(theta[:, None], g[:, None]).flatten(2), y.T

    def surprises(self) -> tuple[Tensor, Tensor]:
        """At the rows of a trial, each column's gradient by its first output, and its variance."""
        natural, y = self.at(self.table.train[: TRIAL[0]])
        modes, gradient = self.family.modes.mT.to(y), self.family.score(natural, y)[1]
        return (modes @ gradient)[:, 0], (modes @ self.family.roots(natural, gradient))[:, 0] ** 2


class Chain:
    """Fits a table's regressions in turn.

    Args:
        table: The simulations.
        basis: Makes the functions of what is known; by default, `Covariates` of all that tells.

    Attributes:
        fits: The regressions so far.
        done: The columns that they model.
    """

    def __init__(self, table: Table, basis: BasisMaker | None = None) -> None:
        self.table, self.fits, self.done = table, list[GamlssFit](), list[int]()
        self._basis = basis or self._covariates
        self._polynomials = Polynomials.fit(table.theta[table.order[: DRAFT[0]]])
        self._labelled = list[Levels]()
        self._lines = self._polynomials(table.theta[table.train[: DRAFT[0]]].float())
        self._lines = self._lines[:, self._polynomials.degrees <= 1]

    def _covariates(
        self, values: Tensor, columns: list[int], done: list[int]
    ) -> tuple[Basis, Terms]:
        """Functions of all conditions, and of the other known columns that tell anything."""
        table, width = self.table, self.table.values.shape[1]
        given = [*table.conditions, *done, *range(width, values.shape[1])]
        if len(given) > 1:
            order, telling = by_relevance(values[:, columns], values[:, given], self._lines)
            # The test sees only a level and a spread, so the next few get a chance as well.
            most = min(telling + 2 + math.isqrt(table.num_context), MAX_KNOWN)
            given = [
                given[k]
                for rank, k in enumerate(order)
                if rank < most or table.num_context <= k < table.num_conditions
            ]
        return Covariates.fit(values, given)

    def bases(self, columns: list[int]) -> Bases:
        """The functions for the regressions of these columns."""
        table, levels = self.table, tuple(self._labelled)
        values = with_labels(table.values[table.train[: DRAFT[0]]], levels)
        return Bases(table, levels, self._polynomials, *self._basis(values, columns, self.done))

    def _best(self, columns: list[int], levels: list[Levels]) -> list[GamlssFit]:
        """The best fits that cover these columns: one, or those of their labels and of the rest."""
        bases, train = self.bases(columns), self.table.train
        shape = (len(bases.polynomials.degrees), len(bases.terms.orders))
        sample = Sample(self.table.values[train[: TRIAL[0]]], columns, levels, shape, bases.regress)
        fits = list[GamlssFit]()
        count = max(TRIAL[0] // 8, round(TRIAL[0] * min(1, 8 / len(columns))))
        first = bases.first[0][:, :count], bases.first[1][:, :count]
        for offer in (offer for kind in FAMILIES for offer in kind.offers(sample)):
            if self.table.rough and any(
                fit.family.covers in ("all", offer[0].covers) for fit in fits
            ):
                continue
            fits.append(fit := GamlssFit(*offer, bases))
            fit.improve(train[:count], TRIAL[1], first)
            if fit.family.suffices(*fit.at(train[:count])):
                break
        scores = {fit: fit.held_out() for fit in fits}

        def best(covers: str) -> list[GamlssFit]:
            rivals = [fit for fit in fits if fit.family.covers == covers]
            return [rivals[winner([scores[fit] for fit in rivals], CLEAR / 2)]] if rivals else []

        options = [
            regressions
            for regressions in (best("all"), best("labels") + best("rest"))
            if regressions
        ]
        totals = [
            torch.stack([scores[fit] for fit in regressions]).sum(0) for regressions in options
        ]
        chosen, known = (
            options[winner(totals, CLEAR / 2)],
            bases.first if len(train) <= TRIAL[0] else bases.at(train[: DRAFT[0]]),
        )
        for fit in chosen:
            fit.improve(train[: DRAFT[0]], DRAFT[1], known)
        return chosen

    def add(self, column: int, levels: Levels | None = None) -> None:
        """Add the regression of one column, given all before it."""
        self.fits += self._best([column], [] if levels is None else [levels])
        self.done.append(column)
        if levels is not None and (levels.continuous or levels.tie is not None):
            self._labelled.append(levels)

    def add_discrete(self, levels: Sequence[Levels], most: int, widen: bool) -> None:
        """Add one regression for independent columns, and up to `most` for the others."""
        if len(levels) < 2:
            return self.add(levels[0].column, levels[0]) if levels else None
        (fit,) = self._best([each.column for each in levels], list(levels))
        known = fit.bases.first[1][fit.bases.terms.orders == 1].T
        linked = _linked(*fit.surprises(), torch.cat([self._lines[: TRIAL[0]], known], 1))[:most]
        if linked:
            free = [each for k, each in enumerate(levels) if k not in linked]
            (fit,) = self._best([each.column for each in free], free)
        self.fits.append(fit.widened() if widen else fit)
        self.done += fit.family.columns
        for k in sorted(linked):
            self.add(levels[k].column, levels[k])
        return None


def _linked(surprises: Tensor, variances: Tensor, lines: Tensor) -> list[int]:
    """The columns whose surprises go with an earlier one's along a line, the clearest first."""
    count = min(surprises.shape[1], max(TRIAL[0] // 4, TRIAL[0] * 30**2 // len(surprises) ** 2))
    own, lines = surprises[:, :count], lines[:count, : 1 + math.isqrt(count)]
    # Rare events may never meet, and their products would then seem far too steady.
    squares = own.square().lerp(variances[:, :count], 0.5)
    statistics = [
        ((own * line) @ own.T).square() / ((squares * line.square()) @ squares.T + 1e-9)
        for line in lines.T
    ]
    strongest = torch.stack(statistics).amax(0).tril(-1).amax(1)
    limit = chdtri(1, 10 * FALSE_ALARM_RATE / len(own) ** 2 / lines.shape[1])
    return [k for k in strongest.argsort(descending=True).tolist() if strongest[k] > limit]
