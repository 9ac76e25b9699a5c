"""The methods under comparison, behind the calls that the round loop makes."""

from collections.abc import Callable
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.distributions import biject_to

from sbi_semple.compat import SMCABC, neural_posterior, neural_trainer
from sbi_semple.inference import SeMPLE
from sbi_semple.study import Learner, Rounds

METHODS = ("semple", "published", "snl", "snpe", "smc_abc", "mnle")


def _settings(size: int, covariance: str, inflation: float, prune: float) -> dict[str, Any]:
    names = ("num_components", "covariance", "inflation", "prune_threshold")
    return dict(zip(names, (size, covariance, inflation, prune), strict=True))


# The paper's experiments: simulations, rounds, and the settings of `SeMPLE.published`.
PAPER = {
    "two_moons": (10_000, 4, _settings(30, "full", 1.2, 0.0)),
    "hyperboloid": (40_000, 4, _settings(40, "isotropic", 1.2, 0.005)),
    "bernoulli_glm": (10_000, 2, _settings(10, "full", 1.2, 0.03)),
    "ornstein_uhlenbeck": (40_000, 4, _settings(20, "full", 1.2, 0.005)),
    "lotka_volterra_mjp": (30_000, 3, _settings(15, "full", 1.0, 0.005)),
    "mrna": (30_000, 3, _settings(10, "full", 1.0, 0.005)),
    "twisted_prior": (20_000, 2, _settings(10, "isotropic", 1.0, 0.03)),
}
# What the paper advises for other problems.
GENERAL_SETTINGS = _settings(20, "full", 1.2, 0.005)


def published_settings(task_name: str) -> dict[str, Any]:
    """The authors' settings for a task."""
    return PAPER[task_name][2] if task_name in PAPER else GENERAL_SETTINGS


class Method(Learner, Protocol):
    """A sequential method, with what the harness records of it.

    Attributes:
        details: The model's size, and what is known about the latest draws.
    """

    details: dict[str, Any]

    def draw(self, num_samples: int) -> Tensor:
        """Posterior draws."""


class Semple:
    """The default or the published SeMPLE."""

    def __init__(self, inference: SeMPLE, x_o: Tensor, num_rounds: int) -> None:
        self.learner, self.details = Rounds(inference.engine, x_o), dict[str, Any]()
        self._num_rounds = num_rounds

    def fit(self, theta: Tensor, x: Tensor, index: int) -> None:
        self.learner.goes_on = index + 1 < self._num_rounds
        self.learner.rough = self.learner.goes_on and self._num_rounds > 2
        self.learner.fit(theta, x, index)

    def propose(self, num_samples: int) -> Tensor:
        draws = self.learner.propose(num_samples)
        return draws if self.learner.abc.wild else self._noted(draws)

    def draw(self, num_samples: int) -> Tensor:
        if self.learner.abc.wild and self.learner.goes_on:  # That round has no fit.
            return self.learner.propose(num_samples)
        return self._noted(self.learner.posterior.sample(num_samples))

    def _noted(self, draws: Tensor) -> Tensor:
        state = self.learner.posterior.state
        self.details = {
            "num_parameters": state.surrogate.num_parameters,
            **dict(state.diagnostics or {}),
            "model": state.surrogate.selection.description,
        }
        return draws


class Neural:
    """sbi's SNL, SNPE-C or MNLE, with its own training defaults."""

    def __init__(self, kind: str, prior: Any, x_o: Tensor, options: dict[str, Any]) -> None:
        self.kind, self.x_o, self.options, self.posterior = kind, x_o.float(), dict(options), prior
        self.mcmc_parameters = self.options.pop("mcmc_parameters", {})
        self.trainer, self.details = neural_trainer(kind, prior), dict[str, Any]()

    def fit(self, theta: Tensor, x: Tensor, index: int) -> None:
        origin = {"from_round": index} if self.kind != "snpe" else {"proposal": self.posterior}
        self.trainer.append_simulations(theta, x, exclude_invalid_x=True, **origin)
        network = self.trainer.train(**self.options)
        posterior = neural_posterior(self.kind, self.trainer, self.mcmc_parameters)
        self.posterior = posterior.set_default_x(self.x_o)
        self.details = {"num_parameters": sum(weights.numel() for weights in network.parameters())}

    def draw(self, num_samples: int) -> Tensor:
        return self.posterior.sample((num_samples,), show_progress_bars=False)

    propose = draw


def make_method(
    name: str, task: Any, x_o: Tensor, num_rounds: int, options: dict[str, Any]
) -> Method:
    """A fresh method for a task; `options` go to SeMPLE, or to a neural method's `train`."""
    prior = task.get_prior_dist()
    if name in ("snl", "snpe", "mnle"):
        return Neural(name, prior, x_o, options)
    options = {"show_progress_bars": False} | options
    if name == "semple":
        return Semple(SeMPLE(prior, **options), x_o, num_rounds)
    return Semple(
        SeMPLE.published(prior, **published_settings(task.name) | options), x_o, num_rounds
    )


def smc_abc(
    simulator: Callable[[Tensor], Tensor],
    prior: Any,
    x_o: Tensor,
    num_simulations: int,
    options: dict[str, Any],
) -> Callable[[int], Tensor]:
    """Run sbi's SMC-ABC, by default with 100 particles; returns a sampler of its result."""
    particles = options.get("num_particles", min(100, num_simulations // 10))
    settings = {
        "num_particles": particles,
        "num_initial_pop": 5 * particles,
        "epsilon_decay": 0.2,
        "distance_based_decay": True,
        "kernel_variance_scale": 0.5,
        "kde_kwargs": {"transform": biject_to(prior.support).inv},
    }

    def finite(theta: Tensor) -> Tensor:
        return simulator(theta).nan_to_num(1e15, 1e15, -1e15)

    method = SMCABC(finite, prior, simulation_batch_size=1_000, show_progress_bars=False)
    density = method(x_o.float(), num_simulations=num_simulations, kde=True, **settings | options)
    return lambda num_samples: torch.as_tensor(density.sample(num_samples)).float()
