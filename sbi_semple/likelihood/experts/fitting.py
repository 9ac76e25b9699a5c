"""Fitting experts of one form to simulations, some of which are held out to judge the result."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from sbi_semple.gllim import (
    FAMILIES,
    REGULARIZATION,
    Features,
    Mixture,
    Shrunk,
    in_blocks,
    one_component,
    run_em,
)
from sbi_semple.inputs import sorted_columns
from sbi_semple.kernels import chance, together
from sbi_semple.likelihood.experts.corrections import Noise
from sbi_semple.likelihood.experts.factor import ExpertFactor
from sbi_semple.likelihood.experts.model import Columns, Experts, augment
from sbi_semple.likelihood.experts.refine import CHECK_EVERY, refine
from sbi_semple.likelihood.table import Table
from sbi_semple.summaries import Representation, Warp, distinct_columns, lattice_steps

# Refinement sees every row, so EM can start it from this many, or this many an expert, or for
# each of an expert's columns.
EM_ROWS = 3_000
EM_ROWS_PER_EXPERT = 120
EM_ROWS_PER_VALUE = 30
EM_TOL = 2e-4
# As a start, EM needs many steps only in few dimensions: steps times dimension is bounded.
MIN_EM_STEPS = 8
MAX_EM_WORK = 200
# An input with few levels is blurred by this much for EM, or each expert would collapse onto one.
INPUT_BLUR = 0.15


@dataclass(frozen=True)
class Effort:
    """How much work a fit may do. The steps bound L-BFGS and, before it, EM."""

    search_rows: int
    search_steps: int
    final_steps: int
    members: int


class Form(NamedTuple):
    """What to fit, and the EM fit to start from if there is one already."""

    representation: Representation
    size: int
    noise: Noise
    joint: Mixture | None = None


@dataclass(frozen=True, eq=False)
class Probe:
    """One fit, with its held-out log density of `x` row by row.

    Attributes:
        size: The number of experts or, for a smooth one, that of the mixture which it replaces.
        finish: For a smooth expert, fits it to all rows.
    """

    representation: Representation
    size: int
    noise: Noise
    joint: Mixture
    experts: Experts
    steps: int
    held_out: Tensor
    finish: Callable[[], Experts] | None = None

    @property
    def score(self) -> float:
        return float(self.held_out.mean().nan_to_num(-math.inf))


class Fitter:
    """Fits experts to some columns of a table.

    Args:
        table: The simulations.
        given: The columns that are inputs beside `θ`. All others are modelled.
        covariance: A fixed noise family, or None for the flexible one.
        effort: The work allowed.
        on_fit: Called after each fit.

    Attributes:
        inputs: The map from the table to those further inputs.
        theta: The parameters, then those inputs.
        train: The rows that candidates are fitted to.
        columns: The modelled columns that are not redundant.
        steps: The spacing of each column of counts, and 0 for the others.
    """

    def __init__(
        self,
        table: Table,
        given: list[int],
        covariance: str | None,
        effort: Effort,
        on_fit: Callable[[], object],
    ) -> None:
        self.table, self.covariance, self.effort, self._on_fit = table, covariance, effort, on_fit
        self.theta, self.x, self.train = (
            table.theta,
            table.values,
            table.train[: effort.search_rows],
        )
        self._given = given
        self._samples: dict[Representation, Columns] = {}
        self._judges: dict[Representation, tuple[Columns, Tensor]] = {}
        sample = self.x[table.order[: max(effort.search_rows, 5 * self.x.shape[1])]]
        self.inputs, self._blur = None, torch.zeros_like(self.theta[0])
        if varying := [c for c in given if (sample[:, c] != sample[0, c]).any()]:
            known = sample[:, varying]
            self.inputs = Representation(
                "inputs", table.order.new_tensor(varying), Warp.plain(known)
            )
            self.theta = torch.cat([self.theta, self.inputs(self.x)[0]], 1)
            tied = (sorted_columns(known).diff(dim=0) == 0).double().mean(0)
            self._blur = torch.cat([self._blur, INPUT_BLUR * tied.to(self._blur)])
        modelled = table.order.new_tensor([c for c in table.modelled if c not in given])
        self.columns = modelled[distinct_columns(sample[:, modelled])]
        self.steps = torch.zeros_like(self.x[0])
        if not len(self.columns):  # Nothing varies: noise alone is modelled, which gives the prior.
            self.columns, self.steps = modelled[:1], self.steps + 1
        else:
            self.steps[self.columns] = lattice_steps(sample[:, self.columns])

    def factor(self, fit: Probe) -> ExpertFactor:
        """A candidate as a factor of the likelihood."""
        return ExpertFactor(fit.representation, self.inputs, (fit.experts,))

    def dequantised(self, x: Tensor) -> Tensor:
        """Spread counts over their cells, so that no expert collapses onto one value."""
        on_grid = self.steps > 0
        if on_grid.any():
            x = x.clone()
            x[:, on_grid] += self.steps[on_grid] * (chance.rand_like(x[:, on_grid]) - 0.5)
        return x

    def candidates(self, forms: Sequence[Form]) -> list[Probe]:
        """Fit each form to the training rows."""

        def planned(form: Form) -> Callable[[], Probe]:
            representation, size, noise, given = form
            train, held = self.sample(representation), self._held(representation)[0]
            start = (
                self.em(train, size, self.effort.search_steps) if given is None else lambda: given
            )

            def fit() -> Probe:
                experts, steps = refine(
                    joint := start(), train, held, self.effort.search_steps, noise
                )
                scores = self.judged(representation, experts)
                return Probe(representation, size, noise, joint, experts, steps, scores)

            return fit

        return together(list(map(planned, forms)))

    def candidate(self, form: Form) -> Probe:
        return self.candidates([form])[0]

    def finals(self, like: Probe, size: int, parts: Sequence[Tensor]) -> list[Experts]:
        """Fit a candidate's kind of model to each set of rows afresh, holding nothing out."""
        stopped_early = like.steps < self.effort.search_steps
        steps = like.steps + CHECK_EVERY if stopped_early else self.effort.final_steps

        def planned(rows: Tensor) -> Callable[[], Experts]:
            train = self.encode(like.representation, rows)[0]
            start = self.em(train, size, self.effort.final_steps)
            return lambda: refine(start(), train, None, steps, like.noise)[0]

        return together(list(map(planned, parts)))

    def sample(self, representation: Representation) -> Columns:
        """The training rows."""
        if representation not in self._samples:
            self._samples[representation] = self.encode(representation, self.train)[0]
        return self._samples[representation]

    def _held(self, representation: Representation) -> tuple[Columns, Tensor]:
        if representation not in self._judges:
            with chance.stream(0):  # Every candidate is judged with the same spread of counts.
                self._judges[representation] = self.encode(representation, self.table.held)
        return self._judges[representation]

    def judged(self, representation: Representation, experts: Experts) -> Tensor:
        """The log density of each held-out row."""
        held, offset = self._held(representation)
        self._on_fit()
        # One freak row in what was discarded must not drown the differences between fits.
        return experts.log_prob(held.a, held.y) + offset.clamp_min(offset.median() - 100)

    def encode(self, representation: Representation, rows: Tensor) -> tuple[Columns, Tensor]:
        """Rows of the table as experts take them, and what turns their density into that of `x`."""
        # Sums over many columns are smooth enough as they are, and noise would cost information.
        projected = representation.mixes_columns

        def encode(block: Tensor) -> Tensor:
            x = self.x[block] if projected else self.dequantised(self.x[block])
            y, offset = representation(x)
            return torch.cat([y, offset[:, None]], 1).float()

        encoded = in_blocks(encode, rows, self.x.shape[1])
        return Columns(augment(self.theta[rows]), encoded[:, :-1].T.contiguous()), encoded[:, -1]

    def em(self, train: Columns, size: int, max_iter: int) -> Callable[[], Mixture]:
        """Draw a start for EM, and return the rest of the fit, which draws nothing."""
        dim, only_a_start = self.theta.shape[1], self.covariance is None
        family = Shrunk() if self.covariance is None else FAMILIES[self.covariance]
        each = max(EM_ROWS_PER_EXPERT, EM_ROWS_PER_VALUE * (dim + len(train.y)))
        start = train[: max(EM_ROWS, each * size)] if only_a_start and size > 1 else train
        rows = torch.cat([start.a[1:], start.y]).T.double()
        if self._blur.any():
            rows[:, :dim] += self._blur * chance.randn_like(rows[:, :dim])
        scarcity = max(0.0, 1 - len(train) / (5 * rows.shape[1]))
        if only_a_start:
            max_iter = min(max_iter, max(MIN_EM_STEPS, MAX_EM_WORK // rows.shape[1]))
        features = Features(rows, dim, family.cross_terms, rough=only_a_start)
        regularization = REGULARIZATION + 1e-2 * scarcity
        if size == 1:
            return partial(one_component, features, family, regularization)
        run = partial(
            run_em, features, tol=EM_TOL, regularization=regularization, min_count=2 * (dim + 2)
        )
        first = run(min(size, len(train)), family, max_iter=0).mixture
        return lambda: run(first, family, max_iter=max_iter).mixture
