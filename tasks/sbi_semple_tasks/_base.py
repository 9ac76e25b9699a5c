"""What our tasks share: sbibm's conventions around a prior and a batched simulator."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import pyro
import torch
from pyro import distributions as pdist
from sbibm.tasks.simulator import Simulator
from sbibm.tasks.task import Task
from torch import Tensor
from torch.distributions import biject_to

NUM_REFERENCE_SAMPLES = 10_000


class SimulatorTask(Task):
    """An sbibm task defined by a prior and `simulate`.

    Attributes:
        reference_is_exact: False where the stored reference posterior is an approximation.
        fixed_parameters: The true parameters of the first observations; the rest are prior draws.
    """

    reference_is_exact = True
    fixed_parameters: Sequence[Sequence[float]] = ()

    def __init__(
        self,
        path: Path,
        name_display: str,
        prior: pdist.Distribution,
        labels: Sequence[str],
        dim_data: int,
        num_observations: int = 10,
    ) -> None:
        super().__init__(
            dim_data=dim_data,
            dim_parameters=len(labels),
            name=path.name,
            name_display=name_display,
            num_observations=num_observations,
            num_posterior_samples=NUM_REFERENCE_SAMPLES,
            num_simulations=[1_000, 10_000, 100_000],
            path=path,
        )
        self.prior_dist = prior
        base = getattr(prior, "base_dist", prior)
        self.prior_params = {name: getattr(base, name) for name in base.arg_constraints}
        self._labels = list(labels)

    @abstractmethod
    def simulate(self, theta: Tensor) -> Tensor:
        """One row of data for each row of float64 parameters, following torch's seed."""

    def get_labels_parameters(self) -> list[str]:
        return self._labels

    def get_prior(self) -> Callable[..., Tensor]:
        def prior(num_samples: int = 1) -> Tensor:
            return pyro.sample("parameters", self.prior_dist.expand_by([num_samples]))

        return prior

    def get_simulator(self, max_calls: int | None = None) -> Simulator:
        return Simulator(task=self, simulator=self._simulate_float32, max_calls=max_calls)

    def _simulate_float32(self, parameters: Tensor) -> Tensor:
        return self.simulate(parameters.detach().cpu().double()).float()

    def _get_transforms(
        self, automatic_transforms_enabled: bool = True, *args: Any, **kwargs: Any
    ) -> dict[str, Any]:
        # sbibm traces a Pyro model for this, which a compiled simulator is not.
        real = torch.distributions.constraints.real_vector
        support = self.prior_dist.support if automatic_transforms_enabled else real
        return {"parameters": biject_to(support).inv}

    def sample_reference(self, observation: Tensor, num_samples: int) -> Tensor:
        """Draw from the reference posterior of one flat float64 observation."""
        raise NotImplementedError(f"The reference samples of {self.name} come with sbibm.")

    def _sample_reference_posterior(
        self,
        num_samples: int,
        num_observation: int | None = None,
        observation: Tensor | None = None,
    ) -> Tensor:
        x_o = self.get_observation(num_observation) if observation is None else observation
        return self.sample_reference(x_o.double().flatten(), num_samples).float()

    def make_observation(self, num_observation: int) -> tuple[Tensor, Tensor]:
        """Generate the true parameters and the data of a numbered observation."""
        if num_observation <= len(self.fixed_parameters):
            theta = torch.tensor([self.fixed_parameters[num_observation - 1]])
        else:
            theta = self.prior_dist.sample((1,))
        return theta, self.get_simulator()(theta)

    def rebuild(self, num_observation: int) -> None:
        """Write the files of one observation anew from its seed."""
        seed = self.observation_seeds[num_observation - 1]
        torch.manual_seed(seed)
        theta, x_o = self.make_observation(num_observation)
        reference = self._sample_reference_posterior(NUM_REFERENCE_SAMPLES, observation=x_o)
        self._save_observation_seed(num_observation, seed)
        self._save_true_parameters(num_observation, theta)
        self._save_observation(num_observation, x_o)
        self._save_reference_posterior_samples(num_observation, reference)


def box(low: Sequence[float], high: Sequence[float]) -> pdist.Distribution:
    """A uniform prior whose log density is −inf outside the box."""
    return pdist.Uniform(torch.tensor(low), torch.tensor(high), validate_args=False).to_event(1)
