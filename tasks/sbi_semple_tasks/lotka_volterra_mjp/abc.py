"""The long SMC-ABC run behind the jump process's approximate reference posterior.

Distances adapt to each generation (Prangle, 2017). Once the particles are near the observation,
a regression adjusts their location and scale (Blum and François, 2010), so that the width of the
proposals follows the posterior and not the tolerance. The regression is made under the proposal,
which the prior's edges do not cut, and the adjusted particles are then weighted to the prior.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.distributions import Chi2, Distribution
from tqdm.auto import tqdm

# Each generation's simulations, how many it keeps, and whether those are adjusted.
GENERATIONS = (
    *[(20_000, 1_000, False)] * 8,
    *[(50_000, 15_000, True)] * 3,
    (600_000, 100_000, True),
)
# Proposals with heavy tails and three times the particles' covariance keep the weights bounded.
DEGREES_OF_FREEDOM = 5.0
INFLATION = 3.0


class _StudentT:
    """A multivariate t distribution around weighted particles."""

    def __init__(self, particles: Tensor, weights: Tensor) -> None:
        self.mean = weights @ particles
        self.tril = torch.linalg.cholesky(INFLATION * particles.T.cov(aweights=weights))

    def sample(self, shape: tuple[int]) -> Tensor:
        stretch = (DEGREES_OF_FREEDOM / Chi2(DEGREES_OF_FREEDOM).sample((*shape, 1))).sqrt()
        return self.mean + (stretch * torch.randn(*shape, len(self.mean))).double() @ self.tril.T

    def log_prob(self, theta: Tensor) -> Tensor:
        squares = ((theta - self.mean) @ self.tril.inverse().T).square().sum(1)
        return -(DEGREES_OF_FREEDOM + len(self.mean)) / 2 * (squares / DEGREES_OF_FREEDOM).log1p()


def _inside(proposal: Distribution | _StudentT, prior: Distribution, size: int) -> Tensor:
    theta = proposal.sample((4 * size,)).double()
    return theta[prior.log_prob(theta).isfinite()][:size]


def _whiten(values: Tensor) -> Tensor:
    return torch.linalg.cholesky(values.T.cov()).inverse().T


def _nearest(gap: Tensor, count: int, whiten: bool) -> Tensor:
    """The rows nearest to the observation, in units of the spread of the nearer half."""
    gap = gap / (gap - gap.median(0).values).abs().median(0).values
    if whiten:
        gap = gap @ _whiten(gap[gap.norm(dim=1).argsort()[: len(gap) // 2]])
    return gap.norm(dim=1).argsort()[:count]


def _adjusted(theta: Tensor, gap: Tensor) -> Tensor:
    """Each particle moved to where a cubic regression would put it at the observation."""
    terms = torch.cat([torch.ones_like(gap[:, :1]), gap @ _whiten(gap)], 1)
    powers = torch.combinations(torch.arange(terms.shape[1]), 3, with_replacement=True).T
    cubic = terms[:, powers[0]] * terms[:, powers[1]] * terms[:, powers[2]]

    def fit(design: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        slopes = torch.linalg.solve(design.T @ design, design.T @ target)
        return design @ slopes, slopes[0]

    fitted, centre = fit(cubic, theta)
    whiten = _whiten(theta - fitted)
    residual = (theta - fitted) @ whiten
    log_scale, at_observation = fit(cubic[:, powers[0] == 0], residual.abs().log())
    return centre + (residual * (at_observation - log_scale).exp()) @ whiten.inverse()


def smc_abc(
    prior: Distribution, simulate: Callable[[Tensor], Tensor], x_o: Tensor, num_samples: int
) -> Tensor:
    """Approximate posterior draws after 910,000 simulations."""
    proposal: Distribution | _StudentT = prior
    for size, num_kept, adjust in tqdm(GENERATIONS, desc="SMC-ABC generations"):
        theta = proposal.sample((size,)) if adjust else _inside(proposal, prior, size)
        gap = (simulate(theta) - x_o).nan_to_num(1e6)
        keep = _nearest(gap, num_kept, adjust)
        theta, gap = theta[keep], gap[keep]
        theta = _adjusted(theta, gap) if adjust else theta
        weights = (prior.log_prob(theta) - proposal.log_prob(theta)).double().softmax(0)
        # Until then the particles only lead the way, which they do faster without weights.
        shares = weights if adjust else torch.ones_like(weights)
        proposal = _StudentT(theta, shares / shares.sum())
    # Priority sampling: without replacement, and with chances in proportion to the weights.
    chosen = (weights / torch.rand_like(weights)).topk(num_samples).indices
    return theta[chosen[torch.randperm(num_samples)]]
