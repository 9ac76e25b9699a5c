"""A trainer and an observation, as the round loop sees them."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from sbi_semple.inputs import (
    Labelled,
    Layout,
    Observation,
    check_observed,
    derive_seed,
    read_labelled,
    seeded,
)
from sbi_semple.simulation import Conditioned, Design, Simulator
from sbi_semple.study.posterior import Posterior
from sbi_semple.study.trainer import Trainer


class Rounds:
    """A trainer as the round loop's `Learner`. Rows of parameters end with their conditions.

    Attributes:
        posterior: That of the latest fit, with `x_o` as its default.
        num_rounds: How many fits are planned. All but the last only serve a proposal.
    """

    posterior: Posterior

    def __init__(
        self, trainer: Trainer, x_o: Any, conditions: Any = None, num_rounds: int = 1
    ) -> None:
        self.trainer, self.x_o, self.num_rounds = trainer, x_o, num_rounds
        self.design = None if conditions is None else Design.read(conditions)

    def identity(self) -> dict[str, Any]:
        """What a checkpoint must know of the observation. Raises if that can never be used."""
        values, names = read_labelled(self.x_o, "x_o", batch=False)
        check_observed(values, "x_o", self.trainer.state.allow_missing)
        known = None if self.design is None else self.design.rows
        return {"x_o": values.flatten(), "x_o's labels": names, "conditions": known}

    def observed(self, layout: Layout) -> Tensor:
        """The observation, one trial a row."""
        return layout.read(self.x_o, "x_o", "cpu")

    def simulator(self, simulator: Simulator) -> Simulator:
        """The user's simulator as a function of these rows."""
        if self.design is None:
            return simulator
        return Conditioned(simulator, self.design, self.trainer.prior.dtype)

    def inspect(self, x: Labelled) -> None:
        """Raise after one batch, and not after a round, if its data can never be used."""
        trainer, known = self.trainer, None if self.design is None else self.design.labelled
        x = Labelled(x.values.to(trainer.prior.device), x.names)
        layout = trainer.layout_of(x, self.design)
        layout.read_conditions(known, self.observed(layout))
        trainer.check_size(
            replace(layout, conditions=None),
            1,
            layout.rows(Observation(x.values), trainer.summary_fn),
        )

    def first(self, num_samples: int, alike: bool = False) -> Tensor:
        """Rows for the first round; if `alike`, all at the same conditions."""
        prior = self.trainer.prior
        return self._with_conditions(prior.rounded(prior.sample(num_samples)), alike)

    def fit(self, theta: Tensor, x: Any, index: int) -> None:
        trainer = self.trainer
        theta, known = theta.tensor_split([trainer.prior.dim], 1)
        trainer.append(theta, x, index, conditions=self.design and self.design.like(known))
        assert trainer.state.layout is not None
        observed = self.observed(trainer.state.layout)
        # A rough proposal needs a later one to correct it, which two rounds do not have.
        trainer.train(len(observed), interim=self.num_rounds > max(2, index + 1))
        self.posterior = trainer.posterior()
        self.posterior.observe(observed, self.design and self.design.labelled)

    def propose(self, num_samples: int) -> Tensor:
        return self._with_conditions(self.posterior.propose(num_samples))

    def _with_conditions(self, theta: Tensor, alike: bool = False) -> Tensor:
        if self.design is None:
            return theta
        seed = self.trainer.state.seed
        with seeded(
            None if seed is None else derive_seed(seed, 3, len(self.trainer.state.history))
        ):
            known = self.design.draw(1 if alike else len(theta)).expand(len(theta), -1)
        return torch.cat([theta.double(), known.to(theta.device)], 1)
