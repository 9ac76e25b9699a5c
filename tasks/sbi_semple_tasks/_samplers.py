"""Samplers for reference posteriors with a known likelihood. None of them uses SeMPLE."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.distributions import Distribution

MAX_BATCHES = 2_000
MAX_TEMPERATURES = 500


def rejection(propose: Callable[[], tuple[Tensor, Tensor]], num_samples: int) -> Tensor:
    """Independent draws; `propose` returns candidates and their log acceptance probabilities."""
    kept: list[Tensor] = []
    for _ in range(MAX_BATCHES):
        theta, log_accept = propose()
        kept.append(theta[torch.rand_like(log_accept).log() < log_accept])
        if sum(map(len, kept)) >= num_samples:
            return torch.cat(kept)[:num_samples]
    raise RuntimeError("Rejection sampling accepts too rarely: the model cannot explain this data.")


class _Population:
    """Parallel Metropolis chains that step along differences between other chains."""

    def __init__(self, prior: Distribution, likelihood: Callable[[Tensor], Tensor], n: int) -> None:
        self.prior, self.likelihood = prior, likelihood
        self.theta = prior.sample((n,)).double()
        self.terms = self._terms(self.theta)

    def _terms(self, theta: Tensor) -> Tensor:
        terms = torch.stack([self.prior.log_prob(theta).double(), self.likelihood(theta)], 1)
        return terms.nan_to_num(nan=-1e100, neginf=-1e100)

    def select(self, index: Tensor) -> None:
        self.theta, self.terms = self.theta[index], self.terms[index]

    def move(self, power: float, num_steps: int) -> None:
        n, dim = self.theta.shape
        pool, powers = self.theta.clone(), self.theta.new_tensor([1.0, power])
        for _ in range(num_steps):
            # Step lengths spread over a decade, to follow curved ridges too.
            length = 2.38 / dim**0.5 * 10 ** -torch.rand(n, 1)
            step = pool[torch.randint(n, (n,))] - pool[torch.randint(n, (n,))]
            theta = self.theta + length * step
            terms = self._terms(theta)
            accept = (torch.rand(n).log() < (terms - self.terms) @ powers)[:, None]
            self.theta = torch.where(accept, theta, self.theta)
            self.terms = torch.where(accept, terms, self.terms)


def tempered_mcmc(
    prior: Distribution,
    log_likelihood: Callable[[Tensor], Tensor],
    num_samples: int,
    num_chains: int = 2_000,
    num_steps: int = 400,
) -> Tensor:
    """Temper a population from the prior to the posterior, then keep every `num_steps`th state."""
    chains, power = _Population(prior, log_likelihood, num_chains), 0.0
    for _ in range(MAX_TEMPERATURES):
        steps = (1 - power) * torch.logspace(-12, 0, 120, dtype=torch.float64)
        weights = (steps[:, None] * chains.terms[:, 1]).softmax(1)
        index = max(0, int((1 / weights.square().sum(1) > num_chains / 2).sum()) - 1)
        power += float(steps[index])
        chains.select(torch.multinomial(weights[index], num_chains, replacement=True))
        chains.move(power, num_steps // 10)
        if index == len(steps) - 1:
            break
    else:
        raise RuntimeError("Tempering did not reach the posterior: the model cannot explain this.")
    chains.move(1.0, num_steps)
    draws = []
    for _ in range(-(-num_samples // num_chains)):
        chains.move(1.0, num_steps)
        draws.append(chains.theta)
    return torch.cat(draws)[:num_samples]
