"""A table's columns as a chain of laws: all discrete parts first, then each continuous column."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from sbi_semple.gllim import cholesky
from sbi_semple.inputs import robust_location_scale
from sbi_semple.kernels import chance
from sbi_semple.likelihood.bases import Covariates, Polynomials
from sbi_semple.likelihood.factors import paired_log_prob
from sbi_semple.likelihood.laws import Density, MassFunction, with_labels
from sbi_semple.likelihood.levels import Levels
from sbi_semple.likelihood.penalised import Penalised
from sbi_semple.likelihood.table import Table
from sbi_semple.likelihood.transformation import NUM_SLOPES
from sbi_semple.summaries import MAX_RANKED, Ranks, lattice_steps

# How often groups may enter: to choose between two forms, and to finish one.
TRIAL_GROWTHS = 1
MAX_GROWTHS = 4
TRIAL_ROWS = 5_000
# Until a law is chosen, it is fitted to at most this many rows.
DRAFT_ROWS = 12_000
START_STEPS = 4
# With more labels, a second softmax would take the weights that the first one needs.
MAX_MIXED_LEVELS = 4


class LawFit:
    """One law while it is fitted to rows of a table."""

    def __init__(self, law: MassFunction | Density, table: Table, start: Tensor) -> None:
        self.law, self.table, self._values = law, table, table.values
        self._used = torch.ones_like(self._values[:, 0], dtype=torch.bool)
        if isinstance(law, Density):
            self._used, self._values = (
                law.applies(table.values),
                _spread(table.values, law.column, law.step),
            )
        degrees, orders = law.polynomials.degrees, law.covariates.orders
        self._fit = Penalised(law.outputs(), degrees, orders, start)

    def _encoded(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        rows = rows[self._used[rows]]
        return self.law.polynomials(self.table.theta[rows].float()), self.law.encode(
            self._values[rows]
        )

    def improve(self, rows: Tensor, growths: int) -> None:
        f, encoded = self._encoded(rows)
        g = encoded[:, : len(self.law.covariates.orders)]
        if len(f):
            self._fit.improve(partial(self.law.score, encoded), f, g, growths)
        self.law = replace(self.law, weights=self._fit.weights()[None])

    def held_out(self) -> float:
        """The mean log probability of the held-out rows, each of which can lose only so much."""
        held = self.table.held
        scores = paired_log_prob([self.law], self.table.theta[held], self._values[held])
        return float(scores.nan_to_num(-1e9).clamp_min(scores.nanmedian() - 20).mean())

    def finish(self) -> MassFunction | Density:
        """The law of all rows, with its variants."""
        self.improve(self.table.order, MAX_GROWTHS * (len(self.table.train) > DRAFT_ROWS))
        return replace(self.law, weights=self._fit.with_variants())


def _spread(table: Tensor, column: int, step: float) -> Tensor:
    """Values on a grid spread over their cells."""
    if step:
        table = table.clone()
        table[:, column] += step * (chance.rand_like(table[:, column]) - 0.5)
    return table


def _start(
    f: Tensor, g: Tensor, degrees: Tensor, orders: Tensor, y: Tensor
) -> tuple[Tensor, float]:
    """Weights `(F, G)` of a robust regression on the simplest terms, and its residuals' scale."""
    i, j = (degrees[:, None] + orders <= 1).nonzero()[: max(1, len(y) // 20)].T
    design, weights = (f[:, i] * g[:, j]).double(), torch.ones_like(y)
    residual = y - y.median()
    for _ in range(START_STEPS):
        scale = 1.5 * residual.abs().median() + 1e-3 * residual.abs().mean() + 1e-9
        weights = 1 / (1 + (residual / (3 * scale)).square())
        gram = design.T @ (design * weights[:, None]) + 1e-6 * torch.eye(len(i)).to(design)
        fitted = torch.cholesky_solve(design.T @ (weights * y)[:, None], cholesky(gram))[:, 0]
        residual = y - design @ fitted
    return f.new_zeros(f.shape[1], g.shape[1]).index_put_((i, j), fitted.float()), float(scale)


class LawChain:
    """Fits a table's laws in turn, each given the conditions and all that came before.

    Attributes:
        fits: The laws so far.
        done: The columns that they model.
    """

    def __init__(self, table: Table, levels: Sequence[Levels]) -> None:
        self.table, self.levels = table, tuple(levels)
        self._polynomials = Polynomials.fit(table.theta[table.order[:MAX_RANKED]])
        self._given, self.fits = table.conditions, list[LawFit]()
        for count in range(1, len(levels) + 1):
            self._add_mass_function(count)
        self.done = [each.column for each in levels if not each.continuous]
        self.extend([each.column for each in levels if each.continuous])

    def _add_mass_function(self, count: int) -> None:
        table, levels = self.table, self.levels[:count]
        values = table.values[table.order]
        covariates = Covariates.fit(with_labels(values, levels), self._given)
        options = []
        for mixed in (False, True)[: 1 + (len(levels[-1]) <= MAX_MIXED_LEVELS)]:
            law = MassFunction(levels, self._polynomials, covariates, torch.empty(0), mixed)
            start = law.start(self._polynomials(table.theta[:1].float()), law.encode(values))
            options.append(LawFit(law, table, start))
            options[-1].improve(table.train[:DRAFT_ROWS], MAX_GROWTHS)
        self.fits.append(max(options, key=LawFit.held_out))
        self._given = [*self._given, table.values.shape[1] + count - 1]

    def extend(self, columns: list[int]) -> None:
        """Add the densities of these columns."""
        for column in columns:
            options = [self._density(column, ranked) for ranked in (False, True)]
            for option in options:
                option.improve(self.table.train[:TRIAL_ROWS], TRIAL_GROWTHS)
            self.fits.append(max(options, key=LawFit.held_out))
            self.fits[-1].improve(self.table.train[:DRAFT_ROWS], MAX_GROWTHS)
            self._given, self.done = [*self._given, column], [*self.done, column]

    def _density(self, column: int, ranked: bool) -> LawFit:
        table, polynomials = self.table, self._polynomials
        unit = table.values.new_tensor([0.0, 1.0])
        law = Density(self.levels, polynomials, None, torch.empty(0), column, None, unit, 0.0)  # type: ignore[arg-type]
        rows = table.order[law.applies(table.values[table.order])][:MAX_RANKED]
        step = float(lattice_steps(table.values[rows, column, None]))
        labelled = with_labels(table.values[rows], self.levels)
        covariates, values = (
            Covariates.fit(labelled, self._given),
            _spread(labelled, column, step)[:, column],
        )
        ranks = Ranks.fit(values) if ranked else None
        values = values if ranks is None else ranks(values)
        centre, scale = robust_location_scale(values[:, None])
        f, g = polynomials(table.theta[rows].float()), covariates(labelled)
        location, noise = _start(
            f, g, polynomials.degrees, covariates.orders, (values - centre) / scale
        )
        start = f.new_zeros(3 + NUM_SLOPES, *location.shape)
        width = replace(law, ranks=ranks).width
        start[2 * ranked], start[1, 0, 0], start[3, 0, 0] = (
            location / noise,
            math.log(width),
            -math.log(width),
        )
        scaling = torch.cat([centre, scale * noise])
        law = replace(
            law, covariates=covariates, weights=start[None], ranks=ranks, scaling=scaling, step=step
        )
        return LawFit(law, table, start)
