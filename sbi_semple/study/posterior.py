"""A fit and a prior, asked about observations."""

import copy
import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import cached_property, partial
from os import PathLike
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from sbi_semple.checks import (
    Evidence,
    Finding,
    Report,
    examine,
    examine_emulator,
    place_of,
    reach_verdicts,
    suspects_near,
    suspects_of,
    value_findings,
)
from sbi_semple.inputs import (
    Batch,
    Observation,
    Prior,
    SummaryFn,
    TrainingData,
    derive_seed,
    draw_seed,
    gap_lines,
    listed,
    seeded,
    warn,
)
from sbi_semple.kernels import chance, own_settings
from sbi_semple.methods import (
    Automatic,
    EmulatorSurrogate,
    Surrogate,
    Target,
    batch_size,
    draw_batch,
    suits_batches,
)
from sbi_semple.sampling import diagnose
from sbi_semple.study.caller import Caller
from sbi_semple.study.history import Round
from sbi_semple.study.observing import Observer
from sbi_semple.study.proposing import on_a_plateau, stepped, tempering
from sbi_semple.study.saving import save_state
from sbi_semple.study.state import PosteriorState

CACHED_OBSERVATIONS = 8
# These know a mean to 0.02 SD.
OVERVIEW_DRAWS = 4_000
# With a larger error in the prior's log integral, an evidence could mislead.
MAX_CONSTANT_ERROR = 0.3
# Fewer draws say too little about where a posterior lies.
MIN_DRAWS_TO_CHECK = 200
# So many draws know the median of a log density to some 0.1 nats for each parameter.
MIN_LEVEL_DRAWS = 30
# After this many observations, as in a calibration study, the automatic check is the cheap one.
THOROUGH_CHECKS = 3
# A saved posterior keeps its latest simulations up to this many values, or this many rows.
MAX_SAVED_VALUES = 10_000_000
MIN_SAVED_ROWS = 500


