"""Which of several models gave the data."""

import copy
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from numbers import Real
from os import PathLike
from typing import Any, Self

import torch
from scipy import stats

from sbi_semple.checks import Report
from sbi_semple.emulation import joint_prior
from sbi_semple.inference import rounds_for
from sbi_semple.inputs import (
    PLACEHOLDER,
    SummaryFn,
    check_count,
    derive_seed,
    has_no_free_parameter,
    with_record,
)
from sbi_semple.posterior import SeMPLEPosterior
from sbi_semple.simulation import Simulator
from sbi_semple.study import Contest, Plan, Weighed, aligned, predict_comparison, warn_of


class Comparison:
    """The result of `compare`.

    Attributes:
        probabilities: By name, each model's posterior probability.
        errors: How far each would move with another set of simulations, as a standard deviation.
        posteriors: Each model's posterior. One that cannot give the data has none, and neither has
            one without a free parameter.
    """

    def __init__(self, engine: Weighed) -> None:
        self.engine = engine
        self.probabilities, self.errors = dict(engine.probabilities), dict(engine.errors)
        self.posteriors = {
            name: SeMPLEPosterior(each)
            for name, each in engine.posteriors.items()
            if PLACEHOLDER not in each.names(None)
        }

    def __repr__(self) -> str:
        return self.summary()

    def check(self) -> Report:
        """Test whether any model fits, and whether the odds are unsettled or hang on a prior."""
        return copy.deepcopy(self.engine.report)

    def summary(self) -> str:
        """A table of the models, the most probable first, and what was read."""
        ranked = sorted(self.engine.probabilities.items(), key=lambda item: -item[1])
        rows = [[f"{share:.3f}", f"{self.engine.errors[name]:.3f}", name] for name, share in ranked]
        table = aligned([["probability", "error", "model"], *rows], 2)
        return with_record(table, next(iter(self.engine.posteriors.values())).state.record)

    def predict(
        self,
        num_draws: int,
        *,
        simulator: Simulator | Mapping[str, Simulator] | None = None,
        conditions: Any = None,
        seed: int | None = None,
    ) -> tuple[dict[str, Any], Any]:
        """Predictions averaged over the models, each of which has its probability's share of them.

        Arguments and `x` are as for `SeMPLEPosterior.predict`, except that `simulator` may be a
        dict by model. `theta` is a dict of columns: `"model"`, and each parameter, which is NaN
        where the model lacks it.
        """
        posteriors = self.engine.posteriors
        given = (
            simulator if isinstance(simulator, Mapping) else dict.fromkeys(posteriors, simulator)
        )
        if set(posteriors) - set(given) or set(given) - set(self.probabilities):
            raise ValueError(f"Pass a simulator for each of {list(posteriors)}, not {list(given)}.")
        simulators = {
            name: _before_placeholder(own)
            if callable(own) and name in posteriors and name not in self.posteriors
            else own
            for name, own in given.items()
        }
        return predict_comparison(self.engine, num_draws, simulators, conditions, seed)

    def plot(self) -> Any:
        """A Matplotlib figure of the probabilities, and each model's predictions of the data."""
        from matplotlib import pyplot

        from sbi_semple.report import draw_comparison

        draw_comparison(figure := pyplot.figure(layout="constrained"), self.engine)
        return figure

    def save_report(self, path: str | PathLike[str]) -> None:
        """Write one HTML page with the verdict, tables and pictures. It loads nothing else."""
        from sbi_semple.report import write_page

        write_page(path, self.engine)

    def save(self, path: str | PathLike[str]) -> None:
        """Write this result and its posteriors atomically, as arrays and plain metadata."""
        self.engine.save(path)

    @classmethod
    def load(
        cls,
        path: str | PathLike[str],
        *,
        priors: Mapping[str, Any] | None = None,
        summary_fn: SummaryFn | None = None,
        device: torch.device | str = "cpu",
        noise: Any = None,
        noise_prior: Any = None,
    ) -> Self:
        """Read a saved result. Pass custom `priors`, by model, and any functions again."""
        joint = {name: joint_prior(own, noise_prior) for name, own in (priors or {}).items()}
        return cls(Weighed.load(path, joint, summary_fn, device, noise))

    def __reduce__(self) -> tuple[Any, ...]:
        posteriors = {name: each.copy() for name, each in self.engine.posteriors.items()}
        return type(self), (replace(self.engine, posteriors=posteriors),)


