"""Features that are averaged over positions, and so have one size whatever the length.

A model's score is a sum of terms `ψ(surprise) · φ(context)`. A pilot regression, which never sees
`θ`, says how surprising each value is given its context. All products of a few `ψ` and many `φ`
then span the score of most models, and one small matrix product a simulation pools them.

Values come as `(simulations, channels, positions)` in float32.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from sbi_semple.inputs import robust_location_scale
from sbi_semple.kernels import Floats, as_array, chance, clip, compiled, f32, fast_exp, fast_log
from sbi_semple.summaries.linear import LeastSquares
from sbi_semple.summaries.ranks import MAX_RANKED, Ranks, soft_clip

# Features as a list of groups, each `(simulations, size, positions)` or `(simulations, size)`.
Groups = list[Tensor]

# Robust spreads beyond which a value grows only logarithmically.
VALUE_RANGE = 6.0
# Only this many channels, or principal components of more, get the full treatment.
MAX_CHANNELS = 3
# Beyond this many channels, their products are too many to regress on.
MAX_PAIRED_CHANNELS = 24
# Temporaries of a block are some hundred times its values.
BLOCK_POSITIONS = 32_000
SCALE_STEPS = 4
MAX_PILOT_LOG_SCALE = 2.5
PILOT_RIDGE = 1e-3
# A pilot regression on this many positions errs by a few percent of a value's noise.
PILOT_POSITIONS = 20_000
NUM_RESPONSES = 8


@dataclass(frozen=True)
class Channels:
    """Two views of each channel: standardised values, and normal scores."""

    centre: Tensor
    scale: Tensor
    axes: Tensor | None
    ranks: tuple[Ranks, ...]

    @classmethod
    def fit(cls, x: Tensor, most: int = MAX_CHANNELS) -> "Channels":
        """From simulations `(n, T, C)`, with at `most` so many leading ones."""
        items = x.flatten(0, 1)
        items = items[chance.randint(len(items), (min(len(items), MAX_RANKED),), device=x.device)]
        channels = cls(*robust_location_scale(items), None, ())
        values = channels.scaled(items[None])
        if x.shape[2] > most:
            axes = torch.linalg.svd(values[0] - values[0].mean(1, keepdim=True), False)[0]
            axes = axes[:, :most].T
            channels = replace(channels, axes=axes / (axes @ values[0]).std(1)[:, None].add(1e-6))
        return replace(channels, ranks=tuple(map(Ranks.fit, channels.leading(values)[0])))

    def scaled(self, x: Tensor) -> Tensor:
        """All channels of simulations `(n, T, C)`, standardised."""
        values = ((x - self.centre) / self.scale).clamp_(-1e30, 1e30).float()
        return soft_clip(values.mT.contiguous(), VALUE_RANGE)

    def leading(self, values: Tensor) -> Tensor:
        """The channels that get the full treatment."""
        return values if self.axes is None else self.axes @ values

    def scores(self, leading: Tensor) -> Tensor:
        """Their normal scores."""
        scores = [ranks.quickly(leading[:, index]) for index, ranks in enumerate(self.ranks)]
        return torch.stack(scores, 1)


def fit_pilot(target: Tensor, context: Tensor) -> Tensor:
    """Weights `(2, B)` on a context `(n, B, T)`, for the mean and log scale of `target`."""
    # The context of an exploding series can overflow.
    design, target = context.transpose(0, 1).flatten(1).nan_to_num(0.0, 0.0, 0.0), target.flatten()
    regress = LeastSquares(design.T, PILOT_RIDGE * design.square().sum(1) + 1e-6)
    size = (target - regress(target) @ design).abs()
    log_scale = design.new_zeros(len(design))
    log_scale[0] = size.mean().clamp_min(1e-3).log()
    for _ in range(SCALE_STEPS):  # Scoring steps of a Laplace law, which heavy tails do not upset.
        scale = (log_scale @ design).clamp(-2 * MAX_PILOT_LOG_SCALE, MAX_PILOT_LOG_SCALE).exp()
        log_scale += regress((size / scale).clamp(max=10) - 1)
    log_scale[0] += 0.5 * math.log(math.pi / 2)
    weights = (log_scale @ design).clamp(-MAX_PILOT_LOG_SCALE, MAX_PILOT_LOG_SCALE).mul(-2).exp()
    regress = LeastSquares(design.T, PILOT_RIDGE * design.square() @ weights + 1e-6, weights)
    return torch.stack([regress(target), log_scale])


@compiled
def _pool(targets: Floats, context: Floats, pilot: Floats, out: Floats) -> None:
    length, size = targets.shape[1], pilot.shape[1]
    responses, fitted = np.ones((NUM_RESPONSES, length), f32), np.empty((2, length), f32)
    for i in range(len(targets)):
        rows = context[i, :size]
        np.dot(pilot, rows, fitted)
        for t in range(length):
            log_scale = clip(fitted[1, t], -2 * MAX_PILOT_LOG_SCALE, MAX_PILOT_LOG_SCALE)
            fitted[1, t] = fast_exp(-log_scale)
        for t in range(length):
            fitted[0, t] = clip((targets[i, t] - fitted[0, t]) * fitted[1, t], -10, 10)
        for t in range(length):
            responses[1, t] = fitted[0, t] * fitted[1, t]
            responses[2, t] = fitted[0, t] * fitted[0, t] - f32(1)
            responses[3, t] = fitted[0, t]
        # Each is centred under a Gaussian.
        for t in range(length):
            responses[4, t] = fast_log(responses[2, t] + f32(2)) - f32(0.53)
        for t in range(length):
            bump = fast_exp(f32(-0.5) * (responses[2, t] + f32(1)))
            responses[5, t], responses[6, t] = responses[1, t] * bump, bump * bump - f32(3**-0.5)
        for t in range(length):
            square = responses[2, t] + f32(1)
            responses[7, t] = responses[3, t] * (square - f32(3)) / (f32(1) + square / f32(8))
        np.dot(responses, rows.T, out[i])


def pooled_features(target: Tensor, context: Tensor, sizes: list[int], pilot: Tensor) -> Groups:
    """The means of `ψ · φ`, a group for each `ψ` and each of the context's first `sizes`."""
    pooled = torch.empty(len(target), NUM_RESPONSES, sum(sizes), dtype=torch.float32)
    _pool(as_array(target), as_array(context), as_array(pilot), pooled.numpy())
    return list(pooled.to(target).flatten(1).div_(target.shape[1]).split(sizes * NUM_RESPONSES, 1))


def channel_moments(values: Tensor) -> Groups:
    """The means of all channels and of their squares and, if they are few, of their products."""
    groups = [values.mean(2), values.square().mean(2)]
    if 1 < (size := values.shape[1]) <= MAX_PAIRED_CHANNELS:
        i, j = torch.triu_indices(size, size, 1)
        groups.append((values @ values.mT)[:, i, j] / values.shape[2])
    return groups
