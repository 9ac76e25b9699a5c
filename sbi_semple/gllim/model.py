"""The Gaussian locally linear mapping of Deleforge, Forbes and Horaud (2015)."""

import math
from collections.abc import Iterable
from typing import Any, Self

import torch
from torch import Tensor
from torch.distributions import MixtureSameFamily

from sbi_semple.gllim.covariances import FAMILIES
from sbi_semple.gllim.em import REGULARIZATION, run_em
from sbi_semple.gllim.features import Features
from sbi_semple.gllim.mixture import Mixture, in_blocks
from sbi_semple.inputs import (
    as_rows,
    as_tensor,
    check_choice,
    check_count,
    check_finite,
    check_paired,
)
from sbi_semple.kernels import chance, own_settings

MAX_ITER = 300
TOL = 1e-4


def count_parameters(num_components: int, dim_theta: int, dim_x: int, covariance: str) -> int:
    """The free values in the weights, the Gaussians over θ, the affine maps and the noise."""
    each = 1 + dim_theta + dim_theta * (dim_theta + 1) // 2 + dim_x * (dim_theta + 1)
    return num_components * each - 1 + FAMILIES[covariance].num_parameters(num_components, dim_x)


# One start in five can merge two clear clusters; all of this many do so once in 3,000.
SELECT_RESTARTS = 5


