"""Independence Metropolis-Hastings. Proposals ignore the state, so they are weighed in batches."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from sbi_semple.kernels import as_array, chance, compiled

LogDensity = Callable[[Tensor], Tensor]

BATCH_PROPOSALS = 50_000
MAX_START_BATCHES = 20


class Proposal(Protocol):
    """A distribution over rows of parameters."""

    def sample(self, num_samples: int) -> Tensor: ...

    def log_prob(self, z: Tensor) -> Tensor: ...


class NoSupportError(RuntimeError):
    """No proposal had a positive target density."""

    def __init__(self) -> None:
        super().__init__(
            "No proposed parameters have a positive posterior density. The observation is probably "
            "far from all simulations: check its units, the simulator and the prior."
        )


class Chain(NamedTuple):
    """Kept states, shape `(n, dim)`, and the share of proposals accepted after burn-in."""

    draws: Tensor
    acceptance_rate: float


def weigh(log_target: LogDensity, proposal: Proposal, theta: Tensor) -> Tensor:
    """`log π(θ) − log q(θ)`, with −inf wherever that is not a finite number."""
    log_weights = log_target(theta) - proposal.log_prob(theta)
    return log_weights.nan_to_num(nan=-math.inf, posinf=-math.inf, neginf=-math.inf)


def propose(log_target: LogDensity, proposal: Proposal, num_samples: int) -> tuple[Tensor, Tensor]:
    """Draw parameters and their log importance weights."""
    theta = proposal.sample(num_samples)
    return theta, weigh(log_target, proposal, theta)


def find_start(log_target: LogDensity, proposal: Proposal, num_samples: int = 1_000) -> Tensor:
    """One state by importance resampling."""
    for _ in range(MAX_START_BATCHES):
        theta, log_weights = propose(log_target, proposal, num_samples)
        if log_weights.isfinite().any():
            return theta[chance.multinomial(log_weights.softmax(0), 1)[0]]
    raise NoSupportError


@compiled
def _accept_in_turn(log_weights: Any, thresholds: Any, current: float, accepted: Any) -> None:
    for index in range(len(accepted)):
        accepted[index] = thresholds[index] > current
        if accepted[index]:
            current = log_weights[index]


def _scan(log_weights: Tensor, current: float) -> Tensor:
    """Which proposals are accepted, in order, from a state of log weight `current`."""
    thresholds = log_weights - chance.rand_like(log_weights).clamp_min(1e-300).log()
    accepted = np.empty(len(thresholds), np.bool_)
    _accept_in_turn(as_array(log_weights), as_array(thresholds), current, accepted)
    return torch.from_numpy(accepted).to(log_weights.device)


def independence_mh(
    log_target: LogDensity,
    proposal: Proposal,
    num_samples: int,
    start: Tensor | None = None,
    *,
    burn_in: int = 0,
    thin: int = 1,
    on_progress: Callable[[int], object] | None = None,
) -> Chain:
    """Run one chain, accepting `θ*` with probability `min(1, π(θ*)q(θ) / π(θ)q(θ*))`.

    Args:
        log_target: `log π` up to a constant, −inf outside its support.
        proposal: `q`.
        num_samples: How many states to keep.
        start: The state to continue from. If missing or outside the support, one is found.
        burn_in: Steps discarded first.
        thin: Steps per kept state.
        on_progress: Called with the number of states kept from each batch.
    """
    if start is None or not weigh(log_target, proposal, start[None]).isfinite():
        start = find_start(log_target, proposal)
    state, log_weight = start[None], weigh(log_target, proposal, start[None])
    draws, num_accepted = [], 0
    batch_draws = max(1, BATCH_PROPOSALS // thin)
    for done in range(0, num_samples, batch_draws):
        skipped = 0 if done else burn_in
        num_steps = skipped + thin * min(batch_draws, num_samples - done)
        theta, log_weights = propose(log_target, proposal, num_steps)
        accepted = _scan(log_weights, float(log_weight))
        visited = (torch.arange(1, num_steps + 1, device=theta.device) * accepted).cummax(0).values
        theta, log_weights = torch.cat([state, theta]), torch.cat([log_weight, log_weights])
        draws.append(theta[visited[skipped + thin - 1 :: thin]])
        state, log_weight = theta[visited[-1:]], log_weights[visited[-1:]]
        num_accepted += int(accepted[skipped:].sum())
        if on_progress is not None:
            on_progress(len(draws[-1]))
    return Chain(torch.cat(draws), num_accepted / (num_samples * thin))


def sample_inside(
    proposal: Proposal, log_prior: LogDensity, num_samples: int, max_batches: int = 100
) -> Chain | None:
    """Independent draws of `proposal` cut to the prior's support; None if too few fall in it."""
    kept: list[Tensor] = []
    batch_size = max(num_samples, 1_000)
    for _ in range(max_batches):
        theta = proposal.sample(batch_size)
        kept.append(theta[log_prior(theta).isfinite()])
        if (total := sum(map(len, kept))) >= num_samples:
            return Chain(torch.cat(kept)[:num_samples], total / (len(kept) * batch_size))
    return None
