"""Gradient moves, for targets whose many dimensions defeat an independence proposal.

A population of Hamiltonian chains is tempered from a Gaussian to the target, which keeps modes in
proportion. Its gradients give a Gaussian fit far sooner than its moments would.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from sbi_semple.gllim import Mixture, cholesky
from sbi_semple.inputs import FreeSpace
from sbi_semple.kernels import chance
from sbi_semple.sampling.adaptive import (
    COSTLY,
    DEFENSIVE_SHARE,
    WIDE_SHARE,
    Adapted,
    Blend,
    FreeProposal,
    adapt_mixture,
    effective_size,
    sample_chains,
)
from sbi_semple.sampling.metropolis import LogDensity, NoSupportError, Proposal, propose, weigh

NUM_WALKERS = 400
WALKERS_PER_DIMENSION = 6
MAX_TEMPERATURES = 100
# Each rise in temperature leaves this share of the population effective.
KEPT_SHARE = 0.5
WANTED_ACCEPTANCE = 0.8
# A quarter of a turn in a whitened Gaussian gives an independent draw.
PATH_LENGTH = math.pi / 2
MAX_LEAPS = 24
SETTLING_MOVES = 6
MOVES_PER_DRAW = 2
# R-hat cannot judge shorter chains.
MIN_CHAIN_LENGTH = 24
# A Gaussian proposal with this efficiency is cheaper than gradients.
USABLE_EFFICIENCY = 0.2
TEST_PARTICLES = 4_000
# Up to this many dimensions, a mixture is tried first; it gives way below this efficiency.
MAX_MIXTURE_DIM = 20
HOPELESS_EFFICIENCY = 0.005


class Walkers(NamedTuple):
    """Points in free coordinates, with the log target there and its gradient."""

    u: Tensor
    value: Tensor
    gradient: Tensor

    def select(self, index: Tensor) -> "Walkers":
        return Walkers(*(part[index] for part in self))


Evaluate = Callable[[Tensor], Walkers]


def _evaluator(log_target: LogDensity, space: FreeSpace) -> Evaluate:
    def evaluate(u: Tensor) -> Walkers:
        with torch.inference_mode(False), torch.enable_grad():
            free = u.clone().requires_grad_()
            theta = space.inv(free)
            value = log_target(theta) - space.log_abs_det_jacobian(theta, free)
            (gradient,) = torch.autograd.grad(value.sum(), free)
        value = value.detach().nan_to_num(-math.inf, -math.inf, -math.inf)
        return Walkers(u, value, gradient.nan_to_num(0.0, 0.0, 0.0))

    return evaluate


def _move(
    walkers: Walkers, evaluate: Evaluate, metric: Tensor, step: float
) -> tuple[Walkers, float, float]:
    """One Hamiltonian move of all walkers; its acceptance rate, and a better step."""
    momentum, moved = chance.randn_like(walkers.u), walkers
    energy = 0.5 * momentum.square().sum(1) - walkers.value
    # Steps of many sizes reach into both the narrow and the wide parts of a target.
    steps = step * (0.4 + 0.9 * chance.rand_like(walkers.u[:, :1]))
    for _ in range(min(MAX_LEAPS, math.ceil(PATH_LENGTH / step))):
        momentum = momentum + steps / 2 * (moved.gradient @ metric)
        moved = evaluate((moved.u + steps * (momentum @ metric.T)).nan_to_num(0.0).clamp(-1e6, 1e6))
        momentum = momentum + steps / 2 * (moved.gradient @ metric)
    accept = chance.rand_like(energy).log() < energy + moved.value - 0.5 * momentum.square().sum(1)
    index = torch.arange(len(accept), device=accept.device) + len(accept) * accept
    rate = float(accept.double().mean())
    both = Walkers(*map(torch.cat, zip(walkers, moved, strict=True)))
    return both.select(index), rate, min(1.0, step * math.exp(1.5 * (rate - WANTED_ACCEPTANCE)))


def _gaussian(walkers: Walkers) -> Mixture:
    """The Gaussian whose covariance takes that of the gradients to that of the points."""
    u, gradient = (part - part.mean(0) for part in (walkers.u, walkers.gradient))
    spread = u.T @ u / len(u)
    root = cholesky(spread + 1e-6 * spread.diag().diag())
    slopes = gradient @ root
    values, vectors = torch.linalg.eigh(slopes.T @ slopes / len(u))
    factor = root @ vectors * values.clamp(0.05, 1e4).pow(-0.25)
    covariance = factor @ factor.T
    mean = walkers.u.mean(0) + covariance @ walkers.gradient.mean(0)
    return Mixture(mean.new_zeros(1), mean[None], cholesky(covariance)[None])


def _tempered(evaluate: Evaluate, start: Mixture, power: float) -> Evaluate:
    precision = torch.cholesky_inverse(start.tril[0])

    def bridged(u: Tensor) -> Walkers:
        _, value, gradient = evaluate(u)
        pull = (start.means - u) @ precision
        base = 0.5 * (pull * (u - start.means)).sum(1)
        return Walkers(u, power * value + (1 - power) * base, gradient.lerp(pull, 1 - power))

    return bridged


def adapt_by_gradients(
    log_target: LogDensity, draws: Tensor, start: Proposal, space: FreeSpace, cost: int
) -> Adapted:
    """Temper a population from a Gaussian around `draws` to the target, and fit a proposal."""
    evaluate, u = _evaluator(log_target, space), space(draws)
    u = u[u.isfinite().all(1)]
    first = Mixture(
        u.new_zeros(1), u.mean(0, keepdim=True), cholesky(u.T.cov().view(space.dim, -1))[None]
    )
    walkers = evaluate(first.sample(max(NUM_WALKERS, WALKERS_PER_DIMENSION * space.dim)))
    if not walkers.value.isfinite().any():
        raise NoSupportError
    power, step, fit = 0.0, 0.5, first
    for left in reversed(range(MAX_TEMPERATURES)):
        ratios = evaluate(walkers.u).value - first.log_prob(walkers.u)
        rises = (1 - power) * torch.logspace(0, -8, 80).to(ratios)
        enough = effective_size(rises[:, None] * ratios) >= KEPT_SHARE * ratios.isfinite().sum()
        choice = int((~enough[:-1]).sum()) if left else 0
        power += float(rises[choice])
        bridged = _tempered(evaluate, first, power) if choice else evaluate
        survivors = chance.multinomial((rises[choice] * ratios).softmax(0), len(ratios), True)
        walkers = bridged(walkers.u[survivors])
        for _ in range(1 if choice else SETTLING_MOVES):
            walkers, _, step = _move(walkers, bridged, fit.tril[0], step)
            fit = _gaussian(walkers)
        if not choice:
            break
    wide = fit.inflate(1 + 3 / math.sqrt(space.dim))
    fitted = FreeProposal(Blend((fit, wide), (1 - WIDE_SHARE, WIDE_SHARE)), space)
    proposal = Blend((fitted, start), (1 - DEFENSIVE_SHARE, DEFENSIVE_SHARE))
    adapted = Adapted(proposal, *propose(log_target, proposal, TEST_PARTICLES), space, cost)
    # Draws of a proposal that misses part of the target look well; the walkers' own weights tell.
    theta = space.inv(walkers.u)
    weights = weigh(log_target, proposal, theta) - adapted.log_weights.logsumexp(0)
    if float(weights.exp().mean()) * TEST_PARTICLES < 1 / USABLE_EFFICIENCY:
        return adapted
    return Adapted(proposal, theta, torch.zeros_like(weights), space, cost, fit.tril[0])


def adapt(
    log_target: LogDensity,
    start: Proposal,
    space: FreeSpace,
    cost: int = 1,
    rough: bool = False,
    few: bool = False,
) -> Adapted:
    """Fit a sampler to a target of `cost` trials, with the options of `adapt_mixture`."""
    if space.dim > MAX_MIXTURE_DIM:
        theta, log_weights = propose(log_target, start, TEST_PARTICLES)
        draws = theta[log_weights.topk(TEST_PARTICLES // 2).indices]
        return adapt_by_gradients(log_target, draws, start, space, cost)
    adapted = adapt_mixture(log_target, start, space, cost, rough, few)
    if (
        adapted.efficiency < HOPELESS_EFFICIENCY
        and cost < COSTLY
        and space.dim > MAX_MIXTURE_DIM / 4
    ):
        return adapt_by_gradients(log_target, adapted.particles, start, space, cost)
    return adapted


def sample_adapted(
    log_target: LogDensity,
    adapted: Adapted,
    num_samples: int,
    on_progress: Callable[[int], object],
    rough: bool,
) -> tuple[Tensor, float]:
    """`num_samples` or a few more draws `(chains, steps, dim)`, and the acceptance rate."""
    if adapted.metric is None:
        return sample_chains(log_target, adapted, num_samples, on_progress, rough)
    evaluate, space = _evaluator(log_target, adapted.space), adapted.space
    starts = adapted.particles[
        chance.randperm(len(adapted.particles))[: math.ceil(num_samples / MIN_CHAIN_LENGTH)]
    ]
    walkers, step, rates, draws = evaluate(space(starts)), 0.5, [], []
    for _ in range(SETTLING_MOVES):
        walkers, _, step = _move(walkers, evaluate, adapted.metric, step)
    for _ in range(math.ceil(num_samples / len(starts))):
        for _ in range(1 if rough else MOVES_PER_DRAW):
            walkers, rate, _ = _move(walkers, evaluate, adapted.metric, step)
            rates.append(rate)
        draws.append(space.inv(walkers.u))
        on_progress(len(starts))
    return torch.stack(draws, 1), sum(rates) / len(rates)
