"""The trainer, which stands where sbi's `NLE` or `NPE` does, and `infer`, which drives it."""

import math
from collections.abc import Callable, Collection
from os import PathLike
from typing import Any, Self

import torch
from torch import Tensor

from sbi_semple.compat import (
    NEURAL_INIT_OPTIONS,
    NEURAL_TRAIN_OPTIONS,
    Estimator,
    NeuralPosterior,
    sampler_options,
)
from sbi_semple.emulation import NOISE_EXAMPLE, joint_prior
from sbi_semple.gllim import FAMILIES
from sbi_semple.inputs import Prior, SummaryFn, check_choice, check_count, check_names, warn
from sbi_semple.methods import EFFORTS, TARGETS, Automatic, Published
from sbi_semple.posterior import SeMPLEPosterior
from sbi_semple.simulation import Simulator
from sbi_semple.study import (
    Plan,
    Rounds,
    StatedRounds,
    Trainer,
    TrainerState,
    format_history,
    load_state,
    run_study,
    warn_of,
)
from sbi_semple.summaries import KINDS, STRUCTURES

_SAMPLERS = ("imh", "direct", "mcmc", "importance")
_OWN_OPTIONS = (
    "num_components",
    "covariance",
    "effort",
    "summary_fn",
    "reduce_x",
    "structure",
    "allow_missing",
    "robust",
    "check",
    "seed",
    "show_progress_bars",
    "show_train_summary",
)


