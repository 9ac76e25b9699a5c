"""The posterior that `SeMPLE.build_posterior` returns."""

import math
import time
from dataclasses import replace
from os import PathLike
from typing import Any, Self

import torch
from torch import Tensor
from tqdm.auto import tqdm

from sbi_semple import _checks as checks
from sbi_semple import _storage
from sbi_semple._compat import (
    SAMPLE_OPTIONS,
    AsDistribution,
    NeuralPosterior,
    Potential,
    gradient_ascent,
    sample_with_sbi,
)
from sbi_semple._data import SummaryFn, summarise
from sbi_semple._history import format_history
from sbi_semple._priors import Prior
from sbi_semple._random import derive_seed, seeded
from sbi_semple._state import PosteriorState
from sbi_semple._target import Target
from sbi_semple.sampling.diagnostics import Diagnostics, diagnose

_CACHED_OBSERVATIONS = 8
_MIN_DRAWS_TO_CHECK = 200


class SeMPLEPosterior(NeuralPosterior):
    """The prior times the surrogate likelihood, as an sbi posterior.

    Get one from `SeMPLE.build_posterior` or `infer`. Wherever a method takes `x`, it defaults to
    the observation given to `set_default_x`, and several rows are independent trials.
    """

    potential_fn: Potential
    _map: Tensor | None

    def __init__(self, state: PosteriorState, prior: Prior, summary_fn: SummaryFn | None) -> None:
        self._state, self._prior, self._summary_fn = state, prior, summary_fn
        self._targets: dict[bytes, Target] = {}
        self.prior = AsDistribution(prior, prior.bounds)
        device = str(prior.device)
        potential = Potential(self._log_density, self.prior, device)
        super().__init__(potential, theta_transform=prior.space, device=device)
        self._purpose = f"Surrogate: {state.surrogate.selection.description}."
        if state.default_x is not None:
            self.set_default_x(state.default_x)

    @property
    def diagnostics(self) -> Diagnostics:
        """`acceptance_rate`, `ess`, `r_hat` and `distinct_share` of the latest draws."""
        if self._state.diagnostics is None:
            raise RuntimeError("Diagnostics describe the latest draws. Call .sample(...) first.")
        return self._state.diagnostics

    def summary(self) -> str:
        """A table of the rounds that led to this posterior."""
        return format_history(self._state.history)

    def set_default_x(self, x: Any) -> Self:
        """Set the observation to use when none is passed, and return this posterior."""
        values = self._process_x(x)
        if self._state.default_x is not None and not torch.equal(values, self._state.default_x):
            self._state.last_state = None
        exact = torch.equal(values.float().double(), values)
        self._x = values.float() if exact else values.clone()
        self._state.default_x, self._map = values.clone(), None
        self.potential_fn = self.potential_fn.bind(self._x)
        return self

    def sample(
        self,
        sample_shape: Any = (),
        x: Any = None,
        show_progress_bars: bool | None = None,
        **options: Any,
    ) -> Tensor:
        """Draw parameters of shape `(*sample_shape, L)`.

        The `options` of sbi's samplers, such as `thin`, are ignored with a warning.
        """
        _ignore(options)
        shape, values = _as_shape(sample_shape), self._x_else_default_x(x)
        if shape.numel() == 0:
            return torch.empty(*shape, self._prior.dim, device=self._prior.device)
        draws, concerns = self._draw_and_note(values, shape.numel(), show_progress_bars)
        for concern in concerns:
            checks.warn(concern)
        return draws.reshape(*shape, -1)

    def sample_batched(
        self, sample_shape: Any, x: Any, show_progress_bars: bool | None = None, **options: Any
    ) -> Tensor:
        """Draw for each of `B` observations in `x` separately; shape `(*sample_shape, B, L)`."""
        _ignore(options)
        shape, observations = _as_shape(sample_shape), self._process_x(x)
        if shape.numel() == 0:
            return torch.empty(
                *shape, len(observations), self._prior.dim, device=self._prior.device
            )
        hidden = not self._shows_bars(show_progress_bars)
        rows = tqdm(observations.split(1), desc="Observations", disable=hidden, delay=1)
        draws, concerns = zip(*(self._draw(row, shape.numel(), False) for row in rows), strict=True)
        if doubtful := [index for index, found in enumerate(concerns) if found]:
            checks.warn(
                f"For {len(doubtful)} of {len(draws)} observations, first in row {doubtful[0]}: "
                + concerns[doubtful[0]][0]
            )
        return torch.stack(draws, 1).reshape(*shape, len(draws), -1)

    def potential(self, theta: Any, x: Any = None, track_gradients: bool = False) -> Tensor:
        """The log posterior density up to a constant; −inf outside the prior's support."""
        with torch.set_grad_enabled(track_gradients):
            return self._log_density(theta, x)

    def log_prob(
        self, theta: Any, x: Any = None, norm_posterior: bool = True, track_gradients: bool = False
    ) -> Tensor:
        """The log posterior density, normalised by importance sampling once per observation."""
        constant = self._target(x).log_normaliser if norm_posterior else 0.0
        with torch.set_grad_enabled(track_gradients):
            return self._log_density(theta, x, constant)

    def log_likelihood(self, theta: Any, x: Any = None) -> Tensor:
        """The surrogate `log q(x | θ)`, in the units of `x` (or of the user's summaries)."""
        rows, shape = self._read_theta(theta)
        log_likelihood = self._state.surrogate.likelihood_at(self._target(x).x)
        return log_likelihood(rows).float().reshape(shape)

    def log_evidence(self, x: Any = None) -> tuple[float, float]:
        """`log p(x)` under the surrogate, and its Monte Carlo standard error.

        The error leaves out that of the surrogate itself, which is often larger.
        """
        if self._state.surrogate.discards_data:
            checks.warn(
                "The fit reduced x, so the evidence covers the rest of x only roughly. To compare "
                "models, train each with SeMPLE(prior, reduce_x=False)."
            )
        target = self._target(x)
        with seeded(self._state.cache_seed):
            concerns = target.surrogate.concerns(
                target.x, target.adapted.resample(_MIN_DRAWS_TO_CHECK)
            )
        for concern in concerns:
            checks.warn(concern)
        return target.log_evidence

    def map(
        self,
        x: Any = None,
        num_iter: int = 300,
        num_to_optimize: int = 20,
        learning_rate: float = 0.01,
        init_method: str | Tensor = "posterior",
        num_init_samples: int = 1_000,
        save_best_every: int = 10,
        show_progress_bars: bool = False,
        force_update: bool = False,
    ) -> Tensor:
        """The most probable parameters, shape `(1, L)`, by sbi's gradient ascent."""
        if x is None and self._map is not None and not force_update:
            return self._map
        values = self._x_else_default_x(x)
        if not isinstance(init_method, Tensor):
            checks.check_choice(init_method, "init_method", ("posterior", "proposal"))
            init_method = self.sample((num_init_samples,), values, show_progress_bars)
        with torch.enable_grad():
            best, _ = gradient_ascent(
                potential_fn=self.potential_fn.bind(values),
                inits=init_method,
                theta_transform=self.theta_transform,
                num_iter=num_iter,
                num_to_optimize=num_to_optimize,
                learning_rate=learning_rate,
                save_best_every=save_best_every,
                show_progress_bars=show_progress_bars,
            )
        best = best.detach().reshape(1, -1)
        if x is None:
            self._map = best
        return best

    def to_arviz(self, num_samples: int = 4_000, x: Any = None, parameter_names: Any = None) -> Any:
        """Draw four chains and return them as `arviz.InferenceData`. Needs the extra `arviz`."""
        try:
            import arviz
        except ImportError as error:
            raise ImportError("to_arviz needs ArviZ. Install the extra `arviz`.") from error
        names = self._names(parameter_names)
        length = math.ceil(checks.check_count(num_samples, "num_samples") / 4)
        chains = self.sample((4, length), x).cpu().numpy()
        return arviz.from_dict(
            posterior={name: chains[..., index] for index, name in enumerate(names)},
            observed_data={"x_o": self._x_else_default_x(x).cpu().numpy()},
        )

    def save(self, path: str | PathLike[str]) -> None:
        """Write this posterior atomically, as arrays and plain metadata."""
        _storage.save(path, "SeMPLEPosterior", self._state, self._prior, self._summary_fn)

    @classmethod
    def load(
        cls,
        path: str | PathLike[str],
        *,
        prior: Any = None,
        summary_fn: SummaryFn | None = None,
        device: torch.device | str = "cpu",
    ) -> Self:
        """Read a saved posterior without running any code from the file.

        A custom prior or a summary function is not in the file and must be passed again.
        """
        return cls(*_storage.load(path, "SeMPLEPosterior", prior, summary_fn, device), summary_fn)

    def to(self, device: torch.device | str) -> Self:
        """Return this posterior if it is on `device`; `load` is the way to move one."""
        if torch.device(device) != self._prior.device:
            raise ValueError("To move a posterior, save it and call load(path, device=...).")
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (replace(self._state), self._prior, self._summary_fn)

    def _names(self, names: Any) -> list[str]:
        default = [f"theta_{index + 1}" for index in range(self._prior.dim)]
        names = list(map(str, (self._state.parameter_names or default) if names is None else names))
        if not len(names) == len(set(names)) == len(default):
            raise ValueError(f"Pass {len(default)} distinct parameter names, not {names}.")
        return names

    def _shows_bars(self, request: bool | None) -> bool:
        return self._state.show_progress_bars if request is None else request

    def _is_default(self, values: Tensor) -> bool:
        return self._state.default_x is not None and torch.equal(values, self._state.default_x)

    def _process_x(self, x: Any) -> Tensor:
        values = self._state.layout.read(x, "The observation", self._prior.device)
        remedy = "Leave the missing values out of both the simulator's output and the observation."
        checks.check_finite(values, "The observation", remedy)
        return values

    def _x_else_default_x(self, x: Any) -> Tensor:
        if x is not None:
            return self._process_x(x)
        if self._state.default_x is None:
            raise ValueError("There is no observation. Pass x=x_o, or call .set_default_x(x_o).")
        return self._state.default_x

    def _target(self, x: Any) -> Target:
        values, state = self._x_else_default_x(x), self._state
        key = values.cpu().numpy().tobytes()
        if key not in self._targets:
            rows = summarise(values.clone(), self._summary_fn)
            checks.check_finite(rows, "The observation's summary", "Check summary_fn.")
            if len(self._targets) == _CACHED_OBSERVATIONS:
                del self._targets[next(iter(self._targets))]
            direct = state.sampler == "direct"
            self._targets[key] = Target(
                state.surrogate, self._prior, rows, direct, state.cache_seed
            )
        return self._targets[key]

    def _read_theta(self, theta: Any) -> tuple[Tensor, torch.Size]:
        if not isinstance(theta, Tensor):
            theta = checks.as_tensor(theta, "theta")
        dim = self._prior.dim
        theta = theta.reshape(-1, 1) if dim == 1 and theta.ndim < 2 else torch.atleast_2d(theta)
        if theta.shape[-1] != dim:
            raise ValueError(f"theta has shape {tuple(theta.shape)}. Pass shape (..., {dim}).")
        return theta.to(self._prior.device, torch.float64).reshape(-1, dim), theta.shape[:-1]

    def _log_density(self, theta: Any, x: Any, constant: float = 0.0) -> Tensor:
        rows, shape = self._read_theta(theta)
        log_density = self._target(x).log_density(rows) - constant
        return torch.where(log_density.isnan(), -math.inf, log_density).float().reshape(shape)

    def _propose(self, num_samples: int) -> Tensor:
        """Draws for another round. That round is the remedy for any concern, so none is raised."""
        return self._draw_and_note(self._x_else_default_x(None), num_samples, None)[0]

    def _draw_and_note(
        self, values: Tensor, num_samples: int, bars: bool | None
    ) -> tuple[Tensor, list[str]]:
        start = time.perf_counter()
        draws, concerns = self._draw(values, num_samples, self._shows_bars(bars))
        if self._is_default(values) or self._state.default_x is None:
            self._state.history[-1].note_draws(draws, self.diagnostics, time.perf_counter() - start)
        return draws, concerns

    def _draw(self, values: Tensor, num_samples: int, bars: bool) -> tuple[Tensor, list[str]]:
        state, target = self._state, self._target(values)
        state.num_calls += 1
        with seeded(None if state.seed is None else derive_seed(state.seed, state.num_calls)):
            if state.sampler in ("mcmc", "importance"):
                draws = sample_with_sbi(
                    state.sampler,
                    state.sampler_options,
                    self.potential_fn.bind(values),
                    AsDistribution(target.adapted.proposal, self._prior.bounds),
                    self.theta_transform,
                    num_samples,
                    bars,
                )
                chains, acceptance_rate = draws.reshape(1, num_samples, -1).double(), math.nan
            else:
                if self._is_default(values) and state.last_state is not None:
                    target.last_state = state.last_state
                with tqdm(total=num_samples, desc="Sampling", disable=not bars, delay=1) as bar:
                    chains, acceptance_rate = target.sample(num_samples, bar.update)
                if self._is_default(values):
                    state.last_state = target.last_state
        draws = chains.flatten(0, 1)[:num_samples]
        state.diagnostics = diagnose(chains, acceptance_rate)
        concerns = []
        if not target.checked:
            target.checked = num_samples >= _MIN_DRAWS_TO_CHECK
            concerns = state.surrogate.concerns(target.x, draws)
        if state.diagnostics.stuck:
            concerns.append(
                f"The chain is stuck, so its draws do not represent the posterior: "
                f"{state.diagnostics.distinct_share:.0%} are distinct, ESS is "
                f"{state.diagnostics.ess:.0f} and R-hat {state.diagnostics.r_hat:.2f}. Add a round "
                "of simulations, or use build_posterior(sample_with='mcmc')."
            )
        return draws.float(), concerns


def _ignore(options: dict[str, Any]) -> None:
    checks.check_names(options, SAMPLE_OPTIONS, "sample")
    if options:
        checks.warn(
            f"These options do nothing here: {', '.join(options)}. To tune sbi's MCMC, pass them "
            "as build_posterior(sample_with='mcmc', mcmc_parameters=...)."
        )


def _as_shape(sample_shape: Any) -> torch.Size:
    sizes = sample_shape if isinstance(sample_shape, tuple | list) else (sample_shape,)
    return torch.Size([checks.check_count(size, "Each size in sample_shape", 0) for size in sizes])
