"""A trainer and an observation, as the round loop sees them."""

from typing import Any

from torch import Tensor

from sbi_semple.inputs import Labelled, Layout, check_finite, check_size, read_labelled, summarise
from sbi_semple.study.posterior import Posterior
from sbi_semple.study.trainer import Trainer


class Rounds:
    """A trainer as the round loop's `Learner`.

    Attributes:
        posterior: That of the latest fit, with `x_o` as its default.
    """

    posterior: Posterior

    def __init__(self, trainer: Trainer, x_o: Any) -> None:
        self.trainer, self.x_o = trainer, x_o

    def identity(self) -> dict[str, Any]:
        """What a checkpoint must know of the observation. Raises if that can never be used."""
        values, names = read_labelled(self.x_o, "x_o", batch=False)
        check_finite(values, "x_o", "Leave missing values out of both x_o and the simulator.")
        return {"x_o": values.flatten(), "x_o's labels": names}

    def inspect(self, x: Labelled) -> None:
        """Raise after one batch, and not after a round, if its data can never be used."""
        trainer = self.trainer
        Layout.of(x, False).read(self.x_o, "x_o", "cpu")
        check_size(1, summarise(x.values.to(trainer.prior.device), trainer.summary_fn).shape[1])

    def first(self, num_samples: int) -> Tensor:
        """Parameters for the first round."""
        return self.trainer.prior.rounded(self.trainer.prior.sample(num_samples))

    def fit(self, theta: Tensor, x: Any, index: int) -> None:
        self.trainer.append(theta, x, index)
        self.trainer.train()
        self.posterior = self.trainer.posterior()
        self.posterior.observe(self.x_o)

    def propose(self, num_samples: int) -> Tensor:
        return self.posterior.propose(num_samples)
