"""A map from the prior's support to unbounded coordinates of about unit scale."""

import math

import torch
from torch import Tensor
from torch.distributions import StickBreakingTransform, Transform, constraints
from torch.special import ndtr, ndtri

EDGE = 1e-12


class FreeSpace(Transform):
    """`θ ↦ u`, chosen so that a density that is flat at an edge gets Gaussian tails in `u`.

    An interval goes through the normal quantile function. A half-line goes through an inverse
    softplus whose lower tail is pulled in. A simplex is stick-broken, and the rest is standardised.

    Args:
        low: Lower bounds, shape `(L,)`, −inf where there is none.
        high: Upper bounds, +inf where there is none.
        centre: A typical value of each parameter.
        scale: The spread of each parameter.
        simplex: Whether the parameters are positive and sum to one.
    """

    bijective = True
    domain = constraints.real_vector
    codomain = constraints.real_vector

    def __init__(
        self, low: Tensor, high: Tensor, centre: Tensor, scale: Tensor, simplex: bool = False
    ) -> None:
        super().__init__()
        self.simplex = simplex
        self._box = low.isfinite() & high.isfinite()
        self._half = low.isfinite() ^ high.isfinite()
        self._origin = torch.where(low.isfinite(), low, torch.where(self._half, high, centre))
        self._unit = torch.where(self._half, centre - self._origin, scale)
        self._unit = torch.where(self._box, high - low, self._unit)

    def _call(self, theta: Tensor) -> Tensor:
        if self.simplex:
            return StickBreakingTransform().inv(theta.clamp_min(EDGE))
        u = (theta.double() - self._origin) / self._unit
        u[..., self._box] = ndtri(u[..., self._box].clamp(EDGE, 1 - EDGE))
        # The inverse of v = softplus(s), s = u − u²/2 below zero and u above.
        v = u[..., self._half].clamp_min(1e-300)
        s = v + torch.log(-torch.expm1(-v))
        u[..., self._half] = torch.where(s > 0, s, 1 - (1 - 2 * s.clamp(max=0)).sqrt())
        return u.to(theta.dtype)

    def _inverse(self, u: Tensor) -> Tensor:
        if self.simplex:
            return StickBreakingTransform()(u)
        v = u.to(torch.float64, copy=True)
        v[..., self._box] = ndtr(v[..., self._box])
        v[..., self._half] = torch.nn.functional.softplus(_bend(v[..., self._half]))
        return (self._origin + self._unit * v).to(u.dtype)

    def log_abs_det_jacobian(self, theta: Tensor, u: Tensor) -> Tensor:
        if self.simplex:
            return -StickBreakingTransform().log_abs_det_jacobian(u, theta)
        box, half = u[..., self._box], u[..., self._half]
        box_terms = 0.5 * (box.square() + math.log(2 * math.pi))
        half_terms = torch.nn.functional.softplus(-_bend(half)) - torch.log1p(-half.clamp(max=0))
        return box_terms.sum(-1) + half_terms.sum(-1) - self._unit.abs().log().sum().to(u.dtype)


def _bend(u: Tensor) -> Tensor:
    return u - 0.5 * u.clamp(max=0).square()