def _checked(models: Any) -> dict[str, tuple[Simulator, Any]]:
    if not isinstance(models, Mapping) or len(models) < 2:
        raise TypeError("models must be a dict of two or more entries, name: (simulator, prior).")
    for name, model in models.items():
        if not isinstance(name, str):
            raise TypeError(f"A model's name must be text, not {name!r}.")
        if not isinstance(model, list | tuple) or len(model) != 2 or not callable(model[0]):
            raise TypeError(f"The model {name!r} must be a pair (simulator, prior), in that order.")
    return {name: _with_a_parameter(*model) for name, model in models.items()}


def _without_placeholder(simulator: Simulator, theta: Any, *conditions: Any) -> Any:
    return simulator(theta[..., :-1], *conditions)


def _before_placeholder(simulator: Simulator) -> Simulator:
    """A simulator that is spared the placeholder, and still shows which arguments it takes."""
    wrapper = partial(_without_placeholder, simulator)
    wrapper.__wrapped__ = simulator  # type: ignore[attr-defined]
    return wrapper


def _with_a_parameter(simulator: Simulator, prior: Any) -> tuple[Simulator, Any]:
    """A fit needs one. The data do not depend on it, so it leaves the evidence as it is."""
    if not has_no_free_parameter(prior):
        return simulator, prior
    return _before_placeholder(simulator), {**prior, PLACEHOLDER: stats.norm()}


def _chances(prior: Any, names: list[str]) -> dict[str, float]:
    if prior is None:
        return dict.fromkeys(names, 1.0)
    if not isinstance(prior, Mapping) or set(prior) != set(names):
        raise ValueError(
            f"prior must be a dict with a probability for each of {names}, not {prior!r}."
        )
    for name, value in prior.items():
        if not isinstance(value, Real) or not 0 < float(value) < math.inf:
            raise ValueError(
                f"The prior of {name!r} is {value!r}. Make it positive, or drop the model."
            )
    return {name: float(prior[name]) for name in names}


def compare(
    models: Mapping[str, tuple[Simulator, Any]],
    x_o: Any,
    num_simulations: int,
    *,
    prior: Mapping[str, float] | None = None,
    seed: int | None = None,
    num_rounds: int | None = None,
    batched: bool | None = None,
    simulation_batch_size: int | None = None,
    num_workers: int | None = None,
    checkpoint: str | PathLike[str] | None = None,
    simulation_timeout: float | None = None,
    conditions: Any = None,
    noise: Callable[..., Any] | None = None,
    noise_prior: Any = None,
    **options: Any,
) -> Comparison:
    """Infer each model's parameters, and return the models' checked probabilities given `x_o`.

    Arguments are as for `infer`, except:

    Args:
        models: By name, each model's `(simulator, prior)`. All must give the same outputs. A model
            without parameters has the prior `{}`.
        num_simulations: The total, which the models share equally.
        prior: By name, the models' prior probabilities or weights. By default they are equal.
        noise: One for all models, each of which learns its own values of any `noise_prior`.
    """
    models, entrants = _checked(models), {}
    chances = _chances(prior, list(models))
    for index, (name, (simulator, own)) in enumerate(models.items()):
        own_seed = None if seed is None else derive_seed(check_count(seed, "seed", 0), index)
        entrants[name] = (
            simulator,
            rounds_for(own, x_o, conditions, noise, noise_prior, seed=own_seed, **options),
        )
    plan = Plan(
        num_simulations,
        num_rounds,
        batched,
        simulation_batch_size,
        num_workers,
        checkpoint,
        simulation_timeout,
    )
    result = Contest(entrants, plan).run(chances)
    lost = len(models) - len(result.posteriors)
    warn_of(result.report.findings if options.get("check", True) else result.report.findings[:lost])
    return Comparison(result)
