"""The density of one value, as a monotone map to a standard normal.

    u = (y − m) e⁻ˢ,   v = (asinh(u) − a) e⁻ᵇ,   z = h(v)

The first two steps are Johnson's family, in which `m` can be an edge that moves with `θ`. The
slope of `h` is a quadratic spline with coefficients `exp(β)`, which adds any shape. A column of
outputs holds `(m, s, a, b, β)`.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbi_semple.gllim import LOG_2PI
from sbi_semple.kernels import Floats, as_array, clip, compiled, f32, fast_exp, fast_log, inlined
from sbi_semple.likelihood.families.continuous import Continuous
from sbi_semple.likelihood.families.family import Family, Output, Sample

NUM_SLOPES = 15
KNOT_SPACING = 0.5
MAX_LOG_SLOPE = 5.0
MAX_LOG_STRETCH = 12.0
# A tile of this many values stays in the first-level cache.
TILE = 256


@inlined
def _ramp(r: Any) -> tuple[Any, Any, Any]:
    """A smooth step from 0 to 1 over `[−1, 1]`: its integral, value and derivative."""
    c = clip(r, -1, 1)
    size = abs(c)
    integral = f32(1 / 6) + f32(0.5) * c + c * c * (f32(0.5) - size * f32(1 / 6))
    return integral + max(r - f32(1), f32(0)), f32(0.5) + c - f32(0.5) * c * size, f32(1) - size


@compiled
def _evaluate(outputs: Floats, y: Floats, log_prob: Floats, gradient: Floats) -> None:
    """Fill `log_prob` and, unless it is empty, `gradient`."""
    work, slopes = np.empty((8, TILE), f32), np.empty((NUM_SLOPES, TILE), f32)
    u, root, v, z, rise, bend, inner, outer = (
        work[0],
        work[1],
        work[2],
        work[3],
        work[4],
        work[5],
        work[6],
        work[7],
    )
    for start in range(0, len(y), TILE):
        stop = min(start + TILE, len(y))
        size, values, result = stop - start, y[start:stop], log_prob[start:stop]
        m, s, a, b = (
            outputs[0, start:stop],
            outputs[1, start:stop],
            outputs[2, start:stop],
            outputs[3, start:stop],
        )
        for i in range(size):
            inner[i] = fast_exp(-clip(s[i], -MAX_LOG_STRETCH, MAX_LOG_STRETCH))
            outer[i] = fast_exp(-clip(b[i], -MAX_LOG_STRETCH, MAX_LOG_STRETCH))
        for i in range(size):
            u[i] = clip((values[i] - m[i]) * inner[i], -1e15, 1e15)
            root[i] = np.sqrt(f32(1) + u[i] * u[i])
        for i in range(size):
            v[i] = (np.copysign(fast_log(abs(u[i]) + root[i]), u[i]) - a[i]) * outer[i]
        for j in range(NUM_SLOPES):
            beta, slope = outputs[4 + j, start:stop], slopes[j]
            for i in range(size):
                slope[i] = fast_exp(clip(beta[i], -MAX_LOG_SLOPE, MAX_LOG_SLOPE))
        for i in range(size):
            z[i], rise[i], bend[i] = slopes[0, i] * v[i], slopes[0, i], f32(0)
        for j in range(1, NUM_SLOPES):
            knot = f32(j - NUM_SLOPES / 2)
            origin = _ramp(-knot)[0]
            for i in range(size):
                integral, step, curve = _ramp(v[i] * f32(1 / KNOT_SPACING) - knot)
                change = slopes[j, i] - slopes[j - 1, i]
                z[i] += change * f32(KNOT_SPACING) * (integral - origin)
                rise[i] += change * step
                bend[i] += change * curve * f32(1 / KNOT_SPACING)
        for i in range(size):
            slope_by_y = max(rise[i] * inner[i] * outer[i] / root[i], f32(1e-37))
            result[i] = fast_log(slope_by_y) - f32(0.5) * (z[i] * z[i] + f32(LOG_2PI))
        if not gradient.size:
            continue
        by = gradient[:, start:stop]
        for i in range(size):
            by_v = bend[i] / rise[i] - z[i] * rise[i]
            by_u = (by_v * outer[i] - u[i] / root[i]) / root[i]
            by[0, i], by[1, i] = -by_u * inner[i], -by_u * u[i] - f32(1)
            by[2, i], by[3, i] = -by_v * outer[i], -by_v * v[i] - f32(1)
            bend[i] = f32(1) / rise[i] - z[i] * v[i]  # From here on, the gradient by a change.
        for j in range(1, NUM_SLOPES + 1):
            knot, more = f32(j - NUM_SLOPES / 2), f32(j < NUM_SLOPES)
            origin, row = _ramp(-knot)[0], gradient[3 + j, start:stop]
            for i in range(size):
                integral, step, _ = _ramp(v[i] * f32(1 / KNOT_SPACING) - knot)
                later = more * (step / rise[i] - z[i] * f32(KNOT_SPACING) * (integral - origin))
                row[i], bend[i] = slopes[j - 1, i] * (bend[i] - later), later


@dataclass(frozen=True)
class Transformed(Continuous):
    """That density, on a column's plain values or on their normal scores."""

    @classmethod
    def offers(cls, sample: Sample) -> Iterator[tuple[Family, Tensor]]:
        for family, mean in cls.located(sample, False, True):
            start = mean.new_zeros(3 + NUM_SLOPES, *mean.shape)
            start[0 if family.ranks is None else 2] = mean
            start[1, 0, 0], start[3, 0, 0] = math.log(family.width), -math.log(family.width)
            yield family, start[None]

    @property
    def name(self) -> str:
        return "spline densities"

    @property
    def width(self) -> float:
        """The residual SDs over which the asinh starts linear. For normal scores it stays so."""
        return 2.0 if self.ranks is None else 300.0

    @property
    def outputs(self) -> list[Output]:
        free = self.ranks is None
        johnson = [(1, 0, 10.0 * free), (1, 3, 1.0 * free), (1, 0, 10.0), (1, 0, 3.0)]
        spline = [(2, 1, 1.0), (4, 2, 1.0), (NUM_SLOPES - 7, 4, 0.5)]
        return list(map(Output._make, johnson + spline))

    @cached_property
    def modes(self) -> Tensor:
        place = (torch.arange(NUM_SLOPES) + 0.5) / NUM_SLOPES
        waves = (math.pi * torch.arange(1, NUM_SLOPES) * place[:, None]).cos()
        # Rough modes get less room. `a` is in units of `v`, whose start is a stretched `u`.
        waves = waves / torch.arange(1, NUM_SLOPES).sqrt()
        johnson = torch.tensor([1.0, 1.0, 1 / self.width, 1.0]).diag()
        return torch.block_diag(johnson, waves).float()[None]

    def _evaluated(self, natural: Tensor, y: Tensor, with_gradient: bool) -> tuple[Tensor, Tensor]:
        natural, y = torch.broadcast_tensors(natural[0], y)
        log_prob = np.empty(y[0].numel(), np.float32)
        gradient = np.empty((len(natural), len(log_prob)) if with_gradient else (0, 0), np.float32)
        _evaluate(
            as_array(natural).reshape(len(natural), -1), as_array(y[0]).ravel(), log_prob, gradient
        )
        shape = natural.shape if with_gradient else (0,)
        return torch.from_numpy(log_prob).to(y).view_as(y[:1]), torch.from_numpy(gradient).to(
            y
        ).view(1, *shape)

    def score(self, natural: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        return self._evaluated(natural, y, True)

    def log_prob(self, natural: Tensor, y: Tensor) -> Tensor:
        log_prob, gradient = self._evaluated(natural, y, natural.requires_grad)
        if natural.requires_grad:  # Autograd can then differentiate it once.
            return log_prob + (gradient * (natural - natural.detach())).sum(1)
        return log_prob
