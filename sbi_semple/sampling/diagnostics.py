"""How well chains mixed: split R-hat and effective sample size (Vehtari et al., 2021)."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

# Below these, the draws say little about the posterior. Short runs are too noisy to judge.
MIN_DISTINCT_SHARE = 0.05
MIN_ESS_SHARE = 0.01
MAX_R_HAT = 1.1
MIN_DRAWS_TO_JUDGE = 200


@dataclass(frozen=True)
class Diagnostics:
    """The quality of one set of draws. Fields can be read as attributes or as keys.

    Attributes:
        acceptance_rate: The share of proposals accepted; NaN for sbi's samplers.
        ess: The effective sample size of the worst parameter.
        r_hat: The split R-hat of the worst parameter; near 1 when the chains agree.
        distinct_share: The share of draws that differ from all earlier ones.
        num_samples: How many draws these figures describe.
    """

    acceptance_rate: float
    ess: float
    r_hat: float
    distinct_share: float
    num_samples: int

    def __getitem__(self, name: str) -> Any:
        return vars(self)[name]

    def keys(self) -> list[str]:
        """The field names, so that `dict(diagnostics)` works."""
        return list(vars(self))

    @property
    def stuck(self) -> bool:
        """Whether the chain repeated itself too much for its draws to be used."""
        return self.num_samples >= MIN_DRAWS_TO_JUDGE and (
            self.distinct_share < MIN_DISTINCT_SHARE
            or self.ess < MIN_ESS_SHARE * self.num_samples
            or self.r_hat > MAX_R_HAT
        )


def ess_and_r_hat(chains: Tensor) -> tuple[float, float]:
    """The smallest ESS and the largest split R-hat of `(chains, steps, dim)` draws."""
    n = chains.shape[1] // 2
    if n < 2:
        return math.nan, math.nan
    halves = torch.cat([chains[:, :n], chains[:, n : 2 * n]]).double()
    means = halves.mean(1, keepdim=True)
    spectrum = torch.fft.rfft(halves - means, 2 * n, dim=1).abs().square()
    autocovariance = torch.fft.irfft(spectrum, 2 * n, dim=1)[:, :n].mean(0) / n
    if not (autocovariance[0] > 0).all():
        return 1.0, math.inf
    within = autocovariance[0] * n / (n - 1)
    pooled = autocovariance[0] + means.var(0)[0]
    correlation = 1 - (within - autocovariance * n / (n - 1)) / pooled
    # Geyer's estimator: sums of neighbouring lags, made monotone and cut off at zero.
    pairs = correlation[: n // 2 * 2].unflatten(0, (-1, 2)).sum(1).cummin(0).values.clamp_min(0)
    time = (2 * pairs.sum(0) - 1).clamp_min(1.0)
    return len(halves) * n / float(time.max()), float((pooled / within).sqrt().max())


def diagnose(chains: Tensor, acceptance_rate: float) -> Diagnostics:
    """Summarise `(chains, steps, dim)` draws."""
    draws = chains.flatten(0, 1).double()
    # Equal rows have equal projections, and unequal ones almost surely do not.
    mixer = torch.arange(2, draws.shape[1] + 2).to(draws).log() / draws.std(
        0, correction=0
    ).clamp_min(1e-300)
    distinct = len(((draws - draws[0]) * mixer).sum(1).unique())
    return Diagnostics(acceptance_rate, *ess_and_r_hat(chains), distinct / len(draws), len(draws))
