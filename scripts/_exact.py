"""Problems with exact likelihoods, and independent draws from their posteriors."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch import distributions as d

Model = Callable[..., Any]

BATCH = 20_000
MAX_BATCHES = 1_000
ADAPTING_STEPS = 25
MAX_REJECTED_DIM = 8
CHAIN_STEPS = 150
# The share of proposals that come from the prior, which keeps every weight bounded.
PRIOR_SHARE = 0.1


class Steps:
    """The law of a series, from a generator that yields each value's law and is sent the value."""

    def __init__(self, laws: Callable[[], Any], length: int) -> None:
        self.laws, self.length = laws, length

    def sample(self) -> Tensor:
        steps = self.laws()
        values = [next(steps).sample()]
        for _ in range(self.length - 1):
            values.append(steps.send(values[-1]).sample())
        return torch.stack(values, 1)

    def log_prob(self, x: Tensor) -> Tensor:
        steps = self.laws()
        total = next(steps).log_prob(x[:, 0])
        for index in range(1, self.length):
            total = total + steps.send(x[:, index - 1]).log_prob(x[:, index])
        return total


@dataclass(frozen=True)
class Problem:
    """A prior, the distribution of the data given rows of `θ`, and the true parameters.

    Attributes:
        model: Takes `θ`, and conditions if there is a `design`; has `sample` and `log_prob`.
        num_trials: The rows of an observation.
        design: Gives the conditions of that many trials.
    """

    prior: d.Distribution
    model: Model
    truth: tuple[float, ...]
    num_trials: int = 1
    design: Callable[[int], Tensor] | None = None

    def simulate(self, theta: Tensor, *conditions: Tensor) -> Tensor:
        return self.model(theta, *conditions).sample()

    def observe(self) -> tuple[Tensor, Tensor | None]:
        """An observation at the true parameters, and its conditions."""
        theta = torch.tensor([self.truth]).repeat(self.num_trials, 1)
        if self.design is None:
            return self.simulate(theta), None
        conditions = self.design(self.num_trials)
        return self.simulate(theta, conditions), conditions

    def log_likelihood(self, theta: Tensor, x_o: Tensor, conditions: Tensor | None) -> Tensor:
        extra = () if conditions is None else (conditions,)
        blocks = theta[:, None].split(1_000) if len(x_o) > 1 else (theta,)
        terms = [self.model(block, *extra).log_prob(x_o) for block in blocks]
        total = torch.cat(terms).reshape(len(theta), -1).double().sum(1)
        return total.nan_to_num(-math.inf, -math.inf, -math.inf)

    def exact(self, x_o: Tensor, count: int, conditions: Tensor | None = None) -> Tensor:
        """Independent draws by rejection, under the largest weight found.

        The proposal is the prior, mixed with a Gaussian twice as wide in variance as the posterior.
        With many parameters rejection is hopeless, and `_long_chains` stands in for it.
        """
        if len(self.truth) > MAX_REJECTED_DIM:
            return self._long_chains(x_o, count)

        def draw(guess: d.Distribution, size: int) -> tuple[Tensor, Tensor]:
            from_prior = torch.rand(size, 1) < PRIOR_SHARE
            theta = torch.where(from_prior, self.prior.sample((size,)), guess.sample((size,)))
            theta = theta[self.prior.support.check(theta)]  # type: ignore[union-attr]
            ratio = (guess.log_prob(theta) - self.prior.log_prob(theta)).double()
            mixed = ratio.logaddexp(ratio.new_tensor(PRIOR_SHARE).logit())
            return theta, self.log_likelihood(theta, x_o, conditions) - mixed

        guess = self.prior
        for _ in range(ADAPTING_STEPS):
            theta, log_weights = draw(guess, BATCH // 4)
            powers = (0.7**k for k in range(60))
            power = next(p for p in powers if _effective(p * log_weights) > 50 * theta.shape[1])
            weights = (power * log_weights).softmax(0)
            spread = 2 * theta.double().T.cov(aweights=weights).reshape(theta.shape[1], -1)
            guess = d.MultivariateNormal((weights @ theta.double()).float(), spread.float())
            if power == 1:
                break
        bound, kept = -math.inf, list[Tensor]()
        for _ in range(MAX_BATCHES):
            theta, log_weights = draw(guess, BATCH)
            if (top := float(log_weights.max())) > bound:  # Earlier draws are thinned to match.
                kept = [part[torch.rand(len(part)).log() < bound - top] for part in kept]
                bound = top
            kept.append(theta[torch.rand(len(theta)).log() < log_weights - bound])
            if sum(map(len, kept)) >= count:
                draws = torch.cat(kept)
                return draws[torch.randperm(len(draws))[:count]]
        raise RuntimeError("Too few draws were accepted.")

    def _long_chains(self, x_o: Tensor, count: int) -> Tensor:
        """The last states of `count` separate chains, for a posterior near its Laplace fit.

        Crank-Nicolson moves leave that fit invariant, so a Gaussian posterior is drawn exactly.
        """

        def log_density(theta: Tensor) -> Tensor:
            return self.prior.log_prob(theta) + self.model(theta).log_prob(x_o).sum(-1)

        mode = torch.zeros(len(self.truth))
        for _ in range(ADAPTING_STEPS):
            precision = -torch.autograd.functional.hessian(lambda t: log_density(t[None])[0], mode)
            slope = torch.autograd.functional.jacobian(lambda t: log_density(t[None])[0], mode)
            values, vectors = torch.linalg.eigh(precision)
            mode = mode + 0.5 * vectors @ (slope @ vectors / values.clamp_min(1))
        fit = d.MultivariateNormal(mode, precision_matrix=(precision + precision.T) / 2)
        theta = fit.sample((count,))
        weight = log_density(theta) - fit.log_prob(theta)
        for _ in range(CHAIN_STEPS):
            angle = torch.rand(count, 1) ** 2 * math.pi / 2
            moved = (
                mode + angle.cos() * (theta - mode) + angle.sin() * (fit.sample((count,)) - mode)
            )
            new = log_density(moved) - fit.log_prob(moved)
            accept = torch.rand(count).log() < new - weight
            theta, weight = (
                torch.where(accept[:, None], moved, theta),
                torch.where(accept, new, weight),
            )
        return theta


def _effective(log_weights: Tensor) -> float:
    return 1 / float(log_weights.softmax(0).square().sum())


def box(low: list[float], high: list[float]) -> d.Distribution:
    """A uniform prior."""
    return d.Independent(d.Uniform(torch.tensor(low), torch.tensor(high)), 1)


def two_part(share: Tensor, parts: d.Distribution) -> d.Distribution:
    """A mixture of the two laws along the last axis of `parts`; `share` is the second's weight."""
    weights = torch.stack([1 - share, share], -1).expand(parts.batch_shape)
    return d.MixtureSameFamily(d.Categorical(weights, validate_args=False), parts)