class SeMPLE:
    """Sequential inference with a mixture of locally linear experts as the likelihood.

    Args:
        prior: A torch distribution, a SciPy distribution, a list of those, a dict
            of those by name, or an object with `sample` and `log_prob`. It may be discrete.
            A number in a list or dict holds that parameter fixed.
        num_components: The number of experts, or `"auto"` to choose on held-out simulations.
        covariance: One of `GLLiM`'s noise families, or `"auto"` to choose, which also allows
            heavy tails and noise that depends on the parameters.
        effort: `"quick"`, `"default"` or `"thorough"`: how much time to spend on accuracy.
        summary_fn: Maps a batch of simulations `(n, ...)` to summaries `(n, m)`. It is applied
            to observations too.
        reduce_x: Whether the fit may reduce `x` where held-out simulations favour that.
        structure: What one simulation is: a `"vector"`, a `"series"` whose first axis is time, a
            `"sample"` of unordered items, or a `"field"` whose first two axes are a grid. `"auto"`
            chooses on held-out simulations. With one of the three named, the results of
            `summary_fn` are kept beside learned summaries. A `"session"` is a series of trials
            whose `conditions` have a row for each trial, and are the same in every simulation.
        allow_missing: Integrate out the NaN entries of an observation, as missing at random. Where
            simulations have the same ones, they are undefined features, and count as data.
        robust: Let a few values or trials be gross errors that the simulator could never give.
            They are found, left out, and told by `posterior.outliers`.
        check: Run `posterior.check()` on each observation that is sampled, and warn if it fails.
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

    _ignored_options: frozenset[str] = frozenset()

    def __init__(
        self,
        prior: Any,
        *,
        num_components: int | str = "auto",
        covariance: str = "auto",
        effort: str = "default",
        summary_fn: SummaryFn | None = None,
        reduce_x: bool = True,
        structure: str = "auto",
        allow_missing: bool = False,
        robust: bool = False,
        check: bool = True,
        device: torch.device | str = "cpu",
        seed: int | None = None,
        show_progress_bars: bool = True,
        **neural_options: Any,
    ) -> None:
        if neural_options.keys() & {"noise", "noise_prior"}:
            raise TypeError("A stated noise is for infer and compare, which choose the runs.")
        self._ignore(neural_options, NEURAL_INIT_OPTIONS, "SeMPLE")
        if summary_fn is not None and not callable(summary_fn):
            raise TypeError("summary_fn must be a function from a batch of x to its summaries.")
        check_choice(covariance, "covariance", ["auto", *FAMILIES])
        automatic = num_components == "auto"
        method = Automatic(
            None if automatic else check_count(num_components, "num_components"),
            None if covariance == "auto" else covariance,
            check_choice(effort, "effort", EFFORTS),
            bool(reduce_x),
            check_choice(structure, "structure", STRUCTURES),
        )
        if structure in KINDS and not reduce_x:
            raise ValueError(f"structure={structure!r} reduces x to summaries. Leave reduce_x out.")
        seed = None if seed is None else check_count(seed, "seed", 0)
        state = TrainerState(
            method,
            seed,
            bool(show_progress_bars),
            allow_missing=bool(allow_missing),
            check=bool(check),
            robust=bool(robust),
        )
        self.engine = Trainer(state, Prior(prior, device), summary_fn)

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
        if inference.engine.prior.whole is not None:
            raise ValueError("The published method needs continuous parameters. Use SeMPLE(prior).")
        inference.engine.state.method = Published(
            check_count(num_components, "num_components"),
            check_choice(covariance, "covariance", FAMILIES),
            float(prune_threshold),
            float(inflation),
            check_choice(target, "target", TARGETS),
            check_count(max_iter, "max_iter"),
            check_count(burn_in, "burn_in", 0),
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
        conditions: Any = None,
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
            conditions: Each simulation's known inputs, such as a stimulus; one row per row of `x`.
        """
        round = self._round_of(proposal, from_round)
        warn_of(self.engine.append(theta, x, round, exclude_invalid_x, conditions))
        return self

    def train(self, *, show_train_summary: bool = False, **neural_options: Any) -> Estimator:
        """Fit the surrogate to the simulations so far, and return it.

        Args:
            show_train_summary: Print `summary()` afterwards.
            **neural_options: sbi's training options, ignored with one warning.
        """
        self._ignore(neural_options, NEURAL_TRAIN_OPTIONS, "train")
        engine = self.engine
        surrogate = engine.train()
        assert engine.state.layout is not None
        if show_train_summary:
            print(self.summary())
        return Estimator(surrogate, engine.state.layout, engine.summary_fn, engine.prior)

    def build_posterior(
        self,
        density_estimator: Estimator | None = None,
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
        options = dict(importance_sampling_parameters or {}) if sample_with == "importance" else {}
        if sample_with == "mcmc":
            options = dict(mcmc_parameters or {}) | ({"method": mcmc_method} if mcmc_method else {})
        elif mcmc_method or mcmc_parameters:
            warn("mcmc_method and mcmc_parameters do nothing without sample_with='mcmc'.")
        if posterior_parameters is not None:
            sample_with, options = sampler_options(posterior_parameters)
        check_choice(sample_with, "sample_with", _SAMPLERS)
        if density_estimator is not None and not isinstance(density_estimator, Estimator):
            raise TypeError("density_estimator must be what .train() returned, or None.")
        surrogate = None if density_estimator is None else density_estimator.surrogate
        inferred = self.engine.posterior(surrogate, prior, sample_with, options)
        return SeMPLEPosterior(inferred)

    def get_simulations(self) -> tuple[Tensor, Tensor, Tensor]:
        """As in sbi: all `theta`, all flat `x` (after `summary_fn`), and a first-round mask."""
        return self.engine.data().as_in_sbi()

    def summary(self) -> str:
        """A table of the rounds: simulations, model, held-out score, acceptance, ESS and time."""
        return format_history(self.engine.state.history)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the settings, simulations and fit atomically, as arrays and plain metadata."""
        self.engine.save(path)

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
        inference = cls.__new__(cls)
        inference.engine = Trainer(
            *load_state(path, "SeMPLE", prior, summary_fn, device), summary_fn
        )
        return inference

    def _round_of(self, proposal: Any, from_round: int | None) -> int:
        if from_round is not None:
            return check_count(from_round, "from_round", 0)
        return self.engine.round_of(proposal, isinstance(proposal, NeuralPosterior))

    def _ignore(self, options: dict[str, Any], known: Collection[str], caller: str) -> None:
        check_names(options, known, caller, _OWN_OPTIONS)
        if options.keys() - self._ignored_options:
            self._ignored_options = self._ignored_options.union(options)
            warn(f"SeMPLE has no neural network, so these do nothing: {', '.join(options)}.")


def rounds_for(
    prior: Any, x_o: Any, conditions: Any, noise: Any, noise_prior: Any, **options: Any
) -> Rounds:
    """The study that these arguments of `infer` ask for."""
    if noise is None:
        if noise_prior is not None:
            raise ValueError("noise_prior is for the parameters of a noise. Pass noise= too.")
        return Rounds(SeMPLE(prior, **options).engine, x_o, conditions)
    if not callable(noise):
        raise TypeError(f"noise must be a function that returns a distribution, {NOISE_EXAMPLE}.")
    if options.get("summary_fn") is not None:
        raise ValueError("A stated noise gives the likelihood of all data. Leave summary_fn out.")
    if conditions is not None:  # One simulation gives all of x_o.
        options["structure"] = "session"
    trainer = SeMPLE(joint_prior(prior, noise_prior), **options).engine
    return StatedRounds(trainer, Prior(prior, trainer.prior.device), noise, x_o, conditions)


def infer(
    simulator: Simulator,
    prior: Any,
    x_o: Any,
    num_simulations: int,
    *,
    num_rounds: int | None = None,
    seed: int | None = None,
    batched: bool | None = None,
    simulation_batch_size: int | None = None,
    num_workers: int | None = None,
    checkpoint: str | PathLike[str] | None = None,
    simulation_timeout: float | None = None,
    conditions: Any = None,
    noise: Callable[..., Any] | None = None,
    noise_prior: Any = None,
    **options: Any,
) -> SeMPLEPosterior:
    """Simulate, fit and propose in rounds, and return the checked posterior of `x_o`.

    Args:
        simulator: Maps parameters to data, as torch tensors or NumPy arrays.
        prior: Any prior that `SeMPLE` takes.
        x_o: The observation. Several rows are independent trials.
        num_simulations: The total, never exceeded. A few go to trial calls of the simulator, and
            up to 4% test the result unless `num_rounds` is given.
        num_rounds: Of equal size. By default there are 4, and more while the posterior closes in.
        seed: Fixes the whole run. By default it follows `torch.manual_seed`.
        batched: Whether the simulator takes `(n, L)` or one `(L,)`. By default it is tested.
        simulation_batch_size: Simulations per job, and per file of the checkpoint.
        num_workers: Parallel jobs, run by joblib's active backend; -1 uses all it has.
        checkpoint: A folder for finished batches. Repeating the call resumes from it, and a
            larger `num_simulations` continues the study.
        simulation_timeout: Seconds after which a call of the simulator is stopped and counts as
            failed. A call then gets one row, unless `simulation_batch_size` is given.
        conditions: Known inputs, one row per row of `x_o`. The simulator is then called as
            `simulator(theta, conditions)`, with rows drawn from these, or with all rows of a
            session. A list of names picks columns of `x_o`, and the simulator gets a dict of them.
        noise: If the simulator gives the expected data: a function from those, of shape
            `(n, *x_o.shape)`, to a torch distribution of the data. The output is then emulated, and
            a few hundred simulations may do. One simulation gives all of `x_o`.
        noise_prior: Any prior, of parameters `phi` `(n, P)` that `noise` gets as a second argument.
            The simulator never sees them. In the draws they follow its own.
        **options: Further arguments of `SeMPLE`, such as `structure` and `allow_missing`.

    If the run raises, the exception's attribute `simulations` holds the finished batches, as a
    list of `(theta, x)`. Any conditions are the last columns of that `theta`.

    Example:
        >>> prior = torch.distributions.Normal(torch.zeros(2), 1.0)
        >>> def simulator(theta):
        ...     return theta + 0.3 * torch.randn_like(theta)
        >>> infer(simulator, prior, [0.5, 0.0], 1000, seed=0).sample((100,)).shape
        torch.Size([100, 2])
    """
    if not callable(simulator):
        raise TypeError("simulator must be callable. The order is infer(simulator, prior, x_o, n).")
    plan = Plan(
        num_simulations,
        num_rounds,
        batched,
        simulation_batch_size,
        num_workers,
        checkpoint,
        simulation_timeout,
        tested=True,
    )
    rounds = rounds_for(prior, x_o, conditions, noise, noise_prior, seed=seed, **options)
    run_study(simulator, rounds, plan)
    rounds.posterior.warn_of_doubts()
    return SeMPLEPosterior(rounds.posterior)
