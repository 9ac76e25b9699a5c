"""The likelihood of many experts at the cost of the few that matter to each row."""

from dataclasses import fields, replace

import torch
from torch import Tensor

from sbi_semple.experts.model import Experts, Gates

# An expert this many nats behind a row's best one is left out for that row.
ACTIVE_MARGIN = 9.0
TILE = 128
MIN_EXPERTS = 8
# The gates use all products of parameters, whose number grows with the square of this.
MAX_PARAMETERS = 15


class SparseBlock:
    """Rows paired with their active experts, in tiles of `TILE` pairs that share an expert.

    Gates stay normalised over all experts, so the result is a lower bound on the likelihood, and
    optimising it cannot exploit the pairs left out.
    """

    def __init__(self, experts: Experts, a: Tensor, y: Tensor) -> None:
        scores = experts.joint_scores(a, *experts.noise(a, y)[1:])
        self._peak = scores.amax(0)
        active = scores >= self._peak - ACTIVE_MARGIN
        counts = active.sum(1)
        num_tiles = (counts + TILE - 1) // TILE
        self._owners = torch.repeat_interleave(num_tiles)
        owner, row = active.nonzero().T
        padding = num_tiles * TILE - counts
        slots = torch.arange(len(row), device=a.device) + (padding.cumsum(0) - padding)[owner]
        self._rows = row.new_zeros(len(self._owners) * TILE).index_put_((slots,), row)
        self._pairs = self._owners.repeat_interleave(TILE) * a.shape[1] + self._rows
        self._used = torch.zeros_like(self._rows, dtype=a.dtype).index_fill_(0, slots, 1.0)
        self._a, self._y = (
            values[:, self._rows].unflatten(1, (-1, TILE)).transpose(0, 1).contiguous()
            for values in (a, y)
        )
        self._i, self._j = torch.triu_indices(len(a), len(a), device=a.device)
        self._products = a[self._i] * a[self._j] * torch.where(self._i == self._j, 1, 2)[:, None]

    @staticmethod
    def pays(experts: Experts) -> bool:
        """Whether this is quicker than evaluating every expert."""
        return len(experts) >= MIN_EXPERTS and experts.gates.curvature.shape[1] <= MAX_PARAMETERS

    def _log_gates(self, gates: Gates) -> Tensor:
        first = torch.nn.functional.pad(gates.slope[:, None], (0, 0, 0, gates.curvature.shape[1]))
        form = 0.5 * (first + first.mT - gates.curvature.mT @ gates.curvature)
        return (form[:, self._i, self._j] @ self._products).log_softmax(0)

    def log_prob(self, experts: Experts) -> Tensor:
        """`log q(y | θ)` of each row, summed over its active experts."""
        parts = {f.name: getattr(experts, f.name) for f in fields(experts)}
        by_tile = {
            name: part.index_select(0, self._owners)
            for name, part in parts.items()
            if name not in ("gates", "pairs") and part is not None
        }
        tiles = replace(experts, **by_tile)
        scores = tiles.noise_scores(*tiles.noise(self._a, self._y)[1:]).flatten()
        scores = scores + self._log_gates(experts.gates).flatten().index_select(0, self._pairs)
        peak = torch.full_like(self._peak, -torch.inf).scatter_reduce_(
            0, self._rows, torch.where(self._used > 0, scores.detach(), -torch.inf), "amax"
        )
        terms = (scores - peak[self._rows]).clamp(-20, 0.1).exp() * self._used
        return torch.zeros_like(peak).index_add_(0, self._rows, terms).log() + peak
