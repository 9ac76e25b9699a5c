"""A Gaussian process whose outputs share one kernel, and that trusts far runs less.

    k(z, z') = a² (1 + |A (z − z')|² / 2α)^(−α),      Var εᵢ = η² + (c rᵢ qᵢ / (1 + qᵢ))²

Here `rᵢ` is a run's distance from the best one in units of the noise, and `qᵢ = (rᵢ / R)²`. Where
one kernel suits all runs, `R` is learned to be large. Where far runs behave otherwise, it is small.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from sbi_semple.likelihood import descend

# That α. With it the kernel is smooth, as solvers are, and still spans several length scales.
SHAPE = 4.0
# That c. A far run keeps saying that it is far, by over three SDs of its error.
FAR_ERROR = 0.3
# R exceeds this, since nearer runs mark the edge of the posterior, however rough the output is.
MIN_REACH = 10.0
# The least error of a run: as a share of the variance, which float64 can still factorise, and in
# SDs of the noise, where it no longer matters.
JITTER, MIN_NUGGET = 1e-12, 1e-3
# The outputs err alike, and count as so many independent ones against the hyperparameters' prior.
OUTPUTS_WORTH = 3.0
# That prior: an output bends over some three SDs of the prior, within a factor of 20, and the axes
# are turned only as far as the runs demand. The three sizes are known within a factor of 400.
USUAL_RATE, RATE_SD, TURN_SD, SIZE_SD = 0.3, 1.5, 0.3, 3.0
# The search stops after two steps that each gain fewer nats.
MIN_GAIN = 0.1


def _to_the_shape(base: Tensor) -> Tensor:
    """`base ** SHAPE`, which torch would compute ten times as slowly."""
    return base.square().square()


@dataclass(frozen=True)
class Kernel:
    """The hyperparameters: `log a`, `log η`, `log R`, and `A = (I + turn) · diag(exp rates)`."""

    vector: Tensor
    dim: int

    @classmethod
    def usual(cls, dim: int, distances: Tensor) -> "Kernel":
        size = math.log(max(float(distances.median()), 1.0))
        head = [size + 1, math.log(10 * MIN_NUGGET), size + 1, *[math.log(USUAL_RATE)] * dim]
        return cls(distances.new_tensor(head + [0.0] * dim**2), dim)

    @cached_property
    def rates(self) -> Tensor:
        return self.vector[3 : 3 + self.dim].exp()

    @cached_property
    def turn(self) -> Tensor:
        return self.vector[3 + self.dim :].view(self.dim, -1).clone().fill_diagonal_(1.0)

    @cached_property
    def variance(self) -> float:
        return float((2 * self.vector[0]).exp())

    @property
    def nugget(self) -> float:
        """The variance that no number of runs removes: a solver's rounding, or its roughness."""
        return float((2 * self.vector[1]).exp()) + MIN_NUGGET**2 + JITTER * self.variance

    def moved(self, shift: float) -> "Kernel":
        """For outputs whose units have shrunk by `exp(shift)`."""
        return replace(self, vector=torch.cat([self.vector[:3] + shift, self.vector[3:]]))

    def far_share(self, distances: Tensor) -> Tensor:
        return (2 * (distances / (MIN_REACH + self.vector[2].exp())).log()).sigmoid()

    def errors(self, distances: Tensor) -> Tensor:
        """The variance of each run's error."""
        return self.nugget + (FAR_ERROR * distances * self.far_share(distances)).square()

    def stretched(self, z: Tensor) -> Tensor:
        return z @ (self.turn * self.rates).T / math.sqrt(2 * SHAPE)

    def base(self, first: Tensor, second: Tensor) -> Tensor:
        """`1 / (1 + |A (z − z')|² / 2α)`."""
        a, b = self.stretched(first), self.stretched(second)
        sums = a.square().sum(1, True) + (1 + b.square().sum(1))
        return sums.addmm(a, b.T, alpha=-2).reciprocal()

    def __call__(self, first: Tensor, second: Tensor) -> Tensor:
        return self.variance * _to_the_shape(self.base(first, second))


