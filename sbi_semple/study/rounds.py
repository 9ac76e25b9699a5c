"""A trainer and an observation, as the round loop sees them."""

import math
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from sbi_semple.checks import OF_THE_FIT, unseen_values
from sbi_semple.emulation import Noise
from sbi_semple.inputs import (
    ImpossibleError,
    Labelled,
    Layout,
    Observation,
    Ragged,
    Sessions,
    check_observed,
    derive_seed,
    holds_outcome,
    lengths_of,
    numeric_columns,
    paired,
    read_labelled,
    room_for,
    rows_with_gaps,
    separate,
)
from sbi_semple.kernels import chance
from sbi_semple.methods import Automatic, Occasion, enough_rows
from sbi_semple.sampling import Proposal
from sbi_semple.simulation import OUTPUT, Callee, Conditioned, Simulator
from sbi_semple.study.abc import AbcRounds
from sbi_semple.study.posterior import MIN_DRAWS_TO_CHECK, Posterior, warn_of
from sbi_semple.study.rarities import Rarities
from sbi_semple.study.results import MIN_EQUAL_LENGTHS
from sbi_semple.study.trainer import Trainer

# A posterior has settled if it diverges from the last by under these nats, and so many for each
# parameter. Narrowing by a factor of 1.65, or moving by one SD, adds the latter.
SETTLED_NATS, SETTLED_NATS_EACH = 3.0, 0.5
# A test is noisy, so a second fit must pass it with this share of its limit to replace the first.
SECOND_TRY = 0.5


