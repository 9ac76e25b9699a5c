"""Markov chains for a population: all individuals and all chains move at once.

Each individual's log likelihood gets a quadratic approximation, its site. Given the population's
parameters, its effects are then about Gaussian, and the chains keep them whitened by that Gaussian.
Where data are weak this is the non-centred form, and where they are strong the centred one. The
sites only steer proposals, so the chains are exact whatever they are.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from sbi_semple.gllim import cholesky, invert, log_det
from sbi_semple.inputs import Hierarchy
from sbi_semple.kernels import chance

# From parameters `(M, chains, L + S)` to each individual's log likelihood `(M, chains)`.
Likelihoods = Callable[[Tensor], Tensor]

NUM_POPULATION_CHAINS = 32
SWEEPS_PER_STAGE = 10
# The first stages raise the likelihood's power by steps, so that chains can leave a poor start.
WARM_POWERS = (0.1, 0.3)
SITE_ACCEPTANCE = 0.4
POPULATION_ACCEPTANCE = 0.3
# In warm-up, an individual is lost this many nats behind its best chain, plus one for each effect.
# So is a chain, behind the best quarter of them, plus the root of the number of all effects.
LOST_NATS = 12.0


class Sites(NamedTuple):
    """`log L ≈ b·d − ½ dᵀJd` with `d = θ − centre`. Shapes are `(M, 1, P)` and `(M, 1, P, P)`."""

    centre: Tensor
    slope: Tensor
    precision: Tensor


class _Group(NamedTuple):
    """Each chain's population: the effects' Gaussian, and the shared parameters."""

    mean: Tensor
    shared: Tensor
    whitener: Tensor
    log_det: Tensor

    def log_prob(self, effects: Tensor) -> Tensor:
        """The log density at each individual, up to a constant."""
        white = (self.whitener * (effects - self.mean)[:, :, None]).sum(3)
        return -0.5 * white.square().sum(2) - self.log_det


def fit_sites(theta: Tensor, values: Tensor) -> Sites:
    """Regress log likelihoods `(M, n)` on parameters `(M, n, P)`, with most weight on the top."""
    size = theta.shape[2]
    values = values.nan_to_num(-1e30, -1e30, -1e30)
    values = values - values.quantile(0.75, dim=1, keepdim=True)
    weights = (1 + (values / size).square()).reciprocal()[..., None].square()
    weights = weights / weights.sum(1, keepdim=True)
    centre = (weights * theta).sum(1, keepdim=True)
    spread = (theta - centre).mT @ (weights * (theta - centre))
    jitter = 1e-8 * spread.diagonal(dim1=1, dim2=2) + (spread.diagonal(dim1=1, dim2=2) == 0)
    whitener = invert(cholesky(spread + jitter.diag_embed()))
    u, (i, j) = (theta - centre) @ whitener.mT, torch.triu_indices(size, size)
    design = torch.cat([torch.ones_like(u[..., :1]), u, u[..., i] * u[..., j]], 2)
    gram = design.mT @ (weights * design) + 1e-4 * torch.eye(design.shape[2]).to(u)
    fitted = torch.cholesky_solve(
        design.mT @ (weights * values.clamp_min(-1e4)[..., None]), cholesky(gram)
    )[..., 0]
    upper = torch.zeros_like(spread)
    upper[:, i, j] = fitted[:, 1 + size :]
    curvatures, axes = torch.linalg.eigh(-(upper + upper.mT))
    precision = whitener.mT @ (axes * curvatures.clamp_min(0)[:, None]) @ axes.mT @ whitener
    return Sites(centre, fitted[:, None, 1 : 1 + size] @ whitener, precision[:, None])


def _turn(noise: Tensor, angle: Tensor | float) -> Tensor:
    """A step that leaves standard normal `noise` invariant; at a right angle, a fresh draw."""
    angles = (angle * 2 * chance.rand_like(noise[..., :1])).clamp(max=math.pi / 2)
    return angles.cos() * noise + angles.sin() * chance.randn_like(noise)


class PopulationChains:
    """Chains over free population parameters `u` `(chains, ·)` and effects `(M, chains, L)`.

    Args:
        likelihoods: The individuals' log likelihoods.
        prior: The population.
        effects: Where the effects start.
        shared: Where the shared parameters start, shape `(chains, S)`.

    Attributes:
        memory: After warm-up, the largest autocorrelation over one sweep.
    """

    memory = 1.0

    def __init__(
        self, likelihoods: Likelihoods, prior: Hierarchy, effects: Tensor, shared: Tensor
    ) -> None:
        self._likelihoods, self._prior, self.effects = likelihoods, prior, effects
        candidates = prior.hyper.sample(2_000)
        mean, sd, _ = prior.split(candidates)
        centre, spread = effects.median(0).values[:, None], effects.var(0, correction=0)[:, None]
        fits = -(sd.log() + 0.5 * (spread + (centre - mean).square()) / sd.square()).sum(2)
        hyper = candidates[chance.multinomial((min(len(effects), 10) * fits).softmax(1), 1)[:, 0]]
        weak = 0.25 + hyper[:, prior.stated.dim :] / 2
        self.u = prior.hyper.space(torch.cat([hyper[:, : 2 * prior.size], shared, weak], 1))
        self._power, self._seen = 1.0, list[tuple[Tensor, Tensor]]()
        self._values = self._evaluate(effects, shared)
        self._sites = fit_sites(*self._seen[0])._replace(slope=0 * self._seen[0][0][:, :1])
        self._sites = self._sites._replace(precision=0 * self._sites.precision)
        self._angles, self._angle = torch.full_like(effects[:, :1, :1], 0.2), 0.2
        self._fit_population(self.u)
        self.rates = list[float]()

    @property
    def hyper(self) -> Tensor:
        return self._prior.hyper.space.inv(self.u)

    def _fit_population(self, u: Tensor) -> None:
        spread = u.T.cov().view(u.shape[1], -1)
        self._middle, self._root = (
            u.mean(0),
            cholesky(1.2 * spread + (0.03 * spread.diag() + 1e-10).diag()),
        )

    def _evaluate(self, effects: Tensor, shared: Tensor) -> Tensor:
        theta = torch.cat([effects, shared.expand(len(effects), -1, -1)], 2)
        values = self._likelihoods(theta).nan_to_num(-1e30, -1e30, -1e30)
        self._seen = [*self._seen[1 - 2 * SWEEPS_PER_STAGE :], (theta, values)]
        return values

    def _group(self, hyper: Tensor) -> _Group:
        (mean, _, shared), root = self._prior.split(hyper), self._prior.root(hyper)
        return _Group(mean, shared, invert(root), log_det(root))

    def _guide(self, group: _Group) -> tuple[Tensor, Tensor]:
        """The mean of the Gaussian that the sites give the effects, and its precision's factor."""
        size, (centre, slope, precision) = self._prior.size, self._sites
        offset = torch.cat([group.mean, group.shared], 1) - centre
        pull = self._power * (
            slope[..., :size] - (precision[..., :size, :] * offset[:, :, None]).sum(3)
        )
        both = self._power * precision[..., :size, :size] + group.whitener.mT @ group.whitener
        tril = torch.linalg.cholesky_ex(both).L
        return group.mean + torch.cholesky_solve(pull[..., None], tril)[..., 0], tril

    def _weights(
        self, group: _Group, effects: Tensor, values: Tensor, noise: Tensor, tril: Tensor
    ) -> Tensor:
        """Each individual's log target over its guide's density."""
        terms = group.log_prob(effects) + 0.5 * noise.square().sum(2)
        return self._power * values + terms - log_det(tril)

    def _log_prior(self, u: Tensor, hyper: Tensor) -> Tensor:
        prior = self._prior.hyper
        return prior.log_prob(hyper) - prior.space.log_abs_det_jacobian(hyper, u)

    def _drawn_spread(self, hyper: Tensor) -> Tensor:
        """With a covariance from the inverse Wishart law that the effects give it."""
        offsets = (self.effects - self._prior.split(hyper)[0]).transpose(0, 1)
        noise = chance.randn_like(offsets)
        if self._prior.correlation is None:
            root = (offsets.square().sum(1) / noise.square().sum(1)).sqrt().diag_embed()
        else:
            half = cholesky(offsets.mT @ offsets) @ invert(cholesky(noise.mT @ noise)).mT
            root = cholesky(half @ half.mT)
        return self._prior.with_root(hyper, root)

    def _over_wishart(self, hyper: Tensor) -> Tensor:
        """The log prior, over the one under which that law is the covariance's posterior."""
        prior, sd = self._prior, self._prior.split(hyper)[1]
        power = 2 * (prior.correlation or 1) + prior.size - 1
        correlations = power * (log_det(prior.root(hyper)) - sd.log().sum(1))
        return prior.stated.log_prob(hyper[:, : prior.stated.dim]) + sd.log().sum(1) + correlations

    def _move_centred(self) -> None:
        """Draw the means, then the covariance, as under flat priors; the real prior decides."""
        prior, count, hyper = self._prior, len(self.effects), self.hyper
        noise = (prior.root(hyper) * chance.randn_like(self.effects[0])[:, None]).sum(2)
        mean = self.effects.mean(0) + noise / math.sqrt(count)
        moved = torch.cat([mean, hyper[:, prior.size :]], 1)
        # A prior's call costs as much for twice the rows.
        weight, new = self._over_wishart(torch.cat([hyper, moved])).chunk(2)
        accept = chance.rand_like(weight).log() < new - weight
        hyper, weight = torch.where(accept[:, None], moved, hyper), torch.where(accept, new, weight)
        if count >= prior.size or not prior.correlation:
            moved = self._drawn_spread(hyper)
            accept = chance.rand_like(weight).log() < self._over_wishart(moved) - weight
            hyper = torch.where(accept[:, None], moved, hyper)
        self.u = prior.hyper.space(hyper)

    def sweep(self, adapting: bool = False) -> None:
        """Move the population given the effects, the effects, and then both together."""
        self._move_centred()
        white = torch.linalg.solve_triangular(self._root, (self.u - self._middle).T, upper=False).T
        turned_white = _turn(white, self._angle)
        both = torch.cat([self.u, u := self._middle + turned_white @ self._root.T])
        hypers = self._prior.hyper.space.inv(both)
        old_prior, new_prior = self._log_prior(both, hypers).chunk(2)
        group, moved = map(self._group, hypers.chunk(2))
        centre, tril = self._guide(group)
        noise = (tril * (self.effects - centre)[..., None]).sum(2)
        weights = self._weights(group, self.effects, self._values, noise, tril)

        def propose(
            group: _Group, centre: Tensor, tril: Tensor, noise: Tensor
        ) -> tuple[Tensor, ...]:
            effects = (
                centre
                + torch.linalg.solve_triangular(tril.mT, noise[..., None], upper=True)[..., 0]
            )
            values = self._evaluate(effects, group.shared)
            return effects, values, self._weights(group, effects, values, noise, tril)

        effects, values, new = propose(group, centre, tril, turned := _turn(noise, self._angles))
        each = chance.rand_like(new).log() < new - weights
        self._take(each, effects, values)
        noise, weights = (
            torch.where(each[..., None], turned, noise),
            torch.where(each, new, weights),
        )

        effects, values, new = propose(moved, *self._guide(moved), noise)
        gain = (new - weights).sum(0) + new_prior - old_prior
        gain += 0.5 * (turned_white.square() - white.square()).sum(1)
        accept = chance.rand_like(gain).log() < gain
        self._take(accept.expand_as(each), effects, values)
        self.u = torch.where(accept[:, None], u, self.u)
        self.rates.append(float(accept.double().mean()))
        if adapting:
            rates = each.double().mean(1)[:, None, None]
            self._angles = (self._angles * (2 * (rates - SITE_ACCEPTANCE)).exp()).clamp(max=3.0)
            self._angle = min(3.0, self._angle * math.exp(self.rates[-1] - POPULATION_ACCEPTANCE))

    def _take(self, accept: Tensor, effects: Tensor, values: Tensor) -> None:
        self.effects = torch.where(accept[..., None], effects, self.effects)
        self._values = torch.where(accept, values, self._values)

    def warm_up(self, num_stages: int) -> None:
        """Alternate between sweeps and fitting the proposals to them."""
        history = list[Tensor]()
        for stage, power in enumerate([*WARM_POWERS, *[1.0] * num_stages]):
            self._power = power
            for _ in range(SWEEPS_PER_STAGE):
                self.sweep(adapting=True)
                history.append(self.u)
            self._fit_population(
                torch.cat(history[-max(SWEEPS_PER_STAGE // 2, len(history) // 3) :])
            )
            self._sites = fit_sites(*(torch.cat(part, 1) for part in zip(*self._seen, strict=True)))
            if stage < num_stages:
                self._rescue_chains()
                self._rescue_individuals()
        self.rates.clear()
        u = torch.stack(history[-4 * SWEEPS_PER_STAGE :])
        self.memory = float((1 - u.diff(dim=0).square().mean((0, 1)) / (2 * u.var((0, 1)))).max())

    def _rescue_chains(self) -> None:
        """Replace a chain that fits all data far worse than others by a copy of one of those.

        One that starts with poor shared parameters bends every individual to them, and then crawls.
        """
        totals = self._values.sum(0)
        good = totals.topk(max(1, len(totals) // 4))
        lost = totals < good.values[-1] - LOST_NATS - math.sqrt(self.effects[:, 0].numel())
        donors = good.indices[chance.randint(len(good.indices), totals.shape)]
        index = torch.where(lost, donors, torch.arange(len(totals), device=totals.device))
        self.u, self.effects = self.u[index], self.effects[:, index]
        self._values = self._values[:, index]

    def _rescue_individuals(self) -> None:
        """Give an individual that is caught in a negligible mode the effects of its best chain."""
        group = self._group(self.hyper)
        heights = self._power * self._values + group.log_prob(self.effects) + group.log_det
        best, index = heights.max(1, keepdim=True)
        lost = heights < best - LOST_NATS - self._prior.size
        if lost.any():
            effects = self.effects.gather(1, index[..., None].expand_as(self.effects[:, :1]))
            self.effects = torch.where(lost[..., None], effects, self.effects)
            self._values = self._evaluate(self.effects, group.shared)
