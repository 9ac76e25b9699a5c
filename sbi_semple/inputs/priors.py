"""One interface over every kind of prior that users bring."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from sbi_semple.inputs.arrays import as_tensor, robust_location_scale
from sbi_semple.inputs.limits import MAX_PARAMETERS
from sbi_semple.inputs.seeds import draw_seed, seeded
from sbi_semple.inputs.space import FreeSpace

NUM_PROBES = 512
DISCRETE = (
    "The prior has a discrete parameter. SeMPLE models parameters with Gaussian densities, which "
    "needs them continuous. Run one inference per discrete value and compare log_evidence(), or "
    "give it a continuous prior and round inside the simulator."
)


def _support(prior: Any) -> Any:
    try:
        return prior.support
    except (NotImplementedError, AttributeError):
        return None


def _is_discrete(prior: Any) -> bool:
    return getattr(_support(prior), "is_discrete", False) is True


def _bounds(support: Any, dim: int) -> Tensor:
    """The bounds `(2, dim)` that a torch constraint states, infinite where it states none."""
    if isinstance(support, constraints.independent):
        return _bounds(support.base_constraint, dim)
    if isinstance(support, constraints.cat) and sum(support.lengths) == dim:
        return torch.cat(list(map(_bounds, support.cseq, support.lengths)), 1)
    limits = [getattr(support, "lower_bound", -math.inf), getattr(support, "upper_bound", math.inf)]
    sides = [as_tensor(side, "A bound of the prior").flatten() for side in limits]
    if any(len(side) not in (1, dim) for side in sides):
        return _bounds(None, dim)
    return torch.stack([side.expand(dim) for side in sides])


class _Factor:
    """One torch distribution, frozen SciPy distribution, or object with `sample` and `log_prob`."""

    def __init__(self, prior: Any) -> None:
        self.prior = prior
        self.scipy = hasattr(prior, "rvs")
        if hasattr(prior, "pmf") if self.scipy else _is_discrete(prior):
            raise ValueError(DISCRETE)
        if not all(
            hasattr(prior, n) for n in (["logpdf"] if self.scipy else ["sample", "log_prob"])
        ):
            raise TypeError(
                f"{type(prior).__name__} is not a prior. Pass a torch distribution, a frozen SciPy "
                "distribution, a list of those, or an object with sample and log_prob."
            )
        probes = self._draw(NUM_PROBES)
        # log_prob is given what sample returns: the same kind of array, shape and precision.
        self._like = probes[:1] if isinstance(probes, Tensor) else np.asarray(probes)[:1]
        rows = as_tensor(probes, "A draw from the prior")
        if rows.ndim == 0 or len(rows) != NUM_PROBES or not rows.isfinite().all():
            raise ValueError(
                f"prior.sample(({NUM_PROBES},)) gave shape {tuple(rows.shape)} or NaN. "
                f"It must return {NUM_PROBES} finite rows of parameters."
            )
        self.probes = rows.reshape(NUM_PROBES, -1)
        self.dim = self.probes.shape[1]
        if (
            any(len(column.unique()) < NUM_PROBES // 8 for column in self.probes.T)
            or ((self.probes == self.probes.round()) & (self.probes.abs() < 1e5)).all(0).any()
        ):
            raise ValueError(DISCRETE)
        support = _support(prior)
        self.simplex = support is constraints.simplex
        self.bounds = _bounds(support, self.dim)
        if self.scipy and callable(support):
            self.bounds = (
                as_tensor(np.array(support()), "support").reshape(2, -1).expand(2, self.dim)
            )
        if not self._call(self.probes[:8]).isfinite().any():
            raise ValueError("prior.log_prob is not finite at the prior's own draws. Fix either.")

    def _draw(self, n: int) -> Any:
        if self.scipy:
            shape = np.shape(self.prior.mean()) if hasattr(self.prior, "dist") else ()
            return self.prior.rvs(size=(n, *shape), random_state=np.random.default_rng(draw_seed()))
        if isinstance(self.prior, Distribution):
            return self.prior.sample(torch.Size((n,)))
        with seeded(draw_seed()):
            return self.prior.sample((n,))

    def sample(self, n: int) -> Tensor:
        return as_tensor(self._draw(n), "A draw from the prior").reshape(n, self.dim)

    def _call(self, theta: Tensor) -> Tensor:
        value = theta.reshape(len(theta), *self._like.shape[1:])
        if isinstance(self._like, Tensor):
            result = self.prior.log_prob(value.to(self._like))
        else:
            evaluate = self.prior.logpdf if self.scipy else self.prior.log_prob
            with np.errstate(all="ignore"):
                result = evaluate(value.detach().cpu().numpy())
        return torch.as_tensor(result).to(theta).reshape(len(theta), -1).sum(1)

    def _call_guarded(self, theta: Tensor) -> Tensor:
        """Halve the batch until the rows at which the prior raises are found."""
        try:
            return self._call(theta)
        except Exception:
            if len(theta) == 1:
                return theta.new_full((1,), -math.inf)
            return torch.cat([self._call_guarded(half) for half in theta.chunk(2)])

    def log_prob(self, theta: Tensor) -> Tensor:
        low, high = self.bounds.to(theta)
        inside = ((theta >= low) & (theta <= high)).all(1)
        if self.simplex:
            inside &= (theta > 0).all(1) & ((theta.sum(1) - 1).abs() < 1e-6)
        result = theta.new_full((len(theta),), -math.inf)
        if inside.any():
            result[inside] = self._call_guarded(theta[inside])
        return torch.where(result.isfinite(), result, -math.inf)


class Prior:
    """A prior over flat float64 rows, whose `log_prob` is −inf outside its support.

    Attributes:
        source: What the user passed.
        probes: A fixed set of draws.
        space: The map to unbounded coordinates.
    """

    def __init__(self, source: Any, device: torch.device | str = "cpu") -> None:
        self.source, self.device = source, torch.device(device)
        parts = source if isinstance(source, list | tuple) and source else [source]
        with seeded(0):
            self._factors = [_Factor(part) for part in parts]
        self.probes = torch.cat([factor.probes for factor in self._factors], 1).to(device)
        self.dim = self.probes.shape[1]
        if self.dim > MAX_PARAMETERS:
            raise ValueError(
                f"The prior has {self.dim:,} parameters; at most {MAX_PARAMETERS} are supported. "
                "Fix some, or draw nuisance parameters inside the simulator."
            )
        simplex = any(factor.simplex for factor in self._factors)
        if simplex and (len(parts) > 1 or abs(float(self.probes[0].sum()) - 1) > 1e-3):
            raise ValueError(
                "A prior on a simplex cannot be combined with others. Give its parts Gamma priors "
                "and divide them by their sum inside the simulator."
            )
        self.bounds = torch.cat([factor.bounds for factor in self._factors], 1).to(device)
        centre, self._scale = robust_location_scale(self.probes)
        self.space = FreeSpace(self.bounds[0], self.bounds[1], centre, self._scale, simplex)

    def sample(self, num_samples: int) -> Tensor:
        """Draw `(num_samples, L)` rows."""
        size = max(num_samples, 2)  # SciPy drops the leading axis of a single draw.
        draws = torch.cat([factor.sample(size) for factor in self._factors], 1)
        return draws[:num_samples].to(self.device)

    def log_prob(self, z: Tensor) -> Tensor:
        """The log density of rows `(n, L)`, differentiable for every kind of prior."""
        columns = z.split([factor.dim for factor in self._factors], 1)
        terms = []
        for factor, theta, scale in zip(
            self._factors, columns, self._scale.split([c.shape[1] for c in columns]), strict=True
        ):
            term = factor.log_prob(theta)
            if theta.requires_grad and torch.is_grad_enabled() and not term.requires_grad:
                term = term + ((theta - theta.detach()) * _slope(factor, theta, scale)).sum(1)
            terms.append(term)
        return torch.stack(terms).sum(0)


def _slope(factor: _Factor, theta: Tensor, scale: Tensor) -> Tensor:
    """Central differences, for priors that torch cannot differentiate."""
    steps = 1e-4 * scale
    rises = [
        factor.log_prob(theta.detach() + step) - factor.log_prob(theta.detach() - step)
        for step in steps.diag()
    ]
    return (torch.stack(rises, 1) / (2 * steps)).nan_to_num(0.0, 0.0, 0.0)
