"""What a posterior and a population have for each of ArviZ's groups."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from sbi_semple.compat.export import Groups
from sbi_semple.inputs import Layout, Observation, Prior, unpack
from sbi_semple.study import (
    PopulationDraws,
    Posterior,
    Predictor,
    at_individuals,
    entries_of,
    observed_trials,
    own_draws,
)

DATA = "x_o"
# ArviZ gives a name the same axes in every group, so a column may have none of a population's.
TAKEN = {DATA, "owner", "mean", "sd", "shared", "individual", "correlation"}
TAKEN |= {"effect", "other_effect", "parameter", "member"}


def _arrays(variables: dict[str, Tensor]) -> dict[str, np.ndarray]:
    return {name: own.cpu().numpy().copy() for name, own in variables.items() if own.numel()}


def _data(values: Tensor, layout: Layout) -> dict[str, np.ndarray]:
    """All values as one variable, and each named column as one of its own."""
    entries = entries_of(layout.columns or ())
    columns = {name + "_" * (name in TAKEN): values[..., at] for name, at in entries.items()}
    return _arrays(columns | {DATA: values})


def _observed(layout: Layout, observation: Observation) -> Tensor:
    """Shape `(trials, ...)`. Where lengths vary, the shorter ones end in NaN."""
    if layout.packed or layout.listed:
        return pad_sequence(unpack(observation.values), True, math.nan)
    return observation.values


def _log_prior(prior: Prior, chains: Tensor, names: Sequence[str]) -> dict[str, np.ndarray]:
    """A term for each independent part, under the names of its parameters."""
    terms = prior.log_terms(chains.flatten(0, 1).double())
    return _arrays(
        {", ".join(names[k] for k in own): terms[own].view(chains.shape[:2]) for own in terms}
    )


def _predictive(
    simulate: Callable[[Tensor], Tensor], chains: dict[str, Tensor], count: int, layout: Layout
) -> Groups:
    """For the posterior and the prior, data at the first draws of each chain."""
    groups = Groups()
    for group, theta in chains.items():
        theta = theta[:, : math.ceil(count / len(theta))]
        values = simulate(theta.flatten(0, 1))
        groups[f"{group}_predictive"] = _data(values.unflatten(0, theta.shape[:2]), layout)
    return groups


def _like(values: Tensor, observed: Tensor, layout: Layout) -> Tensor:
    """Predictions `(n, trials, ...)`, in the shape of the observation unless lengths vary."""
    if layout.packed or layout.listed:
        return values
    if values[0].numel() != observed.numel():
        raise ValueError(
            f"The simulator gives shape {tuple(values.shape[2:])}, and the study's gave "
            f"{layout.shape}. Pass that one; `predict` takes any other."
        )
    return values.reshape(-1, *observed.shape)


def posterior_groups(
    posterior: Posterior,
    observation: Observation,
    chains: Tensor,
    names: Sequence[str],
    predictor: Predictor | None,
    count: int,
) -> Groups:
    """For draws `(chains, steps, L)`. With a predictor, `count` data sets are simulated twice."""
    prior, layout = posterior.prior, posterior.state.layout
    observed = _observed(layout, observation)

    def parameters(draws: Tensor) -> dict[str, np.ndarray]:
        own = zip(names, draws.unbind(2), prior.discrete, strict=True)
        return _arrays({name: column.long() if whole else column for name, column, whole in own})

    def simulate(theta: Tensor) -> Tensor:
        assert predictor is not None
        replicas = predictor(theta[:, None], [predictor.trials(len(observed))])
        return _like(replicas[:, 0].coded(layout), observed, layout)

    with own_draws(posterior, None), torch.no_grad():
        before = prior.rounded(prior.sample(chains.shape[:2].numel()))[None]
        terms = posterior.log_likelihoods(chains.flatten(0, 1).double(), observation)
        groups = {
            "posterior": parameters(chains),
            "observed_data": _data(observed, layout),
            "prior": parameters(before),
            "log_prior": _log_prior(prior, chains, names),
            "log_likelihood": _arrays({DATA: terms.unflatten(0, chains.shape[:2])}),
        }
        both = {"posterior": chains, "prior": before}
        return groups | (_predictive(simulate, both, count, layout) if predictor else {})


def population_groups(
    population: PopulationDraws,
    hyper: Tensor,
    effects: Tensor,
    predictor: Predictor | None,
    count: int,
) -> tuple[Groups, dict[str, list[Any]], dict[str, list[str]]]:
    """Likewise, with ArviZ's `coords` and `dims`. The data are all individuals' rows in turn."""
    prior, single, sizes = population.prior, population.single, population.sizes
    layout = single.state.layout
    observed = _observed(layout, single.read(None))

    def simulate(theta: Tensor) -> Tensor:
        assert predictor is not None
        replicas = predictor(theta, observed_trials(population, predictor))
        return _like(replicas[:, replicas.places[0] >= 0].coded(layout), observed, layout)

    def for_simulator(hyper: Tensor, effects: Tensor) -> Tensor:
        rows = at_individuals(population, hyper.flatten(0, 1), effects.flatten(0, 1))
        return rows.unflatten(0, hyper.shape[:2])

    with own_draws(single, None), torch.no_grad():
        before = prior.hyper.sample(hyper.shape[:2].numel())
        drawn = {
            "posterior": (hyper, effects),
            "prior": (before[None], prior.effects(before, len(sizes))[None]),
        }
        both = {group: for_simulator(*own) for group, own in drawn.items()}
        terms = population.individuals(both["posterior"].flatten(0, 1).transpose(0, 1).double())
        owners = np.repeat(np.arange(len(sizes)), sizes)
        groups = {group: _arrays(population.named(*own)) for group, own in drawn.items()} | {
            "observed_data": _data(observed, layout) | {"owner": owners},
            "log_prior": _log_prior(prior.hyper, hyper, prior.names()),
            "log_likelihood": _arrays({DATA: terms.T.unflatten(0, hyper.shape[:2])}),
        }
        groups |= _predictive(simulate, both, count, layout) if predictor else {}
    axes = {"effect": prior.effect_names, "other_effect": prior.effect_names}
    axes |= {"parameter": prior.shared_names, "member": tuple(population.labels or ())}
    dims = {"mean": ["effect"], "sd": ["effect"], "shared": ["parameter"]}
    dims |= {"individual": ["member", "effect"], "correlation": ["effect", "other_effect"]}
    coords = {axis: list(names) for axis, names in axes.items() if names}
    used = {name: dims[name] for name in groups["posterior"] if set(dims[name]) & set(coords)}
    return groups, coords, used
