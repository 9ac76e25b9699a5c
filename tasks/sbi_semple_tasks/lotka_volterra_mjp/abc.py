"""The long SMC-ABC run behind the jump process's approximate reference posterior.

Distances adapt to each generation (Prangle, 2017). Once the particles are near the observation,
a neural regression adjusts their location and scale (Blum and François, 2010), so that the width of
the proposals follows the posterior and not the tolerance. The regression is made under the
proposal, which the prior's edges do not cut, and the adjusted particles are weighted to the prior.
"""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.distributions import Chi2, Distribution
from tqdm.auto import tqdm

# Each generation's simulations, how many it keeps, and whether those are adjusted.
GENERATIONS = (
    *[(20_000, 1_000, False)] * 8,
    *[(50_000, 30_000, True)] * 3,
    (500_000, 300_000, True),
)
# Proposals with heavy tails and three times the particles' covariance keep the weights bounded.
DEGREES_OF_FREEDOM = 5.0
INFLATION = 3.0
WIDTH = 64
EPOCHS = 60
BATCH = 512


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
    """Each particle moved to where a network's mean and scale would put it at the observation."""
    inputs = torch.cat([torch.zeros_like(gap[:1]), gap @ _whiten(gap)]).asinh().float()
    centre, whiten = theta.mean(0), _whiten(theta)
    targets, dim = ((theta - centre) @ whiten).float(), theta.shape[1]
    layers = [nn.Linear(gap.shape[1], WIDTH), nn.SiLU(), nn.Linear(WIDTH, WIDTH), nn.SiLU()]
    network = nn.Sequential(*layers, nn.Linear(WIDTH, 2 * dim))
    shear = torch.zeros(dim, dim, dtype=torch.float32, requires_grad=True)

    def factor() -> Tensor:
        return torch.eye(dim) + shear.triu(1)

    optimiser = torch.optim.Adam([*network.parameters(), shear])
    num_steps = EPOCHS * len(theta) // BATCH
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 1e-2, total_steps=num_steps)
    for _ in range(num_steps):
        rows = torch.randint(len(theta), (BATCH,))
        mean, log_scale = network(inputs[rows + 1]).chunk(2, 1)
        residual = (targets[rows] - mean) @ factor() / log_scale.exp()
        optimiser.zero_grad()
        (0.5 * residual.square() + log_scale).mean().backward()
        optimiser.step()
        schedule.step()
    with torch.no_grad():
        mean, log_scale = network(inputs).chunk(2, 1)
        residual = (targets - mean[1:]) @ factor() * (log_scale[0] - log_scale[1:]).exp()
        return centre + (mean[0] + residual @ factor().inverse()).double() @ whiten.inverse()


def smc_abc(
    prior: Distribution, simulate: Callable[[Tensor], Tensor], x_o: Tensor, num_samples: int
) -> Tensor:
    """Approximate posterior draws after 810,000 simulations."""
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
