"""What a page shows of one posterior, whether of a single study or of a population."""

from dataclasses import dataclass

import torch
from torch import Tensor

from sbi_semple.checks import Report
from sbi_semple.inputs import Prior
from sbi_semple.kernels import chance, own_settings
from sbi_semple.methods import EmulatorSurrogate
from sbi_semple.study import PopulationDraws, Posterior, PosteriorState, Predictions, remembered

# So many know the ends of a prior's 90% interval to 0.015 SD.
NUM_PRIOR_DRAWS = 20_000


def _draws_of(prior: Prior) -> Tensor:
    with chance.stream(0), own_settings():
        return prior.coordinates.snapped(prior.sample(NUM_PRIOR_DRAWS))


@dataclass(frozen=True)
class Sheet:
    """Draws `(n, P)` from the posterior and from the prior, with what belongs to them.

    Attributes:
        predictions: None if a file has no simulations.
    """

    names: list[str]
    draws: Tensor
    prior_draws: Tensor
    discrete: list[bool]
    report: Report
    predictions: Predictions | None
    state: PosteriorState

    @property
    def is_emulated(self) -> bool:
        return isinstance(self.state.surrogate, EmulatorSurrogate)

    @classmethod
    def of(cls, result: Posterior | PopulationDraws) -> "Sheet":
        if isinstance(result, Posterior):
            prior, state = result.prior, result.state
            draws = result.overview().double().cpu(), _draws_of(prior).cpu()
            predictions = remembered(result) if state.batches else None
            return cls(
                result.names(None), *draws, prior.discrete, result.check(), predictions, state
            )
        hierarchy, state = result.prior, result.state
        names, both = hierarchy.names(), (result.overview.flatten(0, 1), _draws_of(hierarchy.hyper))
        ours, theirs = (
            hierarchy.with_correlations(hyper).to("cpu", torch.float64) for hyper in both
        )
        predictions = Predictions.of(result.single, state.layout, state.batches[-1].x)
        return cls(names, ours, theirs, [False] * len(names), result.report, predictions, state)
