"""A trainer and an observation, as the round loop sees them."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from sbi_semple.checks import unseen_values
from sbi_semple.inputs import (
    Design,
    Labelled,
    Layout,
    Observation,
    check_observed,
    derive_seed,
    numeric_columns,
    paired,
    read_labelled,
)
from sbi_semple.kernels import chance
from sbi_semple.simulation import Callee, Conditioned, Simulator
from sbi_semple.study.posterior import Posterior, warn_of
from sbi_semple.study.trainer import Trainer


class Rounds:
    """A trainer as the round loop's `Learner`. Rows of parameters end with their conditions.

    Attributes:
        posterior: That of the latest fit, with `x_o` as its default.
        num_trials: The rows of the observation, once a result has been inspected.
        num_rounds: How many fits are planned. All but the last only serve a proposal.
    """

    posterior: Posterior
    num_trials = 1

    def __init__(
        self, trainer: Trainer, x_o: Any, conditions: Any = None, num_rounds: int = 1
    ) -> None:
        self.trainer, self.x_o, self.num_rounds = trainer, x_o, num_rounds
        conditions = paired(conditions, x_o, "conditions", "x_o")
        self.design = None if conditions is None else Design.read(conditions)

    def identity(self) -> dict[str, Any]:
        """What a checkpoint must know of the observation. Raises if that can never be used."""
        read = self._numbers(self.x_o)
        known = None if self.design is None else self.design.rows
        return {"x_o": read.values.flatten(), "x_o's labels": read.names, "conditions": known}

    def _numbers(self, x_o: Any) -> Labelled:
        """Data before the simulator has shown which of their columns it gives."""
        read = read_labelled(numeric_columns(x_o), "x_o", batch=False)
        if read.names is None:
            check_observed(read.values, "x_o", self.trainer.state.allow_missing)
        return read

    def observed(self, layout: Layout) -> Tensor:
        """The observation, one trial a row."""
        return layout.read(self.x_o, "x_o", "cpu")

    def simulator(self, simulator: Simulator) -> Callee:
        """The user's simulator as a function of these rows."""
        if self.design is None:
            return simulator
        return Conditioned(simulator, self.design, self.trainer.prior.dtype)

    def check_size(self, x: Labelled, num_simulations: int) -> Layout:
        """The layout of results like these. Raises if that many would pass a limit."""
        trainer, x = self.trainer, x.holding(x.values.to(self.trainer.prior.device))
        layout = trainer.layout_of(x, self.design)
        rows = layout.rows(Observation(x.values), trainer.summary_fn)
        trainer.check_size(replace(layout, conditions=None), num_simulations, rows)
        return layout

    def inspect(self, x: Labelled, num_simulations: int) -> None:
        """Raise after one batch, and not after a round, if its data can never be used."""
        layout = self.check_size(x, num_simulations)
        observed = self.observed(layout)
        check_observed(observed, "x_o", self.trainer.state.allow_missing)
        layout.read_conditions(self.design and self.design.labelled, observed)
        self.num_trials = len(observed)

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
        if trainer.summary_fn is not None and index + 1 == self.num_rounds and trainer.state.check:
            layout = trainer.state.layout  # The check sees summaries, in which a code is lost.
            warn_of(unseen_values(layout.read(x, "x", "cpu"), observed, layout.columns))

    def propose(self, num_samples: int) -> Tensor:
        return self._with_conditions(self.posterior.propose(num_samples))

    def _with_conditions(self, theta: Tensor, alike: bool = False) -> Tensor:
        if self.design is None:
            return theta
        seed = self.trainer.state.seed
        with chance.stream(
            None if seed is None else derive_seed(seed, 3, len(self.trainer.state.history))
        ):
            known = self.design.draw(1 if alike else len(theta)).expand(len(theta), -1)
        return torch.cat([theta.double(), known.to(theta.device)], 1)
