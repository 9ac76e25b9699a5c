"""Where a torch distribution has mass, which is often less than its `support` declares.

Without validation, torch evaluates a density's formula anywhere: a shifted exponential below its
shift, a von Mises beyond its period.
"""

import copy
import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import (
    Distribution,
    Independent,
    MixtureSameFamily,
    TransformedDistribution,
    VonMises,
    constraints,
)

from sbi_semple.inputs.arrays import as_tensor

# Deeper than any stack of mixtures and transforms, and an end for one that refers to itself.
MAX_NESTING = 12


def declared_support(prior: Any) -> Any:
    """The prior's `support`, or None."""
    try:
        return prior.support
    except (NotImplementedError, AttributeError):
        return None


def _is_plain(prior: Any, kind: Any) -> bool:
    return isinstance(prior, kind) and type(prior).log_prob is kind.log_prob


def elementwise(prior: Any) -> Any:
    """The prior without the wrappers that only sum its log density."""
    return elementwise(prior.base_dist) if _is_plain(prior, Independent) else prior


def _sum_last(values: Tensor, count: int) -> Tensor:
    return values.flatten(-count).sum(-1) if count else values


def _outside(support: Any, value: Tensor, event_dim: int) -> Tensor:
    return _sum_last(~support.check(value), event_dim - support.event_dim).bool()


def unvalidated(prior: Any, depth: int = MAX_NESTING) -> Any:
    """A copy that validates nothing, nor do those it delegates to, like a beta's Dirichlet."""
    lenient = copy.copy(prior)
    for name, part in vars(prior).items():
        if depth and isinstance(part, Distribution):
            vars(lenient)[name] = unvalidated(part, depth - 1)
    vars(lenient)["_validate_args"] = False
    return lenient


def masked_log_prob(prior: Any, value: Tensor) -> Tensor:
    """An `unvalidated` prior's `log_prob`, with −inf wherever the prior draws nothing."""
    event_dim = len(prior.event_shape)
    if _is_plain(prior, Independent):
        return _sum_last(masked_log_prob(prior.base_dist, value), prior.reinterpreted_batch_ndims)
    if _is_plain(prior, MixtureSameFamily):
        each = masked_log_prob(prior.component_distribution, value.unsqueeze(-1 - event_dim))
        return (each + prior.mixture_distribution.logits).logsumexp(-1)
    if _is_plain(prior, TransformedDistribution):
        total = value.new_zeros(())
        for transform in reversed(prior.transforms):
            total = torch.where(_outside(transform.codomain, value, event_dim), -math.inf, total)
            before = transform.inv(value)
            event_dim += transform.domain.event_dim - transform.codomain.event_dim
            change = transform.log_abs_det_jacobian(before, value)
            total, value = total - _sum_last(change, event_dim - transform.domain.event_dim), before
        base = masked_log_prob(prior.base_dist, value)
        result = total + _sum_last(base, event_dim - len(prior.base_dist.event_shape))
        return torch.where(result.isnan(), -math.inf, result)
    result = prior.log_prob(value)
    if isinstance(prior, VonMises):
        return torch.where(value.abs() <= math.pi, result, -math.inf)
    support = declared_support(prior)
    if isinstance(support, constraints.Constraint) and not constraints.is_dependent(support):
        inside = support.check(value)
        return torch.where(inside, result, -math.inf) if inside.shape == result.shape else result
    return result


def _stated(support: Any, dim: int) -> Tensor:
    if isinstance(support, constraints.independent):
        return _stated(support.base_constraint, dim)
    if support is constraints.simplex:
        return _stated(constraints.unit_interval, dim)
    limits = [getattr(support, "lower_bound", -math.inf), getattr(support, "upper_bound", math.inf)]
    sides = [as_tensor(side, "A bound of the prior").flatten() for side in limits]
    if any(len(side) not in (1, dim) for side in sides):
        return _stated(None, dim)
    return torch.stack([side.expand(dim) for side in sides])


def bounds_of(prior: Any, dim: int) -> Tensor:
    """A box `(2, dim)` around the prior's mass, infinite where no bound is known."""
    prior = elementwise(prior)
    if isinstance(prior, VonMises):
        return _stated(constraints.interval(-math.pi, math.pi), dim)
    if _is_plain(prior, MixtureSameFamily):
        count, size = prior.mixture_distribution.logits.shape[-1], prior.event_shape.numel()
        low, high = bounds_of(prior.component_distribution, dim * count).view(2, -1, count, size)
        return torch.stack([low.amin(1).flatten(), high.amax(1).flatten()])
    stated = _stated(declared_support(prior), dim)
    if not _is_plain(prior, TransformedDistribution) or any(
        step.domain.event_dim or not step.bijective for step in prior.transforms
    ):
        return stated
    ends = bounds_of(prior.base_dist, dim).view(2, *prior.batch_shape, *prior.event_shape)
    for transform in prior.transforms:
        ends = transform(ends)
    low, high = ends.reshape(2, dim).cpu()
    return torch.stack([stated[0].fmax(low.minimum(high)), stated[1].fmin(low.maximum(high))])
