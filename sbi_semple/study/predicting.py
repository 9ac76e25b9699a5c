"""New simulations at the draws of a posterior, a population or a comparison."""

import inspect
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbi_semple.inputs import (
    PLACEHOLDER,
    Design,
    Observation,
    Sessions,
    check_count,
    derive_seed,
    design_of,
    draw_seed,
    new_design,
    warn,
)
from sbi_semple.kernels import chance, own_settings
from sbi_semple.simulation import Simulator
from sbi_semple.study.caller import Caller
from sbi_semple.study.comparing import Weighed
from sbi_semple.study.population import PopulationDraws
from sbi_semple.study.posterior import Posterior
from sbi_semple.study.replicas import Replicas, replicate


def _takes_only_theta(simulator: Simulator) -> bool:
    try:
        signature = inspect.signature(simulator)
        signature.bind(None)
    except (TypeError, ValueError):
        return False
    return all(each.kind != each.VAR_POSITIONAL for each in signature.parameters.values())


@dataclass(frozen=True)
class Predictor:
    """A posterior's simulator or another, and the conditions at which it is called."""

    posterior: Posterior
    caller: Caller
    design: Design | None

    @classmethod
    def of(cls, posterior: Posterior, simulator: Any, conditions: Any = None) -> "Predictor":
        """A simulator that needs conditions, and is given none, gets the observed ones.

        An `Observation` stands for its conditions, and then the simulator is one of its data.
        """
        caller, layout = posterior.caller, posterior.state.layout
        if simulator is None and caller is None:
            raise ValueError(
                "This posterior has no simulator: it was loaded, unpickled or built by a trainer. "
                "Pass simulator=."
            )
        if simulator is not None and not callable(simulator):
            raise TypeError(f"simulator must be callable, and not a {type(simulator).__name__}.")
        is_own = caller is not None and (simulator is None or simulator is caller.simulator)
        if caller is None or not is_own:
            caller = Caller(simulator, deterministic=posterior.emulated is not None)
        if isinstance(conditions, Observation):
            return cls(posterior, caller, design_of(layout, conditions))
        if conditions is None:
            observed = design_of(layout, posterior.read(None))
            plain = not is_own and _takes_only_theta(simulator)
            return cls(posterior, caller, None if plain else observed)
        if is_own and layout.conditions is None:
            raise ValueError(
                "The study had no conditions, so its simulator takes none. Pass a simulator= that "
                "is called as simulator(theta, conditions)."
            )
        return cls(posterior, caller, new_design(conditions, layout.conditions))

    def __call__(self, theta: Tensor, trials: list[Tensor]) -> Replicas:
        """As `replicate`, with a warning of any failures."""
        state = self.posterior.state
        given = self.design, state.show_progress_bars, state.noise, state.layout.columns
        replicas = replicate(self.caller, theta, trials, *given)
        if (failed := replicas.failed).all():
            raise ValueError("Every simulation for these predictions failed. Check the simulator.")
        if failed.any():
            warn(
                f"{int(failed.sum()):,} of {len(failed):,} simulations for these predictions "
                "failed, and are NaN or None."
            )
        return replicas

    def trials(self, count: int = 1) -> Tensor:
        """The design's flat rows or, without one, that many empty ones."""
        return torch.empty(count, 0) if self.design is None else self.design.rows

    def trimmed(self, replicas: Replicas) -> Replicas:
        """Without the axis of trials, unless there is a table of them."""
        has_trials = self.design is not None and not isinstance(self.design, Sessions)
        return replicas if has_trials or replicas.places.shape[-1] > 1 else replicas[..., 0]


@contextmanager
def own_draws(posterior: Posterior, seed: int | None) -> Iterator[None]:
    """Compute with the stream of this seed, or else with the posterior's next one."""
    stream = posterior.own_stream() if seed is None else chance.stream(check_count(seed, "seed", 0))
    with stream, own_settings():
        yield


