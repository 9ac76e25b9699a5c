"""Draws from a posterior whose likelihood is known. None shares code with the package."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch import distributions as d

LogDensity = Callable[[Tensor], Tensor]

BATCH = 20_000
MAX_BATCHES = 1_000
ADAPTING_STEPS = 25
CHAIN_STEPS = 150
TEMPERED_STEPS = 25
# The share of proposals that come from the prior, which keeps every weight bounded.
PRIOR_SHARE = 0.1


def by_rejection(propose: Callable[[], tuple[Tensor, Tensor]], count: int) -> Tensor:
    """Independent draws, from batches of proposals and log weights, under the largest weight."""
    bound, kept = -math.inf, list[Tensor]()
    for _ in range(MAX_BATCHES):
        theta, log_weights = propose()
        if (top := float(log_weights.max())) > bound:  # Earlier draws are thinned to match.
            kept = [part[torch.rand(len(part)).log() < bound - top] for part in kept]
            bound = top
        kept.append(theta[torch.rand(len(theta)).log() < log_weights - bound])
        if sum(map(len, kept)) >= count:
            draws = torch.cat(kept)
            return draws[torch.randperm(len(draws))[:count]]
    raise RuntimeError("Too few draws were accepted. Choose parameters that are less entangled.")


def by_adapted_rejection(prior: d.Distribution, log_likelihood: LogDensity, count: int) -> Tensor:
    """The proposal is the prior, mixed with a Gaussian of twice the posterior's covariance."""

    def draw(guess: d.Distribution, size: int) -> tuple[Tensor, Tensor]:
        from_prior = torch.rand(size, 1) < PRIOR_SHARE
        theta = torch.where(from_prior, prior.sample((size,)), guess.sample((size,)))
        theta = theta[prior.support.check(theta)]  # type: ignore[union-attr]
        ratio = (guess.log_prob(theta) - prior.log_prob(theta)).double()
        return theta, log_likelihood(theta) - ratio.logaddexp(ratio.new_tensor(PRIOR_SHARE).logit())

    guess = prior
    for _ in range(ADAPTING_STEPS):
        theta, log_weights = draw(guess, BATCH // 4)
        powers = (0.7**k for k in range(60))
        power = next(p for p in powers if _effective(p * log_weights) > 50 * theta.shape[1])
        weights = (power * log_weights).softmax(0)
        spread = 2 * theta.double().T.cov(aweights=weights).reshape(theta.shape[1], -1)
        guess = d.MultivariateNormal((weights @ theta.double()).float(), spread.float())
        if power == 1:
            break
    return by_rejection(lambda: draw(guess, BATCH), count)


def by_chains_from_laplace(log_density: LogDensity, dim: int, count: int) -> Tensor:
    """The last states of `count` separate chains, for a posterior near its Laplace fit.

    Crank-Nicolson moves leave that fit invariant, so a Gaussian posterior is drawn exactly.
    """
    mode = torch.zeros(dim)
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
        moved = mode + angle.cos() * (theta - mode) + angle.sin() * (fit.sample((count,)) - mode)
        new = log_density(moved) - fit.log_prob(moved)
        accept = torch.rand(count).log() < new - weight
        theta, weight = torch.where(accept[:, None], moved, theta), torch.where(accept, new, weight)
    return theta


def by_ensemble(
    margins: list[d.Distribution], log_likelihood: LogDensity, start: tuple[float, ...], count: int
) -> Tensor:
    """The last states of `count` chains, which move by differences of each other's states."""
    maps = [d.biject_to(each.support) for each in margins]

    def at(u: Tensor) -> tuple[Tensor, Tensor]:
        theta = torch.stack([f(v) for f, v in zip(maps, u.T, strict=True)], 1)
        terms = zip(margins, maps, u.T, theta.T, strict=True)
        total = sum(p.log_prob(t) + f.log_abs_det_jacobian(v, t) for p, f, v, t in terms)
        return theta, total + log_likelihood(theta)

    centre = [f.inv(torch.tensor(t)) for f, t in zip(maps, start, strict=True)]
    u = torch.stack(centre).double() + 0.01 * torch.randn(count, len(start))
    height = at(u)[1]
    for step in range(2 * CHAIN_STEPS):
        if step % 2:
            size = 1.7 / math.sqrt(u.shape[1]) * (2 * torch.rand(count, 1))
            moved, ratio = u + size * (u[torch.randperm(count)] - u[torch.randperm(count)]), 0
        else:
            fit = d.MultivariateNormal(u.mean(0), 1.3 * u.T.cov())
            ratio = fit.log_prob(u) - fit.log_prob(moved := fit.sample((count,)))
        accept = torch.rand(count).log() < (new := at(moved)[1]) - height + ratio
        u, height = torch.where(accept[:, None], moved, u), torch.where(accept, new, height)
    return at(u)[0].float()


def by_tempering(margins: list[d.Distribution], log_likelihood: LogDensity, count: int) -> Tensor:
    """A population that is led from the prior to the posterior, and so finds every mode.

    Its members move by differences of each other's states, which also carry them between modes.
    """
    maps = [d.biject_to(each.support) for each in margins]

    def at(u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        theta = torch.stack([f(v) for f, v in zip(maps, u.T, strict=True)], 1)
        terms = zip(margins, maps, u.T, theta.T, strict=True)
        prior = sum(p.log_prob(t) + f.log_abs_det_jacobian(v, t) for p, f, v, t in terms)
        return theta, torch.as_tensor(prior), log_likelihood(theta).clamp_min(-1e30)

    u = torch.stack([f.inv(p.sample((count,))) for p, f in zip(margins, maps, strict=True)], 1)
    (_, prior, height), power = at(u), 0.0
    while power < 1:
        rises = ((1 - power) * 0.8**k for k in range(400))
        rise = next(r for r in rises if _effective(r * height) > 0.6 * count)
        kept, power = (rise * height).softmax(0).multinomial(count, True), power + rise
        u, prior, height = u[kept], prior[kept], height[kept]
        for _ in range(TEMPERED_STEPS if power < 1 else 2 * CHAIN_STEPS):
            size = (-4 * torch.rand(count, 1) ** 2).exp().where(torch.rand(count, 1) > 0.1, 1)
            moved = (u + size * (u[torch.randperm(count)] - u[torch.randperm(count)])).clamp(
                -15, 15
            )
            _, new_prior, new = at(moved)
            accept = torch.rand(count).log() < new_prior - prior + power * (new - height)
            u = moved.where(accept[:, None], u)
            prior, height = new_prior.where(accept, prior), new.where(accept, height)
    return at(u)[0]


def _effective(log_weights: Tensor) -> float:
    return 1 / float(log_weights.softmax(0).square().sum())
