"""Normal scores: the monotone map that makes a variable's marginal about standard normal."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from sbi_semple.inputs import sorted_columns
from sbi_semple.kernels import Floats, as_array, chance, clip, compiled

NUM_KNOTS = 29
# Enough values to place the outermost knots, which leave out one in 4,000.
MAX_RANKED = 20_000
MAX_SCORE = 3.5


def soft_clip(values: Tensor, limit: float) -> Tensor:
    """The identity within `±limit`, and a logarithm beyond."""
    if not values.numel() or float(values.detach().abs().max()) <= limit:
        return values
    inner = values.clamp(-limit, limit)
    excess = values - inner
    return inner + excess.abs().clamp(max=1e30).log1p().copysign(excess)


@compiled
def _add_ramps(values: Floats, knots: Floats, slopes: Floats, out: Floats) -> None:
    for start in range(0, len(values), 2_048):  # Blocks that stay in the first-level cache.
        block, result = values[start : start + 2_048], out[start : start + 2_048]
        for k in range(len(slopes)):
            low, high, slope = knots[k], knots[k + 1], slopes[k]
            for t in range(len(block)):
                result[t] += slope * (clip(block[t], low, high) - low)


@dataclass(frozen=True)
class Ranks:
    """The piecewise linear map through `(knots, scores)`. Tied values share their middle rank."""

    knots: Tensor
    scores: Tensor

    @classmethod
    def fit(cls, values: Tensor) -> "Ranks":
        """From a vector of values."""
        if len(values) > MAX_RANKED:
            values = values[chance.randint(len(values), (MAX_RANKED,), device=values.device)]
        ordered = sorted_columns(values[:, None])[:, 0]
        levels = ndtr(torch.linspace(-MAX_SCORE, MAX_SCORE, NUM_KNOTS).to(values))
        knots = ordered[(levels * len(ordered)).long()].unique()
        if len(knots) == 1:
            return cls(torch.cat([knots, knots + knots.abs() + 1]), values.new_tensor([0.0, 1.0]))
        below, through = (torch.searchsorted(ordered, knots, right=side) for side in (False, True))
        return cls(knots, ndtri((below + through).to(values) / (2 * len(ordered))))

    @cached_property
    def _slopes(self) -> Tensor:
        return self.scores.diff() / self.knots.diff()

    def _piece(self, values: Tensor) -> Tensor:
        return torch.bucketize(values.contiguous(), self.knots[1:-1])

    def __call__(self, values: Tensor) -> Tensor:
        """The scores, which go on linearly beyond the outer knots."""
        piece = self._piece(values)
        return self.scores.take(piece) + self._slopes.take(piece) * (
            values - self.knots.take(piece)
        )

    def quickly(self, values: Tensor) -> Tensor:
        """The scores of many float32 values, which stay level beyond the outer knots."""
        scores = torch.full(values.shape, float(self.scores[0]), dtype=torch.float32)
        knots, slopes = as_array(self.knots), as_array(self._slopes)
        _add_ramps(as_array(values).ravel(), knots, slopes, scores.numpy().ravel())
        return scores.to(values)

    def log_slope(self, values: Tensor) -> Tensor:
        """The log derivative."""
        return self._slopes.log().take(self._piece(values))