class Rounds:
    """A trainer as the round loop's `Learner`. Rows of parameters end with their conditions.

    Attributes:
        prior: That of the simulator's parameters.
        stated: Whether the user has stated a noise, so that the simulator gives the expected data.
        emulates: Whether those are emulated, in many small rounds.
        posterior: That of the latest fit, with `x_o` as its default.
        num_trials: The rows of the observation, once a result has been inspected.
        goes_on: Whether another round follows the one that is being simulated.
        rough: Whether its fit need only be good enough for a proposal.
        testing: Whether that round is to test the result, and not to be fitted.
        change: How far the latest fit moved the posterior; over 1, it has not settled.
        compared: Whether it is one of several models.
        rarities: If so, the observed levels that its latest simulations lack.
    """

    posterior: Posterior
    num_trials = 1
    goes_on = rough = testing = compared = stated = emulates = False
    rarities: Rarities | None = None
    change = 0.0

    def __init__(self, trainer: Trainer, x_o: Any, conditions: Any = None) -> None:
        self.x_o, conditions = separate(x_o, conditions)
        self.trainer, self.prior, self.abc = trainer, trainer.prior, AbcRounds(trainer.prior)
        self._before: Proposal | None = trainer.prior
        self.design = trainer.design_of(paired(conditions, self.x_o, "conditions", "x_o"))

    @property
    def entries(self) -> list[Any]:
        """The observed data, as the user gave them."""
        return [self.x_o]

    @property
    def noise(self) -> Noise | None:
        """Any that was stated, once a result has been inspected."""
        return None

    @property
    def varies(self) -> bool:
        """Whether the simulations are sessions of different lengths."""
        design = self.design
        return isinstance(design, Sessions) and len(lengths_of(design.labelled.values).unique()) > 1

    def identity(self) -> dict[str, Any]:
        """What a checkpoint must know of the observation. Raises if that can never be used."""
        read = self._numbers(self.x_o)
        return {"x_o": read.values.flatten(), "x_o's labels": read.names, "conditions": self._known}

    @property
    def _known(self) -> Tensor | None:
        values = None if self.design is None else self.design.labelled.values
        return None if values is None else values.reshape(len(values), -1)

    def _numbers(self, x_o: Any) -> Labelled:
        """Data before the simulator has shown which of their columns it gives."""
        read = read_labelled(numeric_columns(x_o), "x_o", batch=False, text=True)
        if read.names is None:
            check_observed(read.values, "x_o", self.trainer.state.allow_missing)
        longest = (
            read.values[:, 0].nan_to_num().max()
            if isinstance(read, Ragged)
            else len(torch.atleast_1d(read.values))
        )
        self.trainer.room = max(self.trainer.room or 0, room_for(int(longest)))
        return read

    def observed(self, layout: Layout) -> Tensor:
        """The observation, one trial a row."""
        return layout.read(self.x_o, "x_o", "cpu")

    def simulator(self, simulator: Simulator) -> Callee:
        """The user's simulator as a function of these rows."""
        if self.design is None:
            return simulator
        return Conditioned(simulator, self.design, self.prior.dtype)

    def check_size(self, x: Labelled, num_simulations: int) -> Layout:
        """The layout of results like these. Raises if that many would pass a limit."""
        trainer, x = self.trainer, x.holding(x.values.to(self.trainer.prior.device))
        layout = trainer.layout_of(x, self.design).knowing(x)
        plain = replace(layout, conditions=None)
        values = layout.read(x, OUTPUT, trainer.prior.device, simulated=True)
        trainer.check_size(
            plain, num_simulations, plain.rows(Observation(values), trainer.summary_fn)
        )
        return layout

    def inspect(self, x: Labelled, num_simulations: int) -> None:
        """Raise after one batch, and not after a round, if its data can never be used."""
        layout = self.check_size(x, num_simulations)
        for entry in self.entries if x.words else ():  # One batch may lack a rare level.
            layout = layout.knowing(layout.labelled(entry, "x_o"))
        # Nor need a few simulations show that their lengths vary.
        if x.listed and len(x.values) < MIN_EQUAL_LENGTHS and not (layout.packed or layout.listed):
            return
        observed = self.observed(layout)
        layout.check(observed, "x_o", self.trainer.state.allow_missing)
        layout.read_conditions(self.design and self.design.labelled, observed)
        self.num_trials = len(observed)

    def first(self, num_samples: int, alike: bool = False) -> Tensor:
        """Rows for the first round; if `alike`, all at the same conditions."""
        prior = self.trainer.prior
        return self.with_conditions(prior.rounded(prior.sample(num_samples)), alike)

    def fit(self, theta: Tensor, x: Any, index: int) -> None:
        trainer = self.trainer
        theta, known = theta.tensor_split([trainer.prior.dim], 1)
        failures = trainer.append(
            theta, x, index, conditions=self.design and self.design.like(known)
        )
        if self.testing:
            self._test(x, index)
        else:
            self._fit(x, index, failures)

    def _test(self, x: Any, index: int) -> None:
        """Give the posterior its new simulations. If the fit alone is at fault, try another."""
        tested = self.posterior
        tested.state.fresh = self.trainer.state.batches[-1]
        if not tested.state.check or (report := tested.check()).ok:
            return
        if all(finding.kind in OF_THE_FIT for finding in report.findings):
            self._fit(x, index, [])
            levels = self.posterior.check().levels
            failed = [label for label, level in report.levels.items() if level > 1]
            if not failed or any(levels.get(label, math.inf) > SECOND_TRY for label in failed):
                self.posterior = tested

    def _fit(self, x: Any, index: int, failures: list[str]) -> None:
        trainer, state = self.trainer, self.trainer.state
        assert (layout := state.layout) is not None
        observed = self._without_rarities(layout) if self.compared else self.observed(layout)
        if isinstance(state.method, Automatic):
            if (rows := self._outcomes(layout, observed)).isfinite().any():
                self.abc.review(trainer.data(), rows)
            state.layout = replace(layout, threshold=self.abc.threshold)
        if self.abc.wild and self.goes_on:
            self._before, self.change = None, math.inf
            return
        warn_of(failures)
        occasion = Occasion(len(observed), self.rough, moved=self.change > 1, harder=self.testing)
        trainer.train(occasion, self._gappy(layout, observed))
        self.posterior = trainer.posterior()
        self.posterior.interim = self.goes_on
        self.posterior.state.allow_missing |= self.rarities is not None
        try:
            self.posterior.observe(observed, self.design and self.design.labelled)
            self.posterior.note_reading(
                self.entries[0], self.rarities.count if self.rarities else 0
            )
            self._learn(index)
        except ImpossibleError:
            if not (self.abc.was_wild and self.goes_on):
                raise
            # Simulations that still explode can pass for a few levels, none of them observed.
            self.abc.wild, self._before, self.change = True, None, math.inf
        if trainer.summary_fn is not None and not (self.goes_on or layout.listed) and state.check:
            # The check sees summaries, in which a code is lost.
            warn_of(unseen_values(layout.read(x, "x", "cpu"), observed, layout.columns))

    def _outcomes(self, layout: Layout, observed: Tensor) -> Tensor:
        """The observation's flat rows, with NaN for all that a simulation may lack or be told."""
        values = observed.to(self.trainer.prior.device)
        if not layout.packed:
            plain = replace(layout, conditions=None)
            return rows_with_gaps(plain, Observation(values), self.trainer.summary_fn)
        shortest = int(lengths_of(values).min()) * bool(layout.num_given)
        steps = values.reshape(*values.shape[:2], -1)[:, 1 : 1 + shortest]
        return pad(steps, (0, layout.num_given), value=math.nan).flatten(1)

    def _without_rarities(self, layout: Layout) -> Tensor:
        """The observation with NaN for the levels that this model may give too seldom to show."""
        wider = layout.knowing(layout.labelled(self.x_o, "x_o")) if layout.vocabulary else layout
        values = self.observed(wider).contiguous()
        self.rarities = Rarities.find(values, self.trainer.data(), layout)
        if self.rarities is None:
            return self.observed(layout)
        return values.masked_fill(self.rarities.mask, math.nan)

    def _gappy(self, layout: Layout, observed: Tensor) -> Tensor | None:
        """The observation's flat rows that hold any value, if some may be missing."""
        if not self.trainer.state.allow_missing:
            return None
        values = observed.to(self.trainer.prior.device)
        known = layout.read_conditions(self.design and self.design.labelled, values)
        rows = rows_with_gaps(layout, Observation(values, known), self.trainer.summary_fn)
        return rows[holds_outcome(rows, layout.num_conditions)]

    def _learn(self, index: int) -> None:
        """Measure how far the posterior has moved, by its divergence from the one before."""
        state = self.posterior.state
        # One or two rounds are not meant to settle.
        if self.testing:  # So few more simulations cannot show whether the study has settled.
            state.history[-1] = replace(state.history[-1], change=state.history[-2].change)
            return
        if not isinstance(state.method, Automatic) or not (
            self.goes_on or (state.check and index > 1)
        ):
            return
        target = self.posterior.proposing if self.goes_on else self.posterior.target(None)
        before, self._before = self._before, target.adapted.proposal
        with chance.stream(state.cache_seed):
            draws = target.adapted.resample(MIN_DRAWS_TO_CHECK)
        gains = self._before.log_prob(draws) - (before.log_prob(draws) if before else -math.inf)
        self.change = float(gains.median()) / (
            SETTLED_NATS + SETTLED_NATS_EACH * self.trainer.prior.space.dim
        )
        # Fits to the few tame simulations of a wild study agree because none can close in further.
        few = state.surrogate.selection.num_simulations < enough_rows(self.trainer.prior.dim)
        if few and self.abc.was_wild and not self.goes_on:
            self.change = math.inf
        for history in (state.history, self.trainer.state.history):
            history[-1] = replace(history[-1], change=self.change)

    def propose(self, num_samples: int) -> Tensor:
        if self.testing:  # Each set of parameters comes twice, which shows the simulator's noise.
            with self._stream(4):
                draws = self.posterior.target(None).adapted.resample(num_samples // 2)
            return self.with_conditions(self.trainer.prior.rounded(draws).repeat(2, 1))
        count = self.abc.share_of(num_samples, self.goes_on)
        parts = [self._propose(num_samples - count)] if count < num_samples else []
        if count:
            with self._stream(4):
                theta = torch.cat([*parts, self.abc.propose(count)])
                parts = [theta[chance.randperm(num_samples)]]
        return self.with_conditions(parts[0])

    def _propose(self, num_samples: int) -> Tensor:
        return self.posterior.propose(num_samples)

    def _stream(self, purpose: int) -> AbstractContextManager[None]:
        seed, done = self.trainer.state.seed, len(self.trainer.state.batches)
        return chance.stream(None if seed is None else derive_seed(seed, purpose, done))

    def with_conditions(self, theta: Tensor, alike: bool = False) -> Tensor:
        if self.design is None:
            return theta
        with self._stream(3):
            known = self.design.draw(1 if alike else len(theta)).expand(len(theta), -1)
        return torch.cat([theta.double(), known.to(theta.device)], 1)
