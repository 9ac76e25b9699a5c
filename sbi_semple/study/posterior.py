"""A fit and a prior, asked about observations."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from os import PathLike
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from sbi_semple.inputs import (
    Prior,
    SummaryFn,
    check_finite,
    derive_seed,
    draw_seed,
    outside_inference_mode,
    read_like,
    seeded,
    summarise,
    warn,
)
from sbi_semple.methods import Target
from sbi_semple.sampling import diagnose
from sbi_semple.study.history import Round
from sbi_semple.study.saving import save_state
from sbi_semple.study.state import PosteriorState

CACHED_OBSERVATIONS = 8
# Fewer draws say too little about where a posterior lies.
MIN_DRAWS_TO_CHECK = 200


class Posterior:
    """What stands behind `SeMPLEPosterior`. An `x` of None means the default observation.

    Attributes:
        foreign_sampler: Draws `(target, values, count, bars)` where the state names one of sbi's.
    """

    foreign_sampler: Callable[[Target, Tensor, int, bool], Tensor]

    def __init__(
        self,
        state: PosteriorState,
        prior: Prior,
        summary_fn: SummaryFn | None,
        on_draws: Callable[[Round], None] | None = None,
    ) -> None:
        self._on_draws = on_draws
        self.state, self.prior, self.summary_fn = state, prior, summary_fn
        self._targets: dict[bytes, Target] = {}

    def copy(self) -> "Posterior":
        """The same posterior, without what was cached."""
        return Posterior(
            replace(self.state, history=list(self.state.history)), self.prior, self.summary_fn
        )

    def save(self, path: str | PathLike[str]) -> None:
        """Write the state."""
        save_state(path, "SeMPLEPosterior", self.state, self.prior, self.summary_fn)

    def values(self, x: Any) -> Tensor:
        """The checked observation, one trial a row."""
        if x is None:
            if self.state.default_x is None:
                raise ValueError(
                    "There is no observation. Pass x=x_o, or call .set_default_x(x_o)."
                )
            return self.state.default_x
        values = self.state.layout.read(x, "The observation", self.prior.device)
        remedy = "Leave the missing values out of both the simulator's output and the observation."
        check_finite(values, "The observation", remedy)
        return values

    def observe(self, x: Any) -> Tensor:
        """Make `x` the default observation, and return its values."""
        values = self.values(x)
        if not self._is_default(values):
            self.state.last_state = None
        self.state.default_x = values.clone()
        return values

    @outside_inference_mode
    def target(self, x: Any) -> Target:
        """The posterior of one observation."""
        values, state = self.values(x), self.state
        key = values.cpu().numpy().tobytes()
        if key not in self._targets:
            rows = summarise(values.clone(), self.summary_fn)
            check_finite(rows, "The observation's summary", "Check summary_fn.")
            if len(self._targets) == CACHED_OBSERVATIONS:
                del self._targets[next(iter(self._targets))]
            direct = state.sampler == "direct"
            self._targets[key] = Target(state.surrogate, self.prior, rows, direct, state.cache_seed)
        return self._targets[key]

    def sample(self, count: int, x: Any = None, bars: bool | None = None) -> Tensor:
        """Draws `(count, L)`, with a warning for each concern."""
        values = self.values(x)
        if count == 0:
            return self.prior.probes[:0].to(self.prior.dtype)
        draws, concerns = self._draw_and_note(values, count, bars)
        for concern in concerns:
            warn(concern)
        return draws

    def sample_batched(self, count: int, x: Any, bars: bool | None) -> Tensor:
        """Draws `(count, B, L)` for `B` observations, with one warning for them all."""
        observations = self.values(x)
        if count == 0:
            return self.prior.probes[:0, None].to(self.prior.dtype).repeat(1, len(observations), 1)
        hidden = not self._shows_bars(bars)
        rows = tqdm(observations.split(1), desc="Observations", disable=hidden, delay=1)
        draws, concerns = zip(*(self._draw(row, count, False) for row in rows), strict=True)
        if doubtful := [index for index, found in enumerate(concerns) if found]:
            warn(
                f"For {len(doubtful)} of {len(draws)} observations, first in row {doubtful[0]}: "
                + concerns[doubtful[0]][0]
            )
        return torch.stack(draws, 1)

    def propose(self, count: int) -> Tensor:
        """Draws for another round. That round is the remedy for any concern, so none is raised."""
        draws, state = self._draw_and_note(self.values(None), count, None)[0], self.state
        if state.diagnostics is None or not state.diagnostics.stuck:
            return draws
        with seeded(None if state.seed is None else derive_seed(state.seed, state.num_calls, 0)):
            return self.prior.rounded(self.target(None).spread_draws(count))

    def log_density(self, theta: Any, target: Target, constant: float = 0.0) -> Tensor:
        """The target's log density less `constant`, at parameters `(..., L)`."""
        rows, shape = self.read_theta(theta)
        log_density = target.log_density(rows) - constant
        return torch.where(log_density.isnan(), -math.inf, log_density).float().reshape(shape)

    def log_likelihood(self, theta: Any, x: Any) -> Tensor:
        """The surrogate's `log q(x | θ)`."""
        rows, shape = self.read_theta(theta)
        return self.state.surrogate.likelihood_at(self.target(x).x)(rows).float().reshape(shape)

    def log_evidence(self, x: Any) -> tuple[float, float]:
        """`log p(x)` and its Monte Carlo error."""
        if self.state.surrogate.discards_data:
            warn(
                "The fit reduced x, so the evidence covers the rest of x only roughly. To compare "
                "models, train each with SeMPLE(prior, reduce_x=False)."
            )
        target = self.target(x)
        with seeded(self.state.cache_seed):
            concerns = target.surrogate.concerns(
                target.x, target.adapted.resample(MIN_DRAWS_TO_CHECK)
            )
        for concern in concerns:
            warn(concern)
        return target.log_evidence

    def names(self, names: Any) -> list[str]:
        """The parameters' names: those given, those of the simulations, or numbered ones."""
        default = [f"theta_{index + 1}" for index in range(self.prior.dim)]
        names = list(map(str, (self.state.parameter_names or default) if names is None else names))
        if not len(names) == len(set(names)) == len(default):
            raise ValueError(f"Pass {len(default)} distinct parameter names, not {names}.")
        return names

    def _shows_bars(self, request: bool | None) -> bool:
        return self.state.show_progress_bars if request is None else request

    def read_theta(self, theta: Any) -> tuple[Tensor, torch.Size]:
        """Parameters `(..., L)` as rows, matched by name, and their leading shape."""
        if not isinstance(theta, Tensor):
            theta = read_like(theta, "theta", self.state.parameter_names)
        dim = self.prior.dim
        theta = theta.reshape(-1, 1) if dim == 1 and theta.ndim < 2 else torch.atleast_2d(theta)
        if theta.shape[-1] != dim:
            raise ValueError(f"theta has shape {tuple(theta.shape)}. Pass shape (..., {dim}).")
        return theta.to(self.prior.device, torch.float64).reshape(-1, dim), theta.shape[:-1]

    def _is_default(self, values: Tensor) -> bool:
        return self.state.default_x is not None and torch.equal(values, self.state.default_x)

    def _draw_and_note(
        self, values: Tensor, count: int, bars: bool | None
    ) -> tuple[Tensor, list[str]]:
        start, state = time.perf_counter(), self.state
        draws, concerns = self._draw(values, count, self._shows_bars(bars))
        if state.diagnostics and (self._is_default(values) or state.default_x is None):
            seconds = time.perf_counter() - start
            state.history[-1] = state.history[-1].with_draws(draws, state.diagnostics, seconds)
            if self._on_draws is not None:
                self._on_draws(state.history[-1])
        return draws, concerns

    def _draw(self, values: Tensor, count: int, bars: bool) -> tuple[Tensor, list[str]]:
        state, target = self.state, self.target(values)
        state.num_calls += 1
        with seeded(None if state.seed is None else derive_seed(state.seed, state.num_calls)):
            if state.sampler in ("mcmc", "importance"):
                with seeded(draw_seed()):  # sbi's samplers draw from NumPy's stream too.
                    draws = self.foreign_sampler(target, values, count, bars)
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
        if not target.checked:
            target.checked = count >= MIN_DRAWS_TO_CHECK
            concerns = state.surrogate.concerns(target.x, draws)
        if state.diagnostics.stuck:
            concerns.append(
                f"The chain is stuck, so its draws do not represent the posterior: "
                f"{state.diagnostics.distinct_share:.0%} are distinct, ESS is "
                f"{state.diagnostics.ess:.0f} and R-hat {state.diagnostics.r_hat:.2f}. Add a round "
                "of simulations, or use build_posterior(sample_with='mcmc')."
            )
        return self.prior.rounded(draws), concerns
