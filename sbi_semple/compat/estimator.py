"""What `train()` returns: a fit in the shape that sbi expects of a likelihood estimator."""

from collections.abc import Iterator
from typing import Self

import torch
from torch import Tensor

from sbi_semple.inputs import Layout, Observation, Prior, SummaryFn
from sbi_semple.kernels import own_settings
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
        self.condition_shape = torch.Size([prior.dim + layout.num_conditions])
        self._layout, self._dim = layout, prior.dim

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

    @own_settings()
    def log_prob(self, input: Tensor, condition: Tensor) -> Tensor:
        """`log q(x | θ)` with its guard, for `x` `(..., B, *shape)` and `θ` `(B, L)`.

        As in sbi, any conditions are the last columns of `θ`.
        """
        theta = condition.double().reshape(-1, self.condition_shape[0])
        values = input.detach().double().reshape(-1, self.input_shape.numel())
        theta, known = theta.repeat(len(values) // len(theta), 1).tensor_split([self._dim], 1)
        # sbi repeats each trial for every θ, and each is worth summarising only once.
        trials, labels = torch.cat([values, known.detach()], 1).unique(dim=0, return_inverse=True)
        values, known = trials.tensor_split([values.shape[1]], 1)
        observation = Observation(values.reshape(-1, *self._layout.shape), known)
        trials = self._layout.rows(observation, self._summary_fn)
        result = theta.new_zeros(len(theta)) + self.surrogate.guard(theta)
        for label, trial in enumerate(trials.split(1)):
            rows = (labels == label).nonzero()[:, 0]
            result = result.index_add(0, rows, self.surrogate.likelihood_at(trial)(theta[rows]))
        leading = input.shape[: max(1, input.ndim - len(self.input_shape))]
        return result.float().reshape(leading if leading.numel() == len(result) else -1)
