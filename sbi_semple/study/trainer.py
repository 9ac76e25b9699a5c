"""Simulations as they accumulate, and the fits made to them."""

import copy
import itertools
import math
import time
from dataclasses import dataclass, replace
from functools import partial
from os import PathLike
from typing import Any

import torch
from torch import Tensor

from sbi_semple.gllim import check_columns
from sbi_semple.inputs import (
    Batch,
    Design,
    ImpossibleError,
    Labelled,
    Layout,
    Observation,
    Prior,
    Sessions,
    SummaryFn,
    TrainingData,
    as_rows,
    check_finite,
    check_paired,
    check_size,
    derive_seed,
    draw_seed,
    fewest_valid,
    finite_rows,
    num_sharing,
    paired,
    read_labelled,
    separate,
    usual_pattern,
    warn,
)
from sbi_semple.kernels import chance, own_settings
from sbi_semple.methods import Automatic, Occasion, Surrogate
from sbi_semple.study.history import Round
from sbi_semple.study.new_prior import check_drawn_from
from sbi_semple.study.posterior import Posterior
from sbi_semple.study.saving import save_state
from sbi_semple.study.state import PosteriorState, TrainerState
from sbi_semple.summaries import NAMED_STRUCTURES

# A series needs a past, and a sample needs quantiles.
MIN_FORCED_LENGTH = 4
# Below a third of this a fit warns at once. Above it, the check can judge.
ADVISED_ROWS_PER_COLUMN = 10


