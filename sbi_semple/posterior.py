"""The posterior that `SeMPLE.build_posterior` returns."""

import copy
import math
from os import PathLike
from typing import Any, Self

import torch
from torch import Tensor

from sbi_semple.checks import Report
from sbi_semple.compat import (
    SAMPLE_OPTIONS,
    AsDistribution,
    NeuralPosterior,
    Potential,
    check_arviz,
    gradient_ascent,
    posterior_groups,
    sample_with_sbi,
    to_arviz,
)
from sbi_semple.emulation import joint_prior
from sbi_semple.inputs import (
    SummaryFn,
    as_shape,
    check_choice,
    check_count,
    check_names,
    printable,
    warn,
    with_record,
)
from sbi_semple.kernels import own_settings
from sbi_semple.methods import Target
from sbi_semple.sampling import Diagnostics
from sbi_semple.simulation import Simulator
from sbi_semple.study import (
    Posterior,
    Predictor,
    format_history,
    format_parameters,
    load_state,
    predict,
    with_prior,
)


class SeMPLEPosterior(NeuralPosterior):
    """The prior times the surrogate likelihood, as an sbi posterior.

    Get one from `SeMPLE.build_posterior` or `infer`. Wherever a method takes `x`, it defaults to
    the observation given to `set_default_x`, and several rows are independent trials. If the
    simulations had `conditions`, each such method takes those too, one row per row of `x`.
    """

    potential_fn: Potential
    _map: Tensor | None

    def __init__(self, engine: Posterior) -> None:
        self.engine, prior = engine, engine.prior
        engine.foreign_sampler = self._draw_with_sbi
        self.prior = AsDistribution(prior, prior)
        device = str(prior.device)
        potential = Potential(self._log_density, self.prior, device)
        super().__init__(potential, theta_transform=prior.space, device=device)
        self._purpose = printable(f"Surrogate: {engine.state.surrogate.selection.description}.")
        if engine.state.default_x is not None:
            self.set_default_x(engine.state.default_x)

    def __repr__(self) -> str:
        return printable(super().__repr__())

    def __str__(self) -> str:
        return printable(super().__str__())

    @property
    def diagnostics(self) -> Diagnostics:
        """`acceptance_rate`, `ess`, `r_hat` and `distinct_share` of the latest draws."""
        if self.engine.state.diagnostics is None:
            raise RuntimeError("Diagnostics describe the latest draws. Call .sample(...) first.")
        return self.engine.state.diagnostics

    @property
    def default_x(self) -> Tensor | None:
        """A copy of the observation that is used when none is passed."""
        return None if self._x is None else self._x.clone()

    @default_x.setter
    def default_x(self, x: Any) -> None:
        self.set_default_x(x)

    @property
    def outliers(self) -> Tensor | None:
        """With `robust=True`, the probability that each value of `x_o` is an error; else None.

        It is shaped like `x_o`, or like its summaries under a `summary_fn`. In a table of trials,
        a row's values share one.
        """
        if not self.engine.state.robust:
            return None
        chances, shape = self.engine.outliers(), self.engine.state.given_shape
        return (
            chances.reshape(shape)
            if shape is not None and math.prod(shape) == chances.numel()
            else chances.squeeze(0)
        )

    def check(self, x: Any = None, *, conditions: Any = None) -> Report:
        """Test whether this posterior can be trusted. The simulator is not called.

        Returns:
            A report with `ok`, `findings`, `scope`, `mean_errors` and `plot()`. It prints as text.
        """
        return copy.deepcopy(self.engine.check(self.engine.read(x, conditions)))

    def summary(self) -> str:
        """A table of the rounds, what was read, and a table of named or discrete parameters."""
        engine = self.engine
        text = with_record(format_history(engine.state.history), engine.state.record)
        if engine.state.default_x is not None and (
            engine.prior.names or any(engine.prior.discrete)
        ):
            table = format_parameters(engine.names(None), engine.overview(), engine.prior.discrete)
            text += f"\n\n{table}"
        return text

    def set_default_x(self, x: Any, *, conditions: Any = None) -> Self:
        """Set the observation to use when none is passed, and return this posterior."""
        values = self.engine.observe(x, conditions)
        exact = torch.allclose(values.float().double(), values, 0, 0, equal_nan=True)
        self._x = values.float() if exact else values.clone()
        self._map = None
        self.potential_fn = self.potential_fn.bind(self._x)
        return self

    def sample(
        self,
        sample_shape: Any = (),
        x: Any = None,
        show_progress_bars: bool | None = None,
        *,
        conditions: Any = None,
        **options: Any,
    ) -> Tensor:
        """Draw parameters of shape `(*sample_shape, L)`.

        The `options` of sbi's samplers, such as `thin`, are ignored with a warning.
        """
        _ignore(options)
        shape = as_shape(sample_shape)
        draws = self.engine.sample(
            shape.numel(), self.engine.read(x, conditions), show_progress_bars
        )
        return draws.reshape(*shape, self.engine.prior.dim)

    def sample_batched(
        self,
        sample_shape: Any,
        x: Any,
        show_progress_bars: bool | None = None,
        *,
        conditions: Any = None,
        **options: Any,
    ) -> Tensor:
        """Draw for each of `B` observations in `x` separately; shape `(*sample_shape, B, L)`.

        One that cannot be used gets NaN for its draws, and a warning that names its row.
        """
        _ignore(options)
        shape = as_shape(sample_shape)
        draws = self.engine.sample_batched(
            shape.numel(), self.engine.read(x, conditions, checked=False), show_progress_bars
        )
        return draws.reshape(*shape, *draws.shape[1:])

    def potential(
        self, theta: Any, x: Any = None, track_gradients: bool = False, *, conditions: Any = None
    ) -> Tensor:
        """The log posterior density up to a constant; −inf outside the prior's support."""
        with torch.set_grad_enabled(track_gradients):
            return self._log_density(theta, self.engine.read(x, conditions))

    def log_prob(
        self,
        theta: Any,
        x: Any = None,
        norm_posterior: bool = True,
        track_gradients: bool = False,
        *,
        conditions: Any = None,
    ) -> Tensor:
        """The log posterior density, normalised by importance sampling once per observation.

        For discrete parameters it is a probability, and −inf between their values.
        """
        target = self.engine.target(x, conditions)
        constant = target.log_normaliser if norm_posterior else 0.0
        with torch.set_grad_enabled(track_gradients):
            log_density, rows = (
                self.engine.log_density(theta, target, constant),
                self.engine.read_theta(theta)[0],
            )
            between = (rows != self.engine.prior.coordinates.snapped(rows)).any(1)
            return log_density.masked_fill(between.view(log_density.shape), -math.inf)

    def log_likelihood(self, theta: Any, x: Any = None, *, conditions: Any = None) -> Tensor:
        """The surrogate `log q(x | θ)`, in the units of `x` or of its summaries."""
        return self.engine.log_likelihood(theta, self.engine.read(x, conditions))

    def log_evidence(self, x: Any = None, *, conditions: Any = None) -> tuple[float, float]:
        """`log p(x)` under the surrogate, and its Monte Carlo standard error.

        The error leaves out that of the surrogate itself, which is often larger.
        """
        return self.engine.log_evidence(self.engine.read(x, conditions))

    @own_settings()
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
        *,
        conditions: Any = None,
    ) -> Tensor:
        """The most probable parameters, shape `(1, L)`, by sbi's gradient ascent."""
        default = x is None and conditions is None
        if default and self._map is not None and not force_update:
            return self._map.clone()
        observation = self.engine.read(x, conditions)
        if not isinstance(init_method, str):
            init_method = self.engine.read_theta(init_method)[0].to(self.engine.prior.dtype)
        else:
            check_choice(init_method, "init_method", ("posterior", "proposal"))
            draws = self.sample((num_init_samples,), observation, show_progress_bars)
            init_method = self.engine.at_highest_level(draws, observation)
        with torch.enable_grad():
            best, _ = gradient_ascent(
                potential_fn=self._potential(self.engine.target(observation), observation.values),
                inits=init_method.clone(),
                theta_transform=self.theta_transform,
                num_iter=num_iter,
                num_to_optimize=num_to_optimize,
                learning_rate=learning_rate,
                save_best_every=save_best_every,
                show_progress_bars=show_progress_bars,
            )
        # Where no step gains, sbi 0.21 returns its best start in the wrong coordinates.
        found = self.engine.prior.coordinates.snapped(best.detach().reshape(1, -1))
        found = torch.cat([found, init_method.to(found)])
        best = found[self._log_density(found, observation).argmax(), None]
        if default:
            self._map = best.clone()
        return best

    def predict(
        self,
        num_draws: int,
        *,
        simulator: Simulator | None = None,
        conditions: Any = None,
        seed: int | None = None,
    ) -> tuple[Tensor, Any]:
        """Posterior draws `theta` `(num_draws, L)`, and a new simulation `x` at each.

        `x` has an axis of draws, then one for the rows of any conditions, and then the simulator's
        own. It is a dict if the simulator names its outputs, and a list if their lengths vary. An
        output that is laid out like the data gets any stated noise.

        Args:
            num_draws: How many.
            simulator: By default the one that `infer` had, called as it was then. Another may
                return any shape, such as a forecast or a derived quantity. It gets the observed
                conditions only if it cannot be called without them.
            conditions: Others in place of the observed ones, with any number of rows.
            seed: Fixes the result. By default it follows the posterior's own seed.
        """
        return predict(self.engine, num_draws, simulator, conditions, seed)

    def with_prior(self, prior: Any, *, noise_prior: Any = None) -> "SeMPLEPosterior":
        """A new, checked posterior from the same simulations. It warns if it leads beyond them.

        Args:
            prior: Any prior over the same parameters. If they have names, a dict may hold only
                those that change.
            noise_prior: Under a stated noise, another prior of its parameters; by default the same.
        """
        changed = with_prior(self.engine, prior, noise_prior)
        result = SeMPLEPosterior(changed)
        if changed.state.default_x is not None:
            changed.warn_of_doubts()
        return result

    def get_simulations(self) -> tuple[Tensor, Tensor, Tensor]:
        """As the trainer's. An emulator's are without the noise and its parameters."""
        return self.engine.all_simulations().as_in_sbi()

    def to_arviz(
        self,
        num_samples: int = 4_000,
        x: Any = None,
        parameter_names: Any = None,
        *,
        conditions: Any = None,
        num_predictions: int = 0,
        simulator: Simulator | None = None,
    ) -> Any:
        """Draw four chains, as ArviZ's `InferenceData` or, from its 1.0, `DataTree`.

        It has the groups `posterior`, `observed_data`, `prior`, `log_prior` and `log_likelihood`.

        Args:
            num_samples: The draws from the posterior, and from the prior.
            x: The observation, with any `conditions`.
            parameter_names: Others than the prior's.
            num_predictions: So many whole data sets are simulated for `posterior_predictive`, and
                as many for `prior_predictive`.
            simulator: The study's, if this posterior does not have it.
        """
        check_arviz()
        engine, names = self.engine, self.engine.names(parameter_names)
        count = check_count(num_predictions, "num_predictions", 0)
        length = math.ceil(max(check_count(num_samples, "num_samples"), count) / 4)
        observation = engine.read(x, conditions)
        predictor = Predictor.of(engine, simulator, observation) if count else None
        chains = self.sample((4, length), observation)
        return to_arviz(posterior_groups(engine, observation, chains, names, predictor, count))

    def save_report(self, path: str | PathLike[str]) -> None:
        """Write one HTML page with the verdict, tables and pictures. It loads nothing else."""
        from sbi_semple.report import write_page

        write_page(path, self.engine)

    def save(self, path: str | PathLike[str]) -> None:
        """Write this posterior atomically, as arrays and plain metadata."""
        self.engine.save(path)

    @classmethod
    def load(
        cls,
        path: str | PathLike[str],
        *,
        prior: Any = None,
        summary_fn: SummaryFn | None = None,
        device: torch.device | str = "cpu",
        noise: Any = None,
        noise_prior: Any = None,
    ) -> Self:
        """Read a saved posterior without running any code from the file.

        A custom prior, a summary function or a noise function is not in the file and must be
        passed again. Any `noise_prior` goes with the `prior`.
        """
        prior = None if prior is None else joint_prior(prior, noise_prior)
        state = load_state(path, "SeMPLEPosterior", prior, summary_fn, device, noise)
        return cls(Posterior(*state, summary_fn))

    def to(self, device: torch.device | str) -> Self:
        """Return this posterior if it is on `device`; `load` is the way to move one."""
        if torch.device(device) != self.engine.prior.device:
            raise ValueError("To move a posterior, save it and call load(path, device=...).")
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.engine.copy(),)

    def _log_density(self, theta: Any, x: Any) -> Tensor:
        return self.engine.log_density(theta, self.engine.target(x))

    def _potential(self, target: Target, values: Tensor) -> Potential:
        """One target's potential. sbi sees values without NaN, which it would refuse."""
        potential = self.potential_fn.bind(values.nan_to_num())
        potential.evaluate = lambda theta, _: self.engine.log_density(theta, target)
        return potential

    def _draw_with_sbi(self, target: Target, values: Tensor, count: int, bars: bool) -> Tensor:
        state = self.engine.state
        proposal = AsDistribution(target.adapted.proposal, self.engine.prior)
        potential = self._potential(target, values)
        return sample_with_sbi(
            state.sampler,
            state.sampler_options,
            potential,
            proposal,
            self.theta_transform,
            count,
            bars,
        )


def _ignore(options: dict[str, Any]) -> None:
    check_names(options, SAMPLE_OPTIONS, "sample")
    if options:
        warn(
            f"These options do nothing here: {', '.join(options)}. To tune sbi's MCMC, pass them "
            "as build_posterior(sample_with='mcmc', mcmc_parameters=...)."
        )