def _latest(batches: list[Batch]) -> list[Batch]:
    kept = list[Batch]()
    room = max(MIN_SAVED_ROWS, MAX_SAVED_VALUES // batches[0].x.shape[1]) if batches else 0
    for batch in reversed(batches):
        if room > 0:
            kept.insert(
                0,
                batch
                if len(batch.x) <= room
                else Batch(batch.theta[-room:].clone(), batch.x[-room:].clone(), batch.round),
            )
        room -= len(batch.x)
    return kept


def warn_of(findings: Sequence[str]) -> None:
    """One warning for all findings, if there are any."""
    if findings:
        warn("\n".join(findings))


class Posterior(Observer):
    """What stands behind `SeMPLEPosterior`.

    Attributes:
        foreign_sampler: Draws `(target, values, count, bars)` where the state names one of sbi's.
        of_population: Whether its trials are many individuals', and so share no posterior.
        caller: The simulator of the study that made it. No copy or file has that.
    """

    foreign_sampler: Callable[[Target, Tensor, int, bool], Tensor]
    of_population = False
    caller: Caller | None = None

    def __init__(
        self,
        state: PosteriorState,
        prior: Prior,
        summary_fn: SummaryFn | None,
        on_draws: Callable[[Round], None] | None = None,
    ) -> None:
        super().__init__(state, prior, summary_fn)
        self._on_draws = on_draws
        self._targets: dict[bytes, Target] = {}
        self._reports: dict[bytes, Report] = {}

    def copy(self) -> "Posterior":
        """The same posterior without its caches, and with as many simulations as a file gets."""
        state = replace(
            self.state, history=list(self.state.history), batches=_latest(self.state.batches)
        )
        return Posterior(state, self.prior, self.summary_fn)

    def reseeded(self, seed: int) -> "Posterior":
        """A view whose draws follow this seed alone, and leave this one's stream as it is."""
        view = copy.copy(self)
        view.state = replace(
            self.state, seed=seed, num_calls=0, history=list(self.state.history), last_state=None
        )
        view._on_draws = None  # noqa: SLF001
        for target in self._targets.values():  # The published method's chain would run on.
            target.last_state = None
        return view

    def save(self, path: str | PathLike[str]) -> None:
        """Write the state."""
        save_state(path, "SeMPLEPosterior", self.copy().state, self.prior, self.summary_fn)

    @own_settings()
    def target(self, x: Any, conditions: Any = None) -> Target:
        """The posterior of one observation."""
        observation, state = self.read(x, conditions), self.state
        if (key := observation.key) not in self._targets:
            surrogate, rows = self.rows(observation)
            if len(self._targets) == CACHED_OBSERVATIONS:
                del self._targets[next(iter(self._targets))]
            direct = state.sampler == "direct"
            self._targets[key] = Target(surrogate, self.prior, rows, direct, state.cache_seed)
        return self._targets[key]

    @own_settings()
    def sample(self, count: int, x: Any = None, bars: bool | None = None) -> Tensor:
        """Draws `(count, L)`, with a warning for each concern."""
        values = self.read(x)
        if count == 0:
            return self.prior.probes[:0].to(self.prior.dtype)
        target = self.target(values)
        draws, concerns = self._draw_and_note(values, target, count, bars)
        if count >= MIN_DRAWS_TO_CHECK or len(self._reports) < THOROUGH_CHECKS:
            concerns = self._unreported(values, target) + concerns
        warn_of(concerns)
        return draws

    @own_settings()
    def overview(self) -> Tensor:
        """Draws for the default observation that are always the same, and leave no trace."""
        with chance.stream(derive_seed(self.state.cache_seed, 5)), torch.no_grad():
            target = copy.copy(self.target(None))
            target.last_state = None
            return self.prior.rounded(
                target.sample(OVERVIEW_DRAWS, lambda _: None)[0].flatten(0, 1)
            )

    @own_settings()
    def check(self, x: Any = None, thorough: bool = True) -> Report:
        """The report on an observation."""
        observation, state = self.read(x), self.state
        if (report := self._reports.get(observation.key)) is None:
            target = self.target(observation)
            evidence = self._evidence(observation) if state.batches else None
            with chance.stream(derive_seed(state.cache_seed, 4)), torch.no_grad():
                report = self._examined(target, evidence, thorough)
                if state.new_prior and evidence is not None:
                    draws, data = target.adapted.resample(OVERVIEW_DRAWS), self.all_simulations()
                    report = report.beside(
                        reach_verdicts(self.prior, draws, data.theta, self.names(None))
                    )
            if evidence is not None and self.emulated is None:
                report = report.after(
                    value_findings(evidence.simulations, state.layout, observation, state.robust)
                )
            report = report.after([Finding(text, "bias") for text in state.doubts])
            if thorough:
                self._reports[observation.key] = report
        return report

    def _examined(self, target: Target, evidence: Evidence | None, thorough: bool) -> Report:
        if not isinstance(target.surrogate, EmulatorSurrogate) or evidence is None:
            return examine(target, evidence, self.names(None), thorough)
        place = None if self.state.robust else partial(place_of, evidence)
        return examine_emulator(
            target, target.surrogate.fit, self.runs(target.x), self.names(None), place
        )

    def _evidence(self, observation: Observation) -> Evidence:
        state, default = self.state, self._is_default(observation)
        fresh = TrainingData.join([state.fresh], state.layout) if default and state.fresh else None
        change = state.history[-1].change if default else None
        trials = self.trusted(observation)[1].nonzero()[:, 0]
        return Evidence(self.simulations(), fresh, change, trials, self.is_field, state.robust)

    def _screen(self, observation: Observation) -> Tensor:
        """Simulations under the posterior tell errors best, and that in turn leaves them out."""
        state = self.state
        if self.emulated is not None:
            x = self.flat(observation)[0]
            return suspects_of(self.runs(x), x, self.emulated.reference).chances
        if self.of_population or (state.robust and self.interim):
            return super()._screen(observation)
        if state.robust:
            surrogate, rows = self.rows(observation, super()._screen(observation))
            target = Target(surrogate, self.prior, rows, False, state.cache_seed, rough=True)
        else:
            target = self.target(observation)
        x = self.flat(observation)[0]
        return suspects_near(target, x, self.simulations(), self.is_field).chances

    def leave_out(self, chances: Tensor) -> None:
        """Take these for the chances that the default observation's values are errors."""
        self.state.outliers = chances
        self._targets.clear()
        self._reports.clear()

    def _unreported(self, observation: Observation, target: Target) -> list[str]:
        """The automatic check's findings, the first time that they are asked for."""
        if target.checked or not self.state.check:
            return []
        target.checked = True
        notes = gap_lines(0, self.count_gaps(observation)[1])
        return [*notes, *self.check(observation, len(self._reports) < THOROUGH_CHECKS).findings]

    def warn_of_doubts(self) -> None:
        """Run the automatic check on the default observation."""
        warn_of(self._unreported(self.read(None), self.target(None)))

    @own_settings()
    def sample_batched(self, count: int, x: Any, bars: bool | None) -> Tensor:
        """Draws `(count, B, L)` for `B` observations, with one warning for them all."""
        observations = self.read(x).each()
        if count == 0:
            return self.prior.probes[:0, None].to(self.prior.dtype).repeat(1, len(observations), 1)
        state, draws, concerns = self.state, [], []
        usable, errors = self._usable(observations)
        fits = list(usable.values())
        jobs = zip(
            [observations[k] for k in usable], fits, self._together(fits, count), strict=True
        )
        hidden = not self._shows_bars(bars)
        for row, (surrogate, flat), drawn in tqdm(
            jobs, "Observations", len(fits), disable=hidden, delay=1
        ):
            found = list[str]()
            if drawn is None:
                direct = state.sampler == "direct"
                target = Target(surrogate, self.prior, flat, direct, state.cache_seed, once=True)
                drawn, found = self._draw(row, target, count, False)
            draws.append(drawn)
            concerns.append(
                (surrogate.concerns(flat, drawn.double()) if state.check else []) + found
            )
        if doubtful := [(k, found) for k, found in zip(usable, concerns, strict=True) if found]:
            warn(
                f"For {len(doubtful)} of {len(observations)} observations, first in row "
                f"{doubtful[0][0]}: {doubtful[0][1][0]}"
            )
        if errors:
            warn(
                f"The observations in row(s) {listed(errors)} cannot be used, and their draws are "
                f"NaN. {next(iter(errors.values()))}"
            )
        made, blank = dict(zip(usable, draws, strict=True)), torch.full_like(draws[0], math.nan)
        return torch.stack([made.get(index, blank) for index in range(len(observations))], 1)

    def _usable(
        self, observations: list[Observation]
    ) -> tuple[dict[int, tuple[Surrogate, Tensor]], dict[int, ValueError]]:
        """By row, the fit for each observation or the reason for none. Raises if none is left."""
        fits, errors = dict[int, tuple[Surrogate, Tensor]](), dict[int, ValueError]()
        for index, each in enumerate(observations):
            try:
                self.state.layout.check(each.values, "The observation", self.state.allow_missing)
                fits[index] = self.rows(each)
            except ValueError as error:
                errors[index] = error
        if not fits:
            raise errors[0]
        return fits, errors

    def _together(
        self, fits: list[tuple[Surrogate, Tensor]], count: int
    ) -> Iterator[Tensor | None]:
        """Draws for each observation that a batch can serve, and None for others."""
        state, x = self.state, [rows for _, rows in fits]
        alike = all(fit is state.surrogate and len(rows) == 1 for fit, rows in fits)
        if not alike or state.sampler != "imh" or not suits_batches(state.surrogate, self.prior):
            yield from [None] * len(fits)
            return
        for rows in torch.cat(x).split(batch_size(count, self.prior)):
            with self.own_stream(), torch.no_grad():
                draws, rates, mixed = draw_batch(state.surrogate, self.prior, rows, count)
            state.diagnostics = diagnose(self.prior.coordinates(draws[-1:]), float(rates[-1]))
            rounded = (
                self.prior.rounded(own) if ok else None
                for own, ok in zip(draws, mixed, strict=True)
            )
            yield from rounded

    def own_stream(self) -> AbstractContextManager[None]:
        """The random numbers of the next call."""
        state = self.state
        state.num_calls += 1
        return chance.stream(
            None if state.seed is None else derive_seed(state.seed, state.num_calls)
        )

    def _tempering(self, count: int) -> list[tuple[float, int]]:
        surrogate, rows = self.rows(self.read(None))
        return tempering(count, surrogate.num_trials(rows), surrogate.selection.num_simulations)

    def _tempered(self, power: float) -> Target:
        surrogate, rows = self.rows(self.read(None))
        return Target(surrogate, self.prior, rows, False, self.state.cache_seed, power, True)

    @cached_property
    def proposing(self) -> Target:
        """The sharpest target from which another round draws."""
        return self._tempered(self._tempering(1)[-1][0])

    @own_settings()
    def propose(self, count: int) -> Tensor:
        """Draws for another round. That round is the remedy for any concern, so none is raised."""
        observation, state = self.read(None), self.state
        if isinstance(state.method, Automatic):
            wide, sharp = self._tempering(count)[:-1], self.proposing
        else:
            wide, sharp = [], self.target(None)
        drawn = []
        for power, size in wide:
            theta = self._proposed(observation, target := self._tempered(power), size)
            drawn.append(self._off_any_plateau(target, theta))
        drawn.append(self._proposed(observation, sharp, count - sum(map(len, drawn))))
        with chance.stream(derive_seed(state.cache_seed, 7)):
            return stepped(torch.cat(drawn)[:count], self.prior)

    def _off_any_plateau(self, target: Target, theta: Tensor) -> Tensor:
        def strays(rows: Tensor) -> Tensor:
            heights = target.log_density(rows.double()) - self.prior.log_prob(rows.double())
            return on_a_plateau(heights, self.prior.space.dim)

        # A few draws tell whether there is one, and the likelihood may be dear.
        return theta[~strays(theta)] if strays(theta[:MIN_DRAWS_TO_CHECK]).any() else theta

    def _proposed(self, observation: Observation, target: Target, count: int) -> Tensor:
        """Draws from one target or, if its chain is stuck, from around it."""
        state, draws = self.state, self._draw_and_note(observation, target, count, None)[0]
        if state.diagnostics is None or not state.diagnostics.stuck:
            return draws
        seed = None if state.seed is None else derive_seed(state.seed, state.num_calls, 0)
        with chance.stream(seed):
            return self.prior.rounded(target.spread_draws(count))

    @own_settings()
    def log_density(self, theta: Any, target: Target, constant: float = 0.0) -> Tensor:
        """The target's log density less `constant`, at parameters `(..., L)`."""
        rows, shape = self.read_theta(theta)
        log_density = target.log_density(rows) - constant
        return torch.where(log_density.isnan(), -math.inf, log_density).float().reshape(shape)

    @own_settings()
    def at_highest_level(self, draws: Tensor, observation: Observation) -> Tensor:
        """The draws at those values of any discrete parameters where the density is highest.

        A fit can have a narrow bump that holds little mass, so heights are compared by medians.
        """
        if (whole := self.prior.whole) is None:
            return draws
        _, levels, counts = draws[:, whole].unique(dim=0, return_inverse=True, return_counts=True)
        heights = self.target(observation).log_density(draws.double())
        common = (counts >= MIN_LEVEL_DRAWS).nonzero()[:, 0].tolist()
        if counts[common].sum() < len(draws) / 2:  # Most values are too rare for a median.
            return draws
        return draws[levels == max(common, key=lambda k: float(heights[levels == k].median()))]

    @own_settings()
    def log_likelihood(self, theta: Any, x: Any) -> Tensor:
        """The surrogate's `log q(x | θ)`."""
        rows, shape = self.read_theta(theta)
        target = self.target(x)
        return target.surrogate.likelihood_at(target.x)(rows).float().reshape(shape)

    def log_likelihoods(self, theta: Tensor, observation: Observation) -> Tensor:
        """Its terms `(n, trials)` at rows `(n, L)`. An emulator has one term for all trials."""
        target = self.target(observation)
        if self.emulated is not None:
            return target.surrogate.likelihood_at(target.x)(theta)[:, None]
        kept = self.trusted(observation)[1]
        terms = [target.surrogate.likelihood_at(trial)(theta) for trial in target.x.split(1)]
        result = theta.new_zeros(len(theta), len(kept))
        result[:, kept] = torch.stack(terms, 1).to(result)
        return result

    @own_settings()
    def log_evidence(self, x: Any) -> tuple[float, float]:
        """`log p(x)` and its Monte Carlo error."""
        target = self.target(x)
        if target.surrogate.discards_data:
            warn(
                "The fit reduced x to summaries of its own, so this evidence is not comparable "
                "with that of any other fit. To compare models, train each with the same "
                "summary_fn, if any, and SeMPLE(prior, reduce_x=False)."
            )
        with chance.stream(self.state.cache_seed):
            concerns = target.surrogate.concerns(
                target.x, target.adapted.resample(MIN_DRAWS_TO_CHECK)
            )
        warn_of(concerns)
        if (error := self.prior.constant.error) > MAX_CONSTANT_ERROR:
            raise ValueError(
                "The evidence needs a prior that integrates to one, and this one's constant could "
                "not be estimated. State it by torch's or SciPy's distributions, or in parameters "
                "that all vary freely."
            )
        value, own_error = target.log_evidence
        return value, math.hypot(own_error, error)

    def _shows_bars(self, request: bool | None) -> bool:
        return self.state.show_progress_bars if request is None else request

    def note_draws(self) -> None:
        """Tell the trainer, if there is one, about the latest round's draws."""
        if self._on_draws is not None:
            self._on_draws(self.state.history[-1])

    def _draw_and_note(
        self, values: Observation, target: Target, count: int, bars: bool | None
    ) -> tuple[Tensor, list[str]]:
        start, state = time.perf_counter(), self.state
        draws, concerns = self._draw(values, target, count, self._shows_bars(bars))
        if state.diagnostics and (self._is_default(values) or state.default_x is None):
            seconds = time.perf_counter() - start
            state.history[-1] = state.history[-1].with_draws(draws, state.diagnostics, seconds)
            self.note_draws()
        return draws, concerns

    @own_settings()
    def _draw(
        self, values: Observation, target: Target, count: int, bars: bool
    ) -> tuple[Tensor, list[str]]:
        state = self.state
        with self.own_stream():
            if state.sampler in ("mcmc", "importance"):
                with seeded(draw_seed()):  # sbi's samplers draw from NumPy's stream too.
                    draws = self.foreign_sampler(target, values.values, count, bars)
                chains, acceptance_rate = draws.reshape(1, count, -1).double(), math.nan
            else:
                if self._is_default(values) and state.last_state is not None:
                    target.last_state = state.last_state
                with tqdm(total=count, desc="Sampling", disable=not bars, delay=1) as bar:
                    chains, acceptance_rate = target.sample(count, bar.update)
                if self._is_default(values):
                    state.last_state = target.last_state
        draws = chains.flatten(0, 1)[:count]
        state.diagnostics = diagnose(self.prior.coordinates(chains), acceptance_rate)
        concerns = []
        if state.diagnostics.stuck:
            concerns.append(
                f"The chain is stuck, so its draws do not represent the posterior: "
                f"{state.diagnostics.distinct_share:.0%} are distinct, ESS is "
                f"{state.diagnostics.ess:.0f} and R-hat {state.diagnostics.r_hat:.2f}. Add a round "
                "of simulations, or use build_posterior(sample_with='mcmc')."
            )
        return self.prior.rounded(draws), concerns