@dataclass
class Trainer:
    """What stands behind `SeMPLE`.

    Attributes:
        room: How many items to keep of each simulation, if their number varies.
    """

    state: TrainerState
    prior: Prior
    summary_fn: SummaryFn | None
    room: int | None = None

    def __post_init__(self) -> None:
        self.state.parameter_names = self.state.parameter_names or self.prior.names

    @own_settings()
    def append(
        self,
        theta: Any,
        x: Any,
        round: int,
        allow_failures: bool | None = True,
        conditions: Any = None,
    ) -> list[str]:
        """Check and store the simulations of a round. Returns what to say of any failures."""
        state, device = self.state, self.prior.device
        if self.summary_fn is None and getattr(x, "ndim", 0) > 0:
            check_size(len(x), math.prod(x.shape[1:]), state.method.may_summarise)
        x, conditions = separate(x, conditions)
        theta = paired(theta, x, "theta", "x")
        conditions = conditions if self.has_sessions else paired(conditions, x, "conditions", "x")
        named = read_labelled(theta, "theta", batch=True)
        theta = self._read_theta(named)
        if (layout := state.layout) is None:
            x = read_labelled(x, "x", batch=True, text=True)
            check_paired(theta, values := torch.atleast_1d(x.values).to(device))
            layout = self.layout_of(x := x.holding(values), conditions)
        layout = layout.knowing(x := layout.labelled(x, "x"))
        check_paired(theta, values := layout.read(x, "x", device, simulated=True))
        rows = layout.rows(
            Observation(
                values, layout.read_conditions(getattr(conditions, "labelled", conditions), values)
            ),
            self.summary_fn,
        )
        self.check_size(layout, len(rows) + sum(len(batch.x) for batch in state.batches), rows)
        if rows.shape[1] == layout.num_conditions or (
            state.batches and rows.shape[1] != state.batches[0].x.shape[1]
        ):
            raise ValueError(f"x gives {rows.shape[1]} values a simulation. Pass a fixed number.")
        notes = []
        num_failed = len(incomplete := rows[~finite_rows(rows)])
        if state.allow_missing:
            num_failed -= num_sharing(incomplete, layout.num_conditions, self.prior.dim)
        if num_failed:
            counts = f"{num_failed:,} of {len(rows):,} simulations hold NaN or infinite values."
            if allow_failures is not None and not allow_failures:
                raise ValueError(f"{counts} Pass exclude_invalid_x=True to model them as failures.")
            notes.append(
                f"{counts} They count as failures, whose probability will be learned. So an "
                "observation's trials are taken to be all that were made, with none left out."
            )
        state.batches.append(Batch(theta, rows, round))
        state.layout = layout
        state.parameter_names = state.parameter_names or named.names
        return notes

    def _to_fit(self, observed: Tensor | None) -> TrainingData:
        """All simulations, of which those are valid that have the pattern of NaN to be fitted."""
        data = self.data()
        if not (self.state.allow_missing and isinstance(self.state.method, Automatic)):
            return data
        if not (x := data.raw).isnan().any():
            return data
        return data.lacking(usual_pattern(x, data.num_conditions, self.prior.dim, observed))

    @property
    def has_sessions(self) -> bool:
        return self.state.method.structure == "session"

    def design_of(self, conditions: Any) -> Design | None:
        """Checked conditions: of independent trials, or of one session."""
        if conditions is None or isinstance(conditions, Design):
            return conditions
        design = Design.read(conditions)
        return Sessions.of([design]) if self.has_sessions else design

    def layout_of(self, x: Labelled, conditions: Any) -> Layout:
        """The layout of a first batch."""
        known = design.layout if (design := self.design_of(conditions)) else None
        structure = self.state.method.structure
        layout = Layout.of(
            x, self.summary_fn, named := structure in NAMED_STRUCTURES, known, self.room
        )
        if layout.packed:
            if not isinstance(self.state.method, Automatic) or self.state.method.fixes_experts:
                raise ValueError(
                    "Sessions and outputs of varying length need the default method. Leave "
                    "num_components and covariance out, or simulate summaries of a fixed length."
                )
            return layout
        shape = (layout.modelled or layout.shape) or (1,)
        if structure == "field" and (
            len(shape) not in (2, 3) or min(shape[:2]) < MIN_FORCED_LENGTH
        ):
            raise ValueError(
                f"One simulation has shape {layout.shape}, but structure='field' needs (height, "
                f"width) or (height, width, channels), with sides of {MIN_FORCED_LENGTH} or more. "
                "Reshape it, or leave structure out."
            )
        if named and shape[0] < MIN_FORCED_LENGTH:
            raise ValueError(
                f"One simulation has shape {layout.shape}, whose first axis is too short for "
                f"structure={structure!r}. Put time, or the items, first; or leave structure out."
            )
        return layout

    def check_size(self, layout: Layout, num_rows: int, rows: Tensor) -> None:
        """Refuse that many flat rows like these, if they are beyond the limits."""
        structured = self.state.method.may_summarise
        width = (
            math.prod(layout.shape) if layout.keeps_raw else rows.shape[1] - layout.num_conditions
        )
        check_size(num_rows, width, structured)
        if self.state.method.models_all_columns:
            check_columns(self.prior.space.dim + width)

    def round_of(self, proposal: Any, is_posterior: bool) -> int:
        """The round of simulations drawn from `proposal`, which may be None."""
        state = self.state
        if proposal is self.prior.source or not state.batches:
            return int(is_posterior)
        latest = max(batch.round for batch in state.batches)
        if state.num_trained_batches == len(state.batches):
            return latest + 1
        return state.batches[-1].round if proposal is None else max(latest, 1)

    def data(self) -> TrainingData:
        """All simulations so far."""
        if not self.state.batches or self.state.layout is None:
            raise RuntimeError("There are no simulations. Call .append_simulations(theta, x).")
        return TrainingData.join(self.state.batches, self.state.layout)

    @own_settings()
    def train(self, occasion: Occasion | None = None, observed: Tensor | None = None) -> Surrogate:
        """Fit the method to the simulations so far, for any observed rows."""
        occasion = replace(occasion or Occasion(), show_progress=self.state.show_progress_bars)
        state, start = self.state, time.perf_counter()
        if not state.batches:
            raise RuntimeError("There is nothing to train on. Call .append_simulations(theta, x).")
        data = self._to_fit(observed)
        assert state.layout is not None
        num_valid, needed = int(data.valid.sum()), fewest_valid(self.prior.dim)
        if num_valid < needed:
            raise ImpossibleError(
                f"Only {num_valid} of {len(data.x)} simulations are valid. At least {needed} are "
                f"needed for {self.prior.dim} parameters, and 1,000 or more are advised."
            )
        seed = draw_seed() if state.seed is None else derive_seed(state.seed, 0, len(state.history))
        with chance.stream(seed), torch.no_grad(), own_settings():
            surrogate = state.method.fit(data, state.surrogate, self.prior, occasion)
        width = surrogate.num_modelled(data.x)
        advised = ADVISED_ROWS_PER_COLUMN * (self.prior.dim + width)
        if num_valid < advised / 3 and not occasion.interim:
            warn(
                f"{num_valid} valid simulations are few for {self.prior.dim} parameters and "
                f"{width} data values, so the fit is regularised and rough. Use at least "
                f"{advised:,}, or summary statistics."
            )
        state.layout = replace(state.layout, undefined=data.undefined)
        state.surrogate, state.cache_seed = surrogate, derive_seed(seed, 0)
        state.num_trained_batches, state.num_posteriors = len(state.batches), 0
        state.history.append(Round(len(data.x), surrogate.selection, time.perf_counter() - start))
        return surrogate

    def posterior(
        self,
        density_estimator: Surrogate | None = None,
        prior: Any = None,
        sample_with: str = "imh",
        options: dict[str, Any] | None = None,
    ) -> Posterior:
        """The posterior of a fit, by default the latest."""
        state = self.state
        surrogate = state.surrogate if density_estimator is None else density_estimator
        if state.layout is None or state.surrogate is None:
            raise RuntimeError("There is no fit yet. Call .append_simulations(theta, x).train().")
        assert surrogate is not None
        if density_estimator is None and state.num_trained_batches < len(state.batches):
            warn("The latest simulations are not in this posterior. Call .train() first.")
        chosen_prior = self.prior if prior is None else Prior(prior, self.prior.device)
        chosen_prior.check_replaces(self.prior)
        if sample_with == "direct" or surrogate.assumes_prior_draws:
            check_drawn_from(chosen_prior, self.data().theta)
        ends = [i + 1 for i, r in enumerate(state.history) if r.selection is surrogate.selection]
        *earlier, last = state.history[: ends[0] if ends else None]
        state.num_posteriors += 1
        path = (1, len(state.history), state.num_posteriors)
        snapshot = PosteriorState(
            surrogate=surrogate,
            layout=state.layout,
            history=[*earlier, Round(last.num_simulations, last.selection, last.fit_seconds)],
            parameter_names=state.parameter_names,
            sampler=sample_with,
            sampler_options=copy.deepcopy(options or {}),
            show_progress_bars=state.show_progress_bars,
            cache_seed=state.cache_seed,
            seed=None if state.seed is None else derive_seed(state.seed, *path),
            method=state.method,
            batches=self._first_batches(last.num_simulations),
            allow_missing=state.allow_missing,
            check=state.check,
            robust=state.robust,
            new_prior=prior is not None and prior is not self.prior.source,
        )
        return Posterior(snapshot, chosen_prior, self.summary_fn, partial(self._note, len(earlier)))

    def save(self, path: str | PathLike[str]) -> None:
        """Write the state."""
        save_state(path, "SeMPLE", self.state, self.prior, self.summary_fn)

    def _first_batches(self, num_simulations: int) -> list[Batch]:
        ends = list(itertools.accumulate(len(batch.x) for batch in self.state.batches))
        return self.state.batches[: ends.index(num_simulations) + 1]

    def _note(self, index: int, record: Round) -> None:
        """Keep the figures of the largest set of draws that any posterior made from a fit."""
        known = self.state.history[index].diagnostics
        if (
            known is None
            or record.diagnostics is None
            or record.diagnostics.num_samples >= known.num_samples
        ):
            self.state.history[index] = record

    def _read_theta(self, theta: Labelled) -> Tensor:
        values = theta.ordered(self.state.parameter_names, "theta")
        rows = as_rows(values, "theta", self.prior.device).clone()
        if rows.shape[1] != self.prior.dim:
            raise ValueError(
                f"theta has {rows.shape[1]} columns, but the prior has {self.prior.dim} "
                f"parameters. Pass shape (n, {self.prior.dim}), and theta before x."
            )
        check_finite(rows, "theta", "Remove those simulations.")
        if not torch.equal(rows, self.prior.coordinates.snapped(rows)):
            raise ValueError(
                "theta holds a fraction where the prior is discrete. Pass whole values."
            )
        return rows
