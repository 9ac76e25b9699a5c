"""The trainer, which stands where sbi's `NLE` or `NPE` does."""

import math
import time
from collections.abc import Collection
from os import PathLike
from typing import Any, Self

import torch
from torch import Tensor

from sbi_semple import _checks as checks
from sbi_semple import _compat, _storage
from sbi_semple._automatic import EFFORTS, Automatic
from sbi_semple._data import Batch, Layout, SummaryFn, TrainingData, column_names, summarise
from sbi_semple._history import Round, format_history
from sbi_semple._priors import Prior
from sbi_semple._published import TARGETS, Published
from sbi_semple._random import derive_seed, draw_seed, seeded
from sbi_semple._state import PosteriorState, TrainerState
from sbi_semple._surrogate import Surrogate
from sbi_semple.gllim.covariances import FAMILIES
from sbi_semple.posterior import SeMPLEPosterior

_SAMPLERS = ("imh", "direct", "mcmc", "importance")
_OWN_OPTIONS = (
    "num_components",
    "covariance",
    "effort",
    "summary_fn",
    "reduce_x",
    "seed",
    "show_progress_bars",
    "show_train_summary",
)


class SeMPLE:
    """Sequential inference with a mixture of locally linear experts as the likelihood.

    Args:
        prior: A torch distribution, a frozen SciPy distribution, a list of those, or an object
            with `sample` and `log_prob`.
        num_components: The number of experts, or `"auto"` to choose on held-out simulations.
        covariance: One of `GLLiM`'s noise families, or `"auto"` to choose, which also allows
            heavy tails and noise that depends on the parameters.
        effort: `"quick"`, `"default"` or `"thorough"`: how much time to spend on accuracy.
        summary_fn: Maps a batch of simulations `(n, ...)` to summaries `(n, m)`. It is applied
            to observations too.
        reduce_x: Whether the fit may reduce `x` where held-out simulations favour that.
        device: Where to compute. Only the CPU is tested.
        seed: Fixes fits and posterior draws. By default they follow `torch.manual_seed`.
        show_progress_bars: Show bars for work that takes more than a second.
        **neural_options: sbi's `density_estimator` and logging options, ignored with a warning.

    Example:
        >>> prior = torch.distributions.MultivariateNormal(torch.zeros(2), torch.eye(2))
        >>> theta = prior.sample((1000,))
        >>> inference = SeMPLE(prior, show_progress_bars=False)
        >>> _ = inference.append_simulations(theta, theta + torch.randn(1000, 2)).train()
        >>> inference.build_posterior().sample((100,), x=torch.zeros(2)).shape
        torch.Size([100, 2])
    """

    def __init__(
        self,
        prior: Any,
        *,
        num_components: int | str = "auto",
        covariance: str = "auto",
        effort: str = "default",
        summary_fn: SummaryFn | None = None,
        reduce_x: bool = True,
        device: torch.device | str = "cpu",
        seed: int | None = None,
        show_progress_bars: bool = True,
        **neural_options: Any,
    ) -> None:
        self._ignored_options: set[str] = set()
        self._ignore(neural_options, _compat.NEURAL_INIT_OPTIONS, "SeMPLE")
        if summary_fn is not None and not callable(summary_fn):
            raise TypeError("summary_fn must be a function from a batch of x to its summaries.")
        checks.check_choice(covariance, "covariance", ["auto", *FAMILIES])
        automatic = num_components == "auto"
        method = Automatic(
            None if automatic else checks.check_count(num_components, "num_components"),
            None if covariance == "auto" else covariance,
            checks.check_choice(effort, "effort", EFFORTS),
            bool(reduce_x),
        )
        seed = None if seed is None else checks.check_count(seed, "seed", 0)
        self._state = TrainerState(method, seed, bool(show_progress_bars))
        self._prior, self._summary_fn = Prior(prior, device), summary_fn

    @classmethod
    def published(
        cls,
        prior: Any,
        *,
        num_components: int,
        covariance: str,
        prune_threshold: float,
        inflation: float,
        target: str = "likelihood",
        max_iter: int = 300,
        burn_in: int = 100,
        summary_fn: SummaryFn | None = None,
        device: torch.device | str = "cpu",
        seed: int | None = None,
        show_progress_bars: bool = True,
    ) -> Self:
        """The algorithm of Häggström et al. (2024), as its authors ran it.

        Args:
            prior: As for `SeMPLE`, like the last four arguments.
            num_components: The number of components in the first fit.
            covariance: One of `GLLiM`'s noise families.
            prune_threshold: Components that weigh less are removed after each fit.
            inflation: The factor γ on the proposal's covariances.
            target: `"likelihood"`, or the paper's optional `"corrected_posterior"`.
            max_iter: The most EM iterations per fit.
            burn_in: Steps discarded at the start of each chain.
        """
        if not 0 <= prune_threshold < 1:
            raise ValueError(f"prune_threshold must lie in [0, 1), not {prune_threshold!r}.")
        if not 0 < inflation < math.inf:
            raise ValueError(f"inflation must be positive, usually 1 to 1.2, not {inflation!r}.")
        inference = cls(
            prior,
            summary_fn=summary_fn,
            device=device,
            seed=seed,
            show_progress_bars=show_progress_bars,
        )
        inference._state.method = Published(
            checks.check_count(num_components, "num_components"),
            checks.check_choice(covariance, "covariance", FAMILIES),
            float(prune_threshold),
            float(inflation),
            checks.check_choice(target, "target", TARGETS),
            checks.check_count(max_iter, "max_iter"),
            checks.check_count(burn_in, "burn_in", 0),
        )
        return inference

    def append_simulations(
        self,
        theta: Any,
        x: Any,
        proposal: Any = None,
        *,
        from_round: int | None = None,
        exclude_invalid_x: bool | None = True,
        data_device: str | None = None,
    ) -> Self:
        """Store simulations and return this trainer.

        Args:
            theta: Parameters, shape `(n, L)`.
            x: The simulator's output, shape `(n,)`, `(n, d)` or `(n, a, b)`.
            proposal: What `theta` was drawn from. The prior marks the first round.
            from_round: The round, counted from 0. With neither this nor `proposal`, what comes
                after a `train()` is a new round.
            exclude_invalid_x: Rows with NaN or infinity count as failed simulations, whose
                probability is learned. With `False` they raise.
            data_device: Accepted as in sbi; the data stay on the trainer's device.
        """
        state, device = self._state, self._prior.device
        if self._summary_fn is None and getattr(x, "ndim", 0) > 0:
            checks.check_size(len(x), math.prod(x.shape[1:]))
        names, theta = column_names(theta), self._read_theta(theta)
        if state.layout is None:
            values = torch.atleast_1d(checks.as_tensor(x, "x", device))
        else:
            values = state.layout.read(x, "x", device)
        checks.check_paired(theta, values)
        rows = summarise(values, self._summary_fn).clone()
        checks.check_size(len(rows) + sum(len(batch.x) for batch in state.batches), rows.shape[1])
        if rows.shape[1] == 0 or (state.batches and rows.shape[1] != state.batches[0].x.shape[1]):
            raise ValueError(f"x gives {rows.shape[1]} values a simulation. Pass a fixed number.")
        if num_failed := int((~rows.isfinite().all(1)).sum()):
            counts = f"{num_failed:,} of {len(rows):,} simulations hold NaN or infinite values."
            if exclude_invalid_x is not None and not exclude_invalid_x:
                raise ValueError(f"{counts} Pass exclude_invalid_x=True to model them as failures.")
            checks.warn(f"{counts} They count as failures, whose probability will be learned.")
        state.batches.append(Batch(theta, rows, self._round_of(proposal, from_round)))
        state.layout = state.layout or Layout.of(
            x, values, keep_example=self._summary_fn is not None
        )
        state.parameter_names = state.parameter_names or names
        return self

    def train(self, *, show_train_summary: bool = False, **neural_options: Any) -> Surrogate:
        """Fit the surrogate to the simulations so far, and return it.

        Args:
            show_train_summary: Print `summary()` afterwards.
            **neural_options: sbi's training options, ignored with one warning.
        """
        self._ignore(neural_options, _compat.NEURAL_TRAIN_OPTIONS, "train")
        state, start = self._state, time.perf_counter()
        if not state.batches:
            raise RuntimeError("There is nothing to train on. Call .append_simulations(theta, x).")
        data = TrainingData.join(state.batches)
        num_valid, needed = int(data.valid.sum()), 2 * self._prior.dim + 10
        if num_valid < needed:
            raise ValueError(
                f"Only {num_valid} of {len(data.x)} simulations are valid. At least {needed} are "
                f"needed for {self._prior.dim} parameters, and 1,000 or more are advised."
            )
        if num_valid < (advised := 10 * (self._prior.dim + data.x.shape[1])):
            checks.warn(
                f"{num_valid} valid simulations are few for {self._prior.dim} parameters and "
                f"{data.x.shape[1]} data values, so the fit is regularised and rough. Use at least "
                f"{advised:,}, or summary statistics."
            )
        seed = draw_seed() if state.seed is None else derive_seed(state.seed, 0, len(state.history))
        with seeded(seed), torch.no_grad():
            surrogate = state.method.fit(
                data, state.surrogate, self._prior, state.show_progress_bars
            )
        state.surrogate, state.cache_seed = surrogate, derive_seed(seed, 0)
        state.num_trained_batches, state.num_posteriors = len(state.batches), 0
        state.history.append(Round(len(data.x), surrogate.selection, time.perf_counter() - start))
        if show_train_summary:
            print(self.summary())
        return surrogate

    def build_posterior(
        self,
        density_estimator: Surrogate | None = None,
        prior: Any = None,
        sample_with: str = "imh",
        *,
        mcmc_method: str | None = None,
        mcmc_parameters: dict[str, Any] | None = None,
        importance_sampling_parameters: dict[str, Any] | None = None,
        posterior_parameters: Any = None,
    ) -> SeMPLEPosterior:
        """Return the posterior of a fit. Later training leaves it unchanged.

        Args:
            density_estimator: A result of `train()`; by default the latest.
            prior: Another prior over the same parameters to combine with the likelihood.
            sample_with: `"imh"` for independence Metropolis-Hastings, `"mcmc"` or `"importance"`
                for sbi's samplers, or `"direct"` for the closed-form GLLiM posterior, which
                reflects the simulated parameters in place of the prior.
            mcmc_method: sbi's MCMC method, used with `sample_with="mcmc"`.
            mcmc_parameters: Options of sbi's `MCMCPosterior`, used likewise.
            importance_sampling_parameters: Options of sbi's `ImportanceSamplingPosterior`.
            posterior_parameters: sbi's object that names a sampler and its options.
        """
        state = self._state
        surrogate = state.surrogate if density_estimator is None else density_estimator
        if state.layout is None or state.surrogate is None:
            raise RuntimeError("There is no fit yet. Call .append_simulations(theta, x).train().")
        if not isinstance(surrogate, Surrogate):
            raise TypeError("density_estimator must be what .train() returned, or None.")
        if density_estimator is None and state.num_trained_batches < len(state.batches):
            checks.warn("The latest simulations are not in this posterior. Call .train() first.")
        chosen_prior = self._prior if prior is None else Prior(prior, self._prior.device)
        if chosen_prior.dim != self._prior.dim:
            raise ValueError(f"Pass a prior over {self._prior.dim} parameters, as in training.")
        options = dict(importance_sampling_parameters or {}) if sample_with == "importance" else {}
        if sample_with == "mcmc":
            options = dict(mcmc_parameters or {}) | ({"method": mcmc_method} if mcmc_method else {})
        elif mcmc_method or mcmc_parameters:
            checks.warn("mcmc_method and mcmc_parameters do nothing without sample_with='mcmc'.")
        if posterior_parameters is not None:
            sample_with, options = _compat.sampler_options(posterior_parameters)
        checks.check_choice(sample_with, "sample_with", _SAMPLERS)
        if sample_with == "direct" and any(batch.round for batch in state.batches):
            checks.warn(
                "After the first round, direct draws reflect the proposals in place of the prior "
                "and are too narrow. Leave sample_with at its default for the posterior."
            )
        ends = [i + 1 for i, r in enumerate(state.history) if r.selection is surrogate.selection]
        state.num_posteriors += 1
        path = (1, len(state.history), state.num_posteriors)
        snapshot = PosteriorState(
            surrogate=surrogate,
            layout=state.layout,
            history=state.history[: ends[0] if ends else None],
            parameter_names=state.parameter_names,
            sampler=sample_with,
            sampler_options=options,
            show_progress_bars=state.show_progress_bars,
            cache_seed=state.cache_seed,
            seed=None if state.seed is None else derive_seed(state.seed, *path),
        )
        return SeMPLEPosterior(snapshot, chosen_prior, self._summary_fn)

    def get_simulations(self) -> tuple[Tensor, Tensor, Tensor]:
        """As in sbi: all `theta`, all flat `x` (after `summary_fn`), and a first-round mask."""
        if not self._state.batches:
            raise RuntimeError("There are no simulations. Call .append_simulations(theta, x).")
        data = TrainingData.join(self._state.batches)
        return data.theta, data.x, (data.rounds == 0)[:, None]

    def summary(self) -> str:
        """A table of the rounds: simulations, model, held-out score, acceptance, ESS and time."""
        return format_history(self._state.history)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the settings, simulations and fit atomically, as arrays and plain metadata."""
        _storage.save(path, "SeMPLE", self._state, self._prior, self._summary_fn)

    @classmethod
    def load(
        cls,
        path: str | PathLike[str],
        *,
        prior: Any = None,
        summary_fn: SummaryFn | None = None,
        device: torch.device | str = "cpu",
    ) -> Self:
        """Read a saved trainer without running any code from the file.

        A custom prior or a summary function is not in the file and must be passed again.
        """
        state, adapted = _storage.load(path, "SeMPLE", prior, summary_fn, device)
        inference = cls(adapted.source, summary_fn=summary_fn, device=device)
        inference._state = state
        return inference

    def _read_theta(self, theta: Any) -> Tensor:
        names, known = column_names(theta), self._state.parameter_names
        if names and known and set(names) == set(known):
            theta = theta[list(known)]
        rows = checks.as_rows(theta, "theta", self._prior.device).clone()
        if rows.shape[1] != self._prior.dim:
            raise ValueError(
                f"theta has {rows.shape[1]} columns, but the prior has {self._prior.dim} "
                f"parameters. Pass shape (n, {self._prior.dim}), and theta before x."
            )
        checks.check_finite(rows, "theta", "Remove those simulations.")
        return rows

    def _round_of(self, proposal: Any, from_round: int | None) -> int:
        state = self._state
        if from_round is not None:
            return checks.check_count(from_round, "from_round", 0)
        if proposal is self._prior.source or not state.batches:
            return int(isinstance(proposal, _compat.NeuralPosterior))
        latest = max(batch.round for batch in state.batches)
        if state.num_trained_batches == len(state.batches):
            return latest + 1
        return state.batches[-1].round if proposal is None else max(latest, 1)

    def _ignore(self, options: dict[str, Any], known: Collection[str], caller: str) -> None:
        checks.check_names(options, known, caller, _OWN_OPTIONS)
        if options.keys() - self._ignored_options:
            self._ignored_options |= options.keys()
            checks.warn(f"SeMPLE has no neural network, so these do nothing: {', '.join(options)}.")
