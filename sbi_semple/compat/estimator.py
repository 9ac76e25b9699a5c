"""What `train()` returns: a fit in the shape that sbi expects of a likelihood estimator."""

from collections.abc import Iterator
from typing import Self

import torch
from torch import Tensor

from sbi_semple.inputs import Layout, Prior, SummaryFn, summarise
from sbi_semple.methods import Surrogate


class Estimator:
    """A fitted likelihood, for `build_posterior` and sbi's `likelihood_estimator_based_potential`.

    Args:
        surrogate: The fit.
        layout: The shape of one simulation.
        summary_fn: The user's summaries, if any.
        prior: The prior that it was trained with.
    """

    def __init__(
        self, surrogate: Surrogate, layout: Layout, summary_fn: SummaryFn | None, prior: Prior
    ) -> None:
        self.surrogate, self._summary_fn, self._device = surrogate, summary_fn, prior.device
        self.input_shape = torch.Size(layout.shape or (1,))
        self.condition_shape, self._shape = torch.Size([prior.dim]), layout.shape

    def __repr__(self) -> str:
        return repr(self.surrogate)

    @property
    def num_parameters(self) -> int:
        """The number of fitted values."""
        return self.surrogate.num_parameters

    def parameters(self) -> Iterator[Tensor]:
        """One empty tensor, from which sbi reads the device."""
        yield torch.empty(0, device=self._device)

    def eval(self) -> Self:
        """There is no training mode to leave."""
        return self

    def log_prob(self, input: Tensor, condition: Tensor) -> Tensor:
        """`log q(x | θ)` with its guard, for `x` `(..., B, *shape)` and `θ` `(B, L)`."""
        theta = condition.double().reshape(-1, self.condition_shape[0])
        values = input.detach().double().reshape(-1, self.input_shape.numel())
        # sbi repeats each trial for every θ, and each is worth summarising only once.
        trials, labels = values.unique(dim=0, return_inverse=True)
        trials = summarise(trials.reshape(-1, *self._shape), self._summary_fn)
        theta = theta.repeat(len(values) // len(theta), 1)
        result = theta.new_zeros(len(theta)) + self.surrogate.guard(theta)
        for label, trial in enumerate(trials.split(1)):
            rows = (labels == label).nonzero()[:, 0]
            result = result.index_add(0, rows, self.surrogate.likelihood_at(trial)(theta[rows]))
        leading = input.shape[: max(1, input.ndim - len(self.input_shape))]
        return result.float().reshape(leading if leading.numel() == len(result) else -1)
