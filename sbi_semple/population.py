"""Inference for many individuals at once, after the paper's follow-up (arXiv:2504.11279)."""

import copy
from os import PathLike
from typing import Any, Self

import torch
from torch import Tensor

from sbi_semple.checks import Report
from sbi_semple.compat import check_arviz, population_groups, to_arviz
from sbi_semple.inference import SeMPLE
from sbi_semple.inputs import (
    Hierarchy,
    Population,
    SummaryFn,
    as_shape,
    check_count,
    printable,
    with_record,
)
from sbi_semple.sampling import Diagnostics
from sbi_semple.simulation import Simulator
from sbi_semple.study import (
    Plan,
    PopulationDraws,
    PopulationRounds,
    Predictor,
    format_history,
    format_parameters,
    load_population,
    predict_population,
    run_study,
    warn_of,
)


class PopulationPosterior:
    """The joint posterior of a population and its individuals. Get one from `infer_population`."""

    def __init__(self, engine: PopulationDraws) -> None:
        self.engine = engine

    def __repr__(self) -> str:
        description = printable(self.engine.state.surrogate.selection.description)
        return f"<Posterior of {len(self.engine.sizes)} individuals. Surrogate: {description}>"

    @property
    def individuals(self) -> list[Any]:
        """The individuals in the order of the draws: their labels in a long table, or numbers."""
        return list(self.engine.labels or range(len(self.engine.sizes)))

    def sample(
        self, sample_shape: Any = (), show_progress_bars: bool | None = None
    ) -> dict[str, Tensor]:
        """A dict of `mean` and `sd` `(n, L)`, `shared` `(n, S)` and `individual` `(n, M, L)`.

        If the effects may be correlated, it also has `correlation` `(n, L, L)`.
        """
        shape = as_shape(sample_shape)
        draws = self.engine.named(*self.engine.chains(shape.numel(), show_progress_bars))
        return {
            name: part.transpose(0, 1)
            .flatten(0, 1)[: shape.numel()]
            .reshape((*shape, *part.shape[2:]))
            for name, part in draws.items()
        }

    @property
    def diagnostics(self) -> Diagnostics:
        """The `ess` and `r_hat` of the worst population parameter, over 32 chains."""
        if self.engine.state.diagnostics is None:
            raise RuntimeError("Diagnostics describe the latest draws. Call .sample(...) first.")
        return self.engine.state.diagnostics

    @property
    def outliers(self) -> list[Tensor] | None:
        """With `robust=True`, each individual's `outliers` as in `SeMPLEPosterior`; else None."""
        if not self.engine.state.robust:
            return None
        return [own.squeeze(0) for own in self.engine.single.outliers().split(self.engine.sizes)]

    def check(self) -> Report:
        """Test whether this posterior can be trusted, as `SeMPLEPosterior.check` does."""
        return copy.deepcopy(self.engine.report)

    def summary(self) -> str:
        """A table of the rounds, what was read, and a table of any named parameters."""
        prior, state = self.engine.prior, self.engine.state
        text = with_record(format_history(state.history), state.record)
        if prior.effect_names is not None or prior.shared_names is not None:
            draws = prior.with_correlations(self.engine.overview.flatten(0, 1))
            text += f"\n\n{format_parameters(prior.names(), draws)}"
        return text

    def predict(
        self,
        num_draws: int,
        *,
        simulator: Simulator | None = None,
        conditions: Any = None,
        new_individuals: int = 0,
        seed: int | None = None,
    ) -> tuple[dict[str, Tensor], Any]:
        """Draws as from `sample`, and a new simulation for each individual at each.

        `x` is as from `SeMPLEPosterior.predict`, with an axis of individuals after that of the
        draws. An individual with fewer trials than another has NaN for the rest.

        Args:
            num_draws: How many.
            simulator: As for `SeMPLEPosterior.predict`, like `seed`.
            conditions: One table for all individuals. By default each has its own, and new ones
                have those of the observed ones in turn.
            new_individuals: Predict so many new members of the population, in place of the observed
                ones. Their effects are in the draws' `individual`.
        """
        num_new = check_count(
            int(new_individuals) if isinstance(new_individuals, bool) else new_individuals,
            "new_individuals",
            0,
        )
        *draws, x = predict_population(self.engine, num_draws, simulator, conditions, num_new, seed)
        return self.engine.named(*draws), x

    def get_simulations(self) -> tuple[Tensor, Tensor, Tensor]:
        """As the trainer's. A row of `theta` is one individual's effects, then the shared ones."""
        return self.engine.single.all_simulations().as_in_sbi()

    def to_arviz(
        self,
        num_samples: int = 4_000,
        *,
        num_predictions: int = 0,
        simulator: Simulator | None = None,
    ) -> Any:
        """At least this many draws, by chain, with the groups of `SeMPLEPosterior.to_arviz`.

        The log likelihood has a term for each individual, and the log prior is that of the means,
        SDs, shared parameters and correlations.
        """
        check_arviz()
        count, single = check_count(num_predictions, "num_predictions", 0), self.engine.single
        predictor = Predictor.of(single, simulator, single.read(None)) if count else None
        chains = self.engine.chains(max(check_count(num_samples, "num_samples"), count))
        return to_arviz(
            *population_groups(self.engine, *chains, predictor, count), labels=["owner"]
        )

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
        prior: Population | None = None,
        summary_fn: SummaryFn | None = None,
        device: torch.device | str = "cpu",
    ) -> Self:
        """Read a saved posterior. Custom priors and a summary function must be passed again."""
        return cls(load_population(path, prior, summary_fn, device))

    def __reduce__(self) -> tuple[Any, ...]:
        engine = self.engine
        return type(self), (
            PopulationDraws(engine.single.copy(), engine.sizes, engine.prior, engine.labels),
        )


def infer_population(
    simulator: Simulator,
    prior: Population,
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
    individual: str | None = None,
    **options: Any,
) -> PopulationPosterior:
    """Learn one likelihood for all individuals in rounds, and return their checked posterior.

    Arguments are as for `infer`, except:

    Args:
        simulator: Simulates one individual, or one trial of one, from its effects followed by the
            shared parameters.
        prior: The population.
        x_o: One entry per individual, as a list or along an array's first axis. An entry is one
            simulation, or any number of trials.
        conditions: One entry per individual, with a row for each of its trials; or the names of
            columns of the individuals' tables.
        individual: The column that tells whose each row is, if `x_o` is one long table.
    """
    if not callable(simulator):
        raise TypeError("simulator must be callable. It comes first, then the prior.")
    hierarchy = Hierarchy(prior, options.get("device", "cpu"))
    trainer = SeMPLE(hierarchy.individual.source, seed=seed, **options).engine
    rounds = PopulationRounds(trainer, hierarchy, x_o, conditions, individual)
    plan = Plan(
        num_simulations,
        num_rounds,
        batched,
        simulation_batch_size,
        num_workers,
        checkpoint,
        simulation_timeout,
    )
    run_study(simulator, rounds, plan)
    if trainer.state.check:
        warn_of(rounds.population.report.findings)
    return PopulationPosterior(rounds.population)
