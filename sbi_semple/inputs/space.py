"""A map from the prior's support to unbounded coordinates of about unit scale."""

import math

import torch
from torch import Tensor
from torch.distributions import Transform, constraints
from torch.special import ndtr, ndtri

from sbi_semple.inputs.arrays import robust_location_scale
from sbi_semple.inputs.coordinates import EDGE, LOGIT, Coordinates


class FreeSpace(Transform):
    """`θ ↦ z ↦ u`, chosen so that a density that is flat at an edge gets Gaussian tails in `u`.

    An interval of `z` goes through the normal quantile function. A half-line goes through an
    inverse softplus whose lower tail is pulled in, and the rest is standardised.

    Args:
        coordinates: The map to `z`.
        bounds: Those of `θ`, shape `(2, L)`, infinite where there is none.
        draws: Draws of `θ` from the prior.
    """

    bijective = True
    domain = constraints.real_vector
    codomain = constraints.real_vector

    def __init__(self, coordinates: Coordinates, bounds: Tensor, draws: Tensor) -> None:
        super().__init__()
        self.coordinates, self.dim = coordinates, len(coordinates.free)
        ends = coordinates.bend(bounds[:, coordinates.free])
        low, high = torch.where(coordinates.kind == LOGIT, ends * math.inf, ends)
        centre, scale = robust_location_scale(coordinates(draws))
        box, half = low.isfinite() & high.isfinite(), low.isfinite() ^ high.isfinite()
        self._box, self._half = box.nonzero()[:, 0], half.nonzero()[:, 0]
        self._origin = torch.where(low.isfinite(), low, torch.where(half, high, centre))
        self._unit = torch.where(box, high - low, torch.where(half, centre - self._origin, scale))

    def _call(self, theta: Tensor) -> Tensor:
        u = (self.coordinates(theta.double()) - self._origin) / self._unit
        if len(self._box):
            u[..., self._box] = ndtri(u[..., self._box].clamp(EDGE, 1 - EDGE))
        if len(self._half):
            # The inverse of v = softplus(s), s = u − u²/2 below zero and u above.
            v = u[..., self._half].clamp_min(1e-300)
            s = v + torch.log(-torch.expm1(-v))
            u[..., self._half] = torch.where(s > 0, s, 1 - (1 - 2 * s.clamp(max=0)).sqrt())
        return u.to(theta.dtype)

    def _inverse(self, u: Tensor) -> Tensor:
        v = u.to(torch.float64, copy=True)
        if len(self._box):
            v[..., self._box] = ndtr(v[..., self._box])
        if len(self._half):
            v[..., self._half] = torch.nn.functional.softplus(_bend(v[..., self._half]))
        return self.coordinates.inverse(self._origin + self._unit * v).to(u.dtype)

    def log_abs_det_jacobian(self, theta: Tensor, u: Tensor) -> Tensor:
        box, half, theta = u[..., self._box], u[..., self._half], theta.double()
        box_terms = 0.5 * (box.square() + math.log(2 * math.pi))
        half_terms = torch.nn.functional.softplus(-_bend(half)) - torch.log1p(-half.clamp(max=0))
        first = self.coordinates.log_jacobian(theta, self.coordinates(theta))
        total = box_terms.sum(-1) + half_terms.sum(-1) - self._unit.abs().log().sum() + first
        return total.to(u.dtype)


def _bend(u: Tensor) -> Tensor:
    return u - 0.5 * u.clamp(max=0).square()