class GLLiM:
    """A mixture of affine maps that gives a likelihood and a posterior from one EM fit.

    `q(θ, x) = Σₖ πₖ N(θ; cₖ, Γₖ) N(x; Aₖθ + bₖ, Σₖ)`. Results are in float64.

    Args:
        num_components: The number of components to start from. Empty ones are dropped.
        covariance: The form of `Σₖ`: `"full"`, `"diagonal"` or `"isotropic"`, with the prefix
            `"shared_"` for one matrix common to all components.
        regularization: Added to each variance, relative to its column's spread.
        prune_threshold: Components that weigh less are removed after each fit.
        device: Where to compute.
        seed: Fixes the k-means++ start. By default it follows `torch.manual_seed`.

    Attributes:
        trace: The mean log likelihood at the start of each iteration of the last fit.
        converged: Whether the last fit stopped before `max_iter`.

    Example:
        >>> theta = torch.randn(500, 2)
        >>> model = GLLiM(3).fit(theta, theta + 0.1 * torch.randn(500, 2))
        >>> model.posterior(torch.zeros(2)).sample((10,)).shape
        torch.Size([10, 2])
    """

    def __init__(
        self,
        num_components: int,
        covariance: str = "full",
        *,
        regularization: float = REGULARIZATION,
        prune_threshold: float = 0.0,
        device: torch.device | str = "cpu",
        seed: int | None = None,
    ) -> None:
        self._initial_components = check_count(num_components, "num_components")
        self.covariance = check_choice(covariance, "covariance", FAMILIES)
        if not 0 <= regularization < math.inf:
            raise ValueError(f"regularization must be 0 or more, not {regularization!r}.")
        if not 0 <= prune_threshold < 1:
            raise ValueError(f"prune_threshold must lie in [0, 1), not {prune_threshold!r}.")
        self._regularization = regularization
        self._prune_threshold = prune_threshold
        self._device = torch.device(device)
        self._seed = seed
        self._mixture: Mixture | None = None
        self._dims = (0, 0)
        self.trace: list[float] = []
        self.converged = False

    @own_settings()
    def fit(
        self,
        theta: Any,
        x: Any,
        max_iter: int = MAX_ITER,
        tol: float = TOL,
        *,
        num_restarts: int = 1,
        warm_start: bool = False,
    ) -> Self:
        """Fit the model by EM and return it.

        Args:
            theta: Parameters, shape `(N, L)`.
            x: Data, shape `(N, d)`.
            max_iter: The most iterations per start.
            tol: Stop when the mean log likelihood changes by less; 0 runs every iteration.
            num_restarts: How many k-means++ starts to try; the likeliest fit is kept.
            warm_start: Continue from the current fit, if there is one.
        """
        max_iter = check_count(max_iter, "max_iter")
        num_restarts = check_count(num_restarts, "num_restarts")
        warm = warm_start and self._mixture is not None
        rows, dim_theta = self._join(theta, x, match_fit=warm)
        family = FAMILIES[self.covariance]
        features = Features(rows, dim_theta, family.cross_terms)
        starts: list[int | Mixture] = (
            [self._joint] if warm else [min(self._initial_components, len(rows))] * num_restarts
        )
        with chance.stream(self._seed):
            fits = [
                run_em(
                    features,
                    start,
                    family,
                    max_iter=max_iter,
                    tol=tol,
                    regularization=self._regularization,
                )
                for start in starts
            ]
        best = max(fits, key=lambda fit: fit.trace[-1])
        self._mixture = best.mixture.prune(self._prune_threshold)
        self._dims = (dim_theta, rows.shape[1] - dim_theta)
        self.trace, self.converged = best.trace, best.converged
        return self

    @classmethod
    def select(
        cls,
        theta: Any,
        x: Any,
        candidates: Iterable[int] = (1, 2, 3, 5, 8, 12, 20, 30, 45),
        covariance: str = "full",
        **options: Any,
    ) -> tuple["GLLiM", dict[int, float]]:
        """Choose the number of components by BIC.

        Args:
            theta: Parameters, shape `(N, L)`.
            x: Data, shape `(N, d)`.
            candidates: The numbers of components to try.
            covariance: The form of the noise covariances.
            **options: Further arguments of `GLLiM`.

        Returns:
            The fitted model of lowest BIC, and the BIC of every candidate.
        """
        models = {k: cls(k, covariance, **options).fit(theta, x) for k in candidates}
        if not models:
            raise ValueError("candidates is empty. Pass at least one number of components.")
        curve = {k: model.bic(theta, x) for k, model in models.items()}
        # A size can win only because EM left the next smaller one in a poor optimum.
        for k in sorted((k for k in curve if k < min(curve, key=curve.__getitem__)), reverse=True):
            again = cls(k, covariance, **options).fit(theta, x, num_restarts=SELECT_RESTARTS)
            if (bic := again.bic(theta, x)) < curve[k]:
                models[k], curve[k] = again, bic
            if curve[k] > min(curve.values()):
                break
        return models[min(curve, key=curve.__getitem__)], curve

    @property
    def num_components(self) -> int:
        """The components left after fitting, or the number asked for before."""
        return self._initial_components if self._mixture is None else len(self._mixture)

    @property
    def num_parameters(self) -> int:
        """The number of free values in the fitted model."""
        return count_parameters(len(self._joint), *self._dims, self.covariance)

    def likelihood(self, theta: Any) -> MixtureSameFamily:
        """`q(x | θ)` for `theta` of shape `(..., L)`, with batch shape `(...)`."""
        return self._joint.conditional(self._condition(theta, "theta", self._dims[0]))

    def posterior(self, x: Any) -> MixtureSameFamily:
        """`q(θ | x)` for `x` of shape `(..., d)`, with batch shape `(...)`."""
        return self._joint.swap(self._dims[0]).conditional(self._condition(x, "x", self._dims[1]))

    def log_prob(self, theta: Any, x: Any) -> Tensor:
        """The joint `log q(θ, x)` of each row, shape `(N,)`."""
        joint = self._joint
        return in_blocks(joint.log_prob, self._join(theta, x, match_fit=True)[0], len(joint))

    def bic(self, theta: Any, x: Any) -> float:
        """`−2 Σₙ log q(θₙ, xₙ) + num_parameters · log N`; lower is better."""
        log_prob = self.log_prob(theta, x)
        return -2 * float(log_prob.sum()) + self.num_parameters * math.log(len(log_prob))

    @property
    def _joint(self) -> Mixture:
        if self._mixture is None:
            raise RuntimeError("This GLLiM has not been fitted. Call .fit(theta, x) first.")
        return self._mixture

    def _join(self, theta: Any, x: Any, match_fit: bool) -> tuple[Tensor, int]:
        theta, x = (
            as_rows(theta, "theta", self._device),
            as_rows(x, "x", self._device),
        )
        check_paired(theta, x)
        if match_fit and (theta.shape[1], x.shape[1]) != self._dims:
            raise ValueError(
                f"theta and x have {theta.shape[1]} and {x.shape[1]} columns, but the model was "
                f"fitted to {self._dims[0]} and {self._dims[1]}. Pass the same columns."
            )
        rows = torch.cat([theta, x], 1)
        check_finite(rows, "The data", "Remove those rows, or use SeMPLE, which models them.")
        return rows, theta.shape[1]

    def _condition(self, value: Any, name: str, dim: int) -> Tensor:
        if not isinstance(value, Tensor):
            value = as_tensor(value, name)
        value = torch.atleast_1d(value.to(self._device, torch.float64))
        if value.shape[-1] != dim:
            raise ValueError(f"{name} has shape {tuple(value.shape)}. Pass shape (..., {dim}).")
        check_finite(value, name, "Pass finite values.")
        return value
