"""A study whose simulator gives the expected data, and whose user states the noise."""

import math
import time
from typing import Any

import torch
from torch import Tensor

from sbi_semple.checks import is_stuck, suspects_of
from sbi_semple.emulation import (
    ROUNDING_VARIANCE,
    SLIGHT_VARIANCE,
    Emulated,
    NamedNoise,
    Noise,
    Runs,
    checked,
    next_runs,
    own_variance,
    without_gaps,
)
from sbi_semple.inputs import (
    ImpossibleError,
    Labelled,
    Layout,
    Observation,
    Prior,
    Ragged,
    derive_seed,
    warn,
)
from sbi_semple.kernels import chance
from sbi_semple.methods import EmulatorSurrogate, selection_of
from sbi_semple.study.history import Round
from sbi_semple.study.rounds import Rounds
from sbi_semple.study.trainer import Trainer

RANDOM = "The simulator is random: two runs at the same parameters differ."
ON_TOP = f"{RANDOM} The stated noise is used on top of that."
# No emulator is fitted to fewer valid runs. Until there are so many, the prior proposes.
FEWEST_VALID = 4


class StatedRounds(Rounds):
    """Rounds of an emulator or, once the simulator has shown itself random, of the default method.

    The trainer's prior covers the noise's parameters too. The simulator's rows lack them.
    """

    stated = True

    def __init__(
        self, trainer: Trainer, prior: Prior, function: Any, x_o: Any, conditions: Any
    ) -> None:
        super().__init__(trainer, x_o, conditions)
        self.prior, self._function, self.emulates = prior, function, True
        self._noise: Noise | None = None
        self._emulated: Emulated | None = None
        self._rounds, self._is_random = list[tuple[Tensor, Labelled]](), False
        self._stuck = False
        self._phi = trainer.prior.probes[:0, prior.dim :]

    @property
    def noise(self) -> Noise | None:
        return self._noise

    def check_size(self, x: Labelled, num_simulations: int) -> Layout:
        if isinstance(x, Ragged) or x.words:
            raise ValueError(
                "With a stated noise, the simulator must give the expected data: numbers, in the "
                "shape of x_o. Return those, or leave noise out."
            )
        return super().check_size(x, num_simulations)

    def inspect(self, x: Labelled, num_simulations: int) -> None:
        layout = self.check_size(x, num_simulations)
        layout.check(self.observed(layout), "x_o", self.trainer.state.allow_missing)
        values, trials = x.values.to(self.prior.device), self._trials(layout)
        self.num_trials, columns = (
            len(trials),
            torch.arange(values[0].numel(), device=values.device),
        )
        if layout.packed:  # Each step's outcomes are followed by its conditions.
            columns += columns // math.prod(layout.shape[1:]) * layout.num_given
        levels = without_gaps(values.reshape(len(values), -1), trials[:, columns])
        if self._noise is None and (valid := levels.isfinite().all(1)).any():
            phi = self.trainer.prior.coordinates.snapped(self.trainer.prior.probes)[
                :, self.prior.dim :
            ]
            named = self._function if isinstance(self._function, NamedNoise) else None
            noise = Noise(
                tuple(values.shape[1:]), columns, phi.shape[1], True, (), named, self._function
            )
            with chance.stream(0):
                self._noise = checked(noise, levels[valid][:1], phi, trials[:, columns])

    def _trials(self, layout: Layout) -> Tensor:
        """The observation's flat rows."""
        values = self.observed(layout).to(self.prior.device)
        known = layout.read_conditions(self.design and self.design.labelled, values)
        return layout.rows(Observation(values, known), None)

    def _for_simulator(self, rows: Tensor) -> Tensor:
        """Rows of all parameters and any conditions, without the noise's, which are kept."""
        theta, self._phi, known = rows.tensor_split([self.prior.dim, self.trainer.prior.dim], 1)
        theta = self.prior.rounded(theta.double())
        return torch.cat([theta.to(rows), known], 1) if known.shape[1] else theta

    def first(self, num_samples: int, alike: bool = False) -> Tensor:
        rows = self._for_simulator(super().first(num_samples, alike))
        # One run is made twice, which shows whether the simulator is random.
        return rows if alike else torch.cat([rows[:-1], rows[:1]])

    def propose(self, num_samples: int) -> Tensor:
        if not self.emulates:
            return self._for_simulator(super().propose(num_samples))
        prior, fit = self.trainer.prior, self._emulated
        with self._stream(4), torch.no_grad():
            theta = (
                prior.sample(num_samples)
                if fit is None
                else next_runs(fit, prior, num_samples, self._stuck)
            )
        # So is the best of the first round, since randomness may show only near the data.
        if fit is not None and len(self.trainer.state.history) == 1:
            theta[-1] = fit.leaders[0]
        return self._for_simulator(self.with_conditions(prior.rounded(theta)))

    def fit(self, theta: Tensor, x: Any, index: int) -> None:
        own, known = theta.double().tensor_split([self.prior.dim], 1)
        phi = self._phi[torch.arange(len(own)) % len(self._phi)].to(own)
        rows = torch.cat([own, phi, known], 1)
        if self._noise is None:
            self.inspect(x, len(rows))
        if not self.emulates:
            super().fit(rows, self._noisy(rows, x, index), index)
        else:
            self._rounds.append((rows, x))
            self._append(rows, x, index)
            self._emulate(index)
        if not self.goes_on:
            self.posterior.state.record += [ON_TOP] * self._is_random
            self.posterior.state.noise = self._noise

    def _append(self, rows: Tensor, x: Labelled, index: int) -> None:
        theta, known = rows.tensor_split([self.trainer.prior.dim], 1)
        self.trainer.append(theta, x, index, True, self.design and self.design.like(known))

    def _noisy(self, rows: Tensor, x: Labelled, index: int) -> Labelled:
        """Outputs with the stated noise on top."""
        assert self._noise is not None
        phi = rows[:, self.prior.dim : self.trainer.prior.dim].to(x.values)
        with chance.stream(derive_seed(self.trainer.state.seed or 0, 5, index)):
            return x.holding(
                self._noise.sample(x.values.reshape(len(rows), -1), phi).view_as(x.values)
            )

    def _emulate(self, index: int) -> None:
        trainer, state, start = self.trainer, self.trainer.state, time.perf_counter()
        data, noise = trainer.data(), self._noise
        assert state.layout is not None
        trials = self._trials(state.layout)
        runs = None if noise is None else Runs.of(trainer.prior, noise, data, trials)
        if runs is None or noise is None or runs.valid.sum() < FEWEST_VALID:
            if self.goes_on:
                return
            raise ImpossibleError(
                f"Fewer than {FEWEST_VALID} of {len(data.x)} simulations are valid. Check the "
                "simulator, or narrow the prior to where it works."
            )
        last, state.cache_seed = self._emulated, derive_seed(state.seed or 0, 0, index)
        with chance.stream(derive_seed(state.cache_seed, 0)), torch.no_grad():
            x, chances = self._trusted(runs, trials)
            if self.goes_on:
                fit = Emulated.fit(runs, x[:, noise.columns], last, False)
                self._stuck = is_stuck(runs, fit, len(state.batches[-1].x))
                selection = selection_of(fit)
            else:
                state.surrogate = surrogate = EmulatorSurrogate.of(runs, x, last)
                fit, selection = surrogate.fit, surrogate.selection
            self._emulated, variance = fit, own_variance(runs, fit)
        state.history.append(Round(len(data.x), selection, time.perf_counter() - start))
        if variance > ROUNDING_VARIANCE and not self._is_random:
            self._is_random = True
            warn(f"{ON_TOP} If it already adds the measurement noise, leave one of the two out.")
        if variance > SLIGHT_VARIANCE:
            self._leave_emulator(index)
        elif not self.goes_on:
            self._finish(runs, chances)

    def _trusted(self, runs: Runs, x: Tensor) -> tuple[Tensor, Tensor | None]:
        """The flat trials without likely errors if the study is robust, and each value's chance."""
        chances = None
        if self.trainer.state.robust:
            start = self._emulated.reference if self._emulated else None
            chances = (suspects := suspects_of(runs, x, start)).chances
            x = x.masked_fill(suspects.mask, math.nan)
        return x[x[:, runs.noise.columns].isfinite().any(1)], chances

    def _finish(self, runs: Runs, chances: Tensor | None) -> None:
        state = self.trainer.state
        assert state.layout is not None
        state.num_trained_batches = len(state.batches)
        self.posterior = posterior = self.trainer.posterior()
        posterior.observe(self.observed(state.layout), self.design and self.design.labelled)
        posterior.note_reading(self.x_o)
        posterior.state.outliers = chances
        if failed := int((~runs.valid).sum()):
            warn(
                f"{failed:,} of {len(runs.valid):,} simulations hold NaN or infinite values. They "
                "count as failures, whose probability was learned."
            )

    def _leave_emulator(self, index: int) -> None:
        """Go on with the default method, from all runs so far with the noise drawn for each."""
        state, self.emulates = self.trainer.state, False
        state.batches, state.history, state.surrogate = [], [], None
        for number, (rows, x) in enumerate(self._rounds):
            # The emulator held the noise's parameters fixed, and a fit must see them vary.
            with chance.stream(derive_seed(state.cache_seed, 1, number)):
                drawn = self.trainer.prior.rounded(self.trainer.prior.sample(len(rows))).to(rows)
            rows[:, self.prior.dim : drawn.shape[1]] = drawn[:, self.prior.dim :]
            if number < index:
                self._append(rows, self._noisy(rows, x, number), 0)
        super().fit(rows, self._noisy(rows, x, index), index)
