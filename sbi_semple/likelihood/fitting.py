"""Fitting experts of one form to simulations, some of which are held out to judge the result."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from sbi_semple.gllim import FAMILIES, REGULARIZATION, Features, Mixture, Shrunk, in_blocks, run_em
from sbi_semple.inputs import seeded
from sbi_semple.likelihood.corrections import Noise
from sbi_semple.likelihood.model import Columns, Experts, augment
from sbi_semple.likelihood.refine import refine
from sbi_semple.summaries import Representation, distinct_columns, lattice_steps

MAX_HELD_OUT = 3_000
HELD_OUT_SHARE = 0.2
# Refinement sees every row, so EM can start it from this many, or this many an expert.
EM_ROWS = 10_000
EM_ROWS_PER_EXPERT = 100
EM_TOL = 2e-4
# As a start, EM needs many steps only in few dimensions: steps times dimension is bounded.
MIN_EM_STEPS = 8
MAX_EM_WORK = 200


@dataclass(frozen=True)
class Effort:
    """How much work a fit may do. The steps bound L-BFGS and, before it, EM."""

    search_rows: int
    search_steps: int
    final_steps: int
    members: int


@dataclass(frozen=True, eq=False)
class Candidate:
    """One fit, with its held-out log density of `x` row by row."""

    representation: Representation
    size: int
    noise: Noise
    joint: Mixture
    experts: Experts
    steps: int
    held_out: Tensor

    @property
    def score(self) -> float:
        return float(self.held_out.mean().nan_to_num(-math.inf))


class Fitter:
    """Fits to standardised `theta` and raw `x`, judged on rows from the latest round.

    Args:
        theta: Shape `(n, L)`.
        x: Shape `(n, d)`.
        latest: A mask of the rows that show where the posterior is.
        covariance: A fixed noise family, or None for the flexible one.
        effort: The work allowed.
        on_fit: Called after each fit.

    Attributes:
        order: All rows, shuffled.
        train: The rows that candidates are fitted to.
        held: The rows that judge them.
        columns: The columns of `x` that are not redundant.
        steps: The spacing of each column of counts, and 0 for the others.
    """

    def __init__(
        self,
        theta: Tensor,
        x: Tensor,
        latest: Tensor,
        covariance: str | None,
        effort: Effort,
        on_fit: Callable[[], object],
    ) -> None:
        self.theta, self.x, self.covariance, self.effort = theta, x, covariance, effort
        self._on_fit = on_fit
        self._encoded: dict[Representation, tuple[Columns, Columns, Tensor]] = {}
        self.order = torch.randperm(len(x), device=x.device)
        size = min(MAX_HELD_OUT, math.ceil(HELD_OUT_SHARE * len(x)), math.ceil(latest.sum() / 2))
        is_held = latest[self.order] & (latest[self.order].cumsum(0) <= size)
        self.held, self.train = self.order[is_held], self.order[~is_held][: effort.search_rows]
        sample = x[self.order[: max(effort.search_rows, 5 * x.shape[1])]]
        self.columns = distinct_columns(sample)
        self.steps = torch.zeros_like(x[0])
        if not len(self.columns):  # Nothing varies: noise alone is modelled, which gives the prior.
            self.columns, self.steps = self.order.new_zeros(1), self.steps + 1
        else:
            self.steps[self.columns] = lattice_steps(sample[:, self.columns])

    def dequantised(self, x: Tensor) -> Tensor:
        """Spread counts over their cells, so that no expert collapses onto one value."""
        on_grid = self.steps > 0
        if on_grid.any():
            x = x.clone()
            x[:, on_grid] += self.steps[on_grid] * (torch.rand_like(x[:, on_grid]) - 0.5)
        return x

    def candidate(
        self, representation: Representation, size: int, noise: Noise, joint: Mixture | None = None
    ) -> Candidate:
        """Fit `size` experts to the training rows, from the EM fit `joint` if there is one."""
        if representation not in self._encoded:
            train, _ = self._encode(representation, self.train)
            with seeded(0):  # Every candidate is judged with the same spread of counts.
                judged = self._encode(representation, self.held)
            self._encoded[representation] = (train, *judged)
        train, held, offset = self._encoded[representation]
        joint = self._em(train, size, self.effort.search_steps) if joint is None else joint
        experts, steps = refine(joint, train, held, self.effort.search_steps, noise)
        # One freak row in what was discarded must not drown the differences between fits.
        scores = experts.log_prob(held.a, held.y) + offset.clamp_min(offset.median() - 100)
        self._on_fit()
        return Candidate(representation, size, noise, joint, experts, steps, scores)

    def final(self, form: Candidate, size: int, rows: Tensor) -> Experts:
        """Fit a candidate's kind of model to `rows` from a fresh start, holding nothing out."""
        train, _ = self._encode(form.representation, rows)
        stopped_early = form.steps < self.effort.search_steps
        steps = form.steps + 5 if stopped_early else self.effort.final_steps
        joint = self._em(train, size, self.effort.final_steps)
        experts, _ = refine(joint, train, None, steps, form.noise)
        self._on_fit()
        return experts

    def _encode(self, representation: Representation, rows: Tensor) -> tuple[Columns, Tensor]:
        # Sums over many columns are smooth enough as they are, and noise would cost information.
        projected = representation.mixes_columns

        def encode(block: Tensor) -> Tensor:
            x = self.x[block] if projected else self.dequantised(self.x[block])
            y, offset = representation(x)
            return torch.cat([y, offset[:, None]], 1).float()

        encoded = in_blocks(encode, rows, self.x.shape[1])
        return Columns(augment(self.theta[rows]), encoded[:, :-1].T.contiguous()), encoded[:, -1]

    def _em(self, train: Columns, size: int, max_iter: int) -> Mixture:
        dim, only_a_start = self.theta.shape[1], self.covariance is None
        family = Shrunk() if self.covariance is None else FAMILIES[self.covariance]
        start = train[: max(EM_ROWS, EM_ROWS_PER_EXPERT * size)] if only_a_start else train
        rows = torch.cat([start.a[1:], start.y]).T.double()
        scarcity = max(0.0, 1 - len(train) / (5 * rows.shape[1]))
        if only_a_start:
            max_iter = min(max_iter, max(MIN_EM_STEPS, MAX_EM_WORK // rows.shape[1]))
        return run_em(
            Features(rows, dim, family.cross_terms, rough=only_a_start),
            min(size, len(train)),
            family,
            max_iter=max_iter if size > 1 else 1,
            tol=EM_TOL,
            regularization=REGULARIZATION + 1e-2 * scarcity,
            min_count=2 * (dim + 2),
        ).mixture