def _objective(kernel: Kernel, z: Tensor, y: Tensor, distances: Tensor) -> tuple[float, Tensor]:
    """The negative log posterior of the hyperparameters, and its gradient."""
    base, errors = kernel.base(z, z), kernel.errors(distances)
    smooth = kernel.variance * _to_the_shape(base)
    root, failed = torch.linalg.cholesky_ex(smooth + errors.diag())
    if failed:
        return math.inf, torch.zeros_like(kernel.vector)
    inverse, weights = torch.cholesky_inverse(root), torch.cholesky_solve(y, root)
    value = root.diagonal().log().sum() + (weights * y).sum() / 2
    slope = inverse.addmm_(weights, weights.T, alpha=-1)
    own, far = slope.diagonal().clone(), kernel.far_share(distances)
    size = slope.mul_(smooth).sum() + JITTER * kernel.variance * own.sum()
    nugget = own.sum() * (2 * kernel.vector[1]).exp()
    reach = (
        -2 * own @ ((errors - kernel.nugget) * (1 - far)) / (1 + MIN_REACH / kernel.vector[2].exp())
    )
    links = slope.mul_(base)
    of_map = (kernel.turn * kernel.rates) @ (z.T @ (links @ z - links.sum(1, True) * z))
    of_turn = (of_map * kernel.rates).fill_diagonal_(0.0)
    of_rates = (of_map * kernel.turn).sum(0) * kernel.rates
    gradient = torch.cat([torch.stack([size, nugget, reach]), of_rates, of_turn.flatten()])
    usual = Kernel.usual(kernel.dim, distances).vector
    sds = usual.new_tensor([SIZE_SD] * 3 + [RATE_SD] * kernel.dim + [TURN_SD] * kernel.dim**2)
    scores = (kernel.vector - usual) / sds
    return float(
        OUTPUTS_WORTH * value + scores @ scores / 2
    ), OUTPUTS_WORTH * gradient + scores / sds


def tuned(kernel: Kernel, z: Tensor, y: Tensor, distances: Tensor, max_steps: int) -> Kernel:
    """The most probable kernel, for outputs `(n, ·)` and distances in units of the noise."""
    if y.shape[1] > len(y):  # Only the rows' inner products matter.
        y = torch.linalg.qr(y.T, mode="r").R.T

    def objective(vector: Tensor) -> tuple[float, Tensor]:
        return _objective(Kernel(vector, kernel.dim), z, y, distances)

    starts = [(objective(k.vector), k) for k in (kernel, Kernel.usual(kernel.dim, distances))]
    (last, gradient), kernel = min(starts, key=lambda start: start[0][0])
    best, stalls = kernel.vector, 0
    for vector, value in descend(objective, best, max_steps, 0.5 / (1 + float(gradient.norm()))):
        best, stalls, last = vector, (stalls + 1) * (last - value < MIN_GAIN), value
        if stalls > 1:
            break
    return Kernel(best, kernel.dim)


@dataclass(frozen=True)
class Process:
    """A kernel, given runs at `z` with these variances of their errors."""

    kernel: Kernel
    z: Tensor
    errors: Tensor

    @cached_property
    def whitener(self) -> Tensor:
        """The inverse of the Cholesky factor of the runs' covariance."""
        covariance = self.kernel(self.z, self.z) + self.errors.diag()
        eye = torch.eye(len(self.z)).to(covariance)
        for extra in (0.0, 1e-10, 1e-7, 1e-3):
            root, failed = torch.linalg.cholesky_ex(covariance + extra * self.kernel.variance * eye)
            if not failed:
                break
        return torch.linalg.solve_triangular(root, eye, upper=False)

    def features(self, z: Tensor) -> Tensor:
        """Rows whose products with the whitened outputs are the predictions."""
        return self.kernel(z, self.z) @ self.whitener.T

    def variance(self, features: Tensor) -> Tensor:
        return (self.kernel.variance - features.square().sum(1)).clamp_min(0) + self.kernel.nugget

    def covariance(self, z: Tensor) -> Tensor:
        features = self.features(z)
        return self.kernel(z, z) - features @ features.T

    def left_out(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """Each run's error when the others predict it, and the variance that they expect of it."""
        variances = 1 / self.whitener.square().sum(0)
        return self.whitener.T @ (self.whitener @ y) * variances[:, None], variances


def most_telling(kernel: Kernel, z: Tensor, scales: Tensor, fewest: int, most: int) -> Tensor:
    """Rows, each the one that those before predict worst, until no variance exceeds its scale."""
    factor, variances = z.new_zeros(most, len(z)), torch.full_like(scales, kernel.variance)
    chosen, free, stretched = [], 1 / scales, kernel.stretched(z)
    for step in range(most):
        worst, row = (variances.clamp_min(kernel.nugget) * free).max(0)
        if worst < 1 and step >= fewest:
            break
        chosen.append(int(row))
        column = kernel.variance / (1 + (stretched - stretched[row]).square().sum(1)) ** SHAPE
        column -= factor[:step, row] @ factor[:step]
        factor[step] = column / (variances[row].clamp_min(0) + kernel.nugget).sqrt()
        variances -= factor[step].square()
        free[row] = 0
    return torch.tensor(chosen, device=z.device)
