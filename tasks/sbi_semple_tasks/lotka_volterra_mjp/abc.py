"""The long SMC-ABC run behind the jump process's reference posterior.

Distances adapt to each generation (Prangle, 2017). The last generation measures distance between
regression estimates of the parameters (Fearnhead and Prangle, 2012), and its particles get a
linear regression adjustment (Beaumont, Zhang and Balding, 2002).
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.distributions import Distribution
from tqdm.auto import tqdm

GENERATIONS = (20_000,) * 6 + (80_000,) * 6 + (1_400_000,)
NUM_PARTICLES = 2_000
# The last generation keeps this many particles per draw, so that none is drawn twice.
SURPLUS = 5


class _Kernel:
    """Gaussian steps from weighted particles, with twice their covariance."""

    def __init__(self, particles: Tensor, weights: Tensor) -> None:
        self.particles, self.weights = particles, weights
        self.tril = torch.linalg.cholesky(2 * particles.T.cov(aweights=weights))

    def sample(self, shape: tuple[int]) -> Tensor:
        origins = self.particles[torch.multinomial(self.weights, shape[0], replacement=True)]
        return origins + torch.randn_like(origins) @ self.tril.T

    def log_prob(self, theta: Tensor) -> Tensor:
        whiten = self.tril.inverse().T
        squares = (
            torch.cdist(b @ whiten, self.particles @ whiten) ** 2 for b in theta.split(5_000)
        )
        return torch.cat([(self.weights.log() - 0.5 * s).logsumexp(1) for s in squares])


def _inside(proposal: Distribution | _Kernel, prior: Distribution, size: int) -> Tensor:
    theta = proposal.sample((4 * size,)).double()
    return theta[prior.log_prob(theta).isfinite()][:size]


def _regress(inputs: Tensor, theta: Tensor, weights: Tensor) -> Tensor:
    """The slopes of a weighted least-squares fit with an intercept."""
    root = weights.sqrt()[:, None]
    design = torch.cat([torch.ones_like(root), inputs], 1)
    return torch.linalg.lstsq(root * design, root * theta, driver="gelsd").solution[1:]


def smc_abc(
    prior: Distribution, simulate: Callable[[Tensor], Tensor], x_o: Tensor, num_samples: int
) -> Tensor:
    """Approximate posterior draws after two million simulations."""
    proposal: Distribution | _Kernel = prior
    for size in tqdm(GENERATIONS, desc="SMC-ABC generations"):
        theta = _inside(proposal, prior, size)
        gap = (simulate(theta) - x_o).nan_to_num(1e6)
        spread = (gap - gap.median(0).values).abs().median(0).values
        order = (gap / spread).norm(dim=1).argsort()
        keep = order[:NUM_PARTICLES]
        if size == GENERATIONS[-1]:
            near = order[: len(order) // 4]
            slopes = _regress(gap[near], theta[near], torch.ones(len(near)).double())
            tril = torch.linalg.cholesky((theta[near] - gap[near] @ slopes).T.cov())
            distance = (gap[near] @ slopes @ tril.inverse().T).norm(dim=1)
            keep = near[distance.argsort()[: SURPLUS * num_samples]]
        theta, gap = theta[keep], gap[keep]
        weights = (prior.log_prob(theta) - proposal.log_prob(theta)).double().softmax(0)
        proposal = _Kernel(theta, weights)
    adjusted = theta - gap @ _regress(gap, theta, weights)
    weights = weights * prior.log_prob(adjusted).isfinite()
    # Priority sampling: without replacement, and with chances in proportion to the weights.
    chosen = (weights / torch.rand_like(weights)).topk(num_samples).indices
    return adjusted[chosen[torch.randperm(num_samples)]]