def _predicted(predictor: Predictor, count: int) -> tuple[Tensor, Replicas]:
    theta = predictor.posterior.reseeded(draw_seed()).sample(count)
    return theta, predictor.trimmed(predictor(theta[:, None], [predictor.trials()])[:, 0])


def predict(
    posterior: Posterior, count: int, simulator: Any, conditions: Any, seed: int | None
) -> tuple[Tensor, Any]:
    """Draws `(count, L)`, and a simulation at each."""
    predictor = Predictor.of(posterior, simulator, conditions)
    with own_draws(posterior, seed):
        theta, replicas = _predicted(predictor, check_count(count, "num_draws"))
    return theta, replicas.for_user()


def observed_trials(population: PopulationDraws, predictor: Predictor) -> list[Tensor]:
    """Each individual's own."""
    return list(predictor.trials(sum(population.sizes)).split(population.sizes))


def at_individuals(population: PopulationDraws, hyper: Tensor, effects: Tensor) -> Tensor:
    """What the simulator gets `(n, M, ·)`, from draws `(n, ·)` and effects `(n, M, L)`."""
    shared = population.prior.split(hyper)[2][:, None].expand(-1, effects.shape[1], -1)
    rows = torch.cat([effects, shared], 2)
    return population.prior.individual.rounded(rows.flatten(0, 1)).view(rows.shape)


def predict_population(
    population: PopulationDraws,
    count: int,
    simulator: Any,
    conditions: Any,
    num_new: int,
    seed: int | None,
) -> tuple[Tensor, Tensor, Any]:
    """Draws of the population and of some individuals' effects, and a simulation for each."""
    count = check_count(count, "num_draws")
    predictor = Predictor.of(population.single, simulator, conditions)
    with own_draws(population.single, seed):
        hyper, effects = (
            part.transpose(0, 1).flatten(0, 1)[:count]
            for part in population.reseeded(draw_seed()).chains(count)
        )
        if num_new:
            effects = population.prior.effects(hyper, num_new)
        trials = [predictor.trials()]
        if conditions is None and predictor.design is not None:
            trials = observed_trials(population, predictor)
        trials = [trials[index % len(trials)] for index in range(effects.shape[1])]
        replicas = predictor(at_individuals(population, hyper, effects), trials)
    return hyper, effects, predictor.trimmed(replicas).for_user()


def predict_comparison(
    result: Weighed, count: int, simulators: Mapping[str, Any], conditions: Any, seed: int | None
) -> tuple[dict[str, Any], Any]:
    """Columns of draws, of which the first is the model, and a simulation at each."""
    count, names = check_count(count, "num_draws"), list(result.posteriors)
    predictors = {
        name: Predictor.of(result.posteriors[name], simulators.get(name), conditions)
        for name in names
    }
    with own_draws(result.posteriors[names[0]], seed):
        # Systematic sampling gives each model its share, to within one draw.
        ends = torch.tensor([result.probabilities[name] for name in names]).double().cumsum(0)
        points = (chance.randperm(count) + chance.rand(1)) / count * ends[-1]
        models = torch.searchsorted(ends, points).clamp(max=len(names) - 1)
        columns, parts, root = dict[str, Tensor](), [], draw_seed()
        for index in models.unique().tolist():
            rows, predictor = models == index, predictors[names[index]]
            with chance.stream(derive_seed(root, index)):
                theta, replicas = _predicted(predictor, int(rows.sum()))
            parts.append(replicas)
            for name, column in zip(predictor.posterior.names(None), theta.cpu().T, strict=True):
                own = columns.setdefault(name, column.new_full((count,), math.nan))
                own[rows] = column.to(own)
    for name in (name for each in result.posteriors.values() for name in each.names(None)):
        columns.setdefault(name, torch.full((count,), math.nan))
    columns.pop(PLACEHOLDER, None)
    first = {"model" + "_" * ("model" in columns): np.array(names)[models.numpy()]}
    return first | columns, Replicas.join(parts)[models.argsort(stable=True).argsort()].for_user()
