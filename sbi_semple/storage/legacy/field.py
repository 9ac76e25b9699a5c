"""A grid as a table of trials whose conditions are the neighbours that come earlier."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from sbi_semple.factorisations import place_of
from sbi_semple.likelihood import neighbours, offsets
from sbi_semple.storage.legacy.places import Places

# All earlier places within three steps. On a torus, the nearest later ones may come first too.
NUM_EARLIER, NUM_LATER = 14, 4


@dataclass(frozen=True)
class Field(Places):
    """A row for each place.

    Attributes:
        wraps: Whether opposite edges touch.
        patterns: For each place, which of the ways to lack neighbours it has.
        fills: For each way, the linear map that puts best guesses in the place of those lacking.
    """

    wraps: bool
    patterns: Tensor
    fills: Tensor

    @cached_property
    def neighbourhoods(self) -> Tensor:
        steps = offsets(2, NUM_EARLIER)
        steps = torch.cat([steps, -steps[:NUM_LATER]]) if self.wraps else steps
        return neighbours(tuple(self.columns.shape[:2]), steps, self.wraps)

    def at(self, x: Tensor, places: Tensor) -> Tensor:
        places, v = self.live[places], self.scaled(values := self.values(x))
        around = pad(v, (0, 0, 0, 0, 0, 1))[self.neighbourhoods[places]].permute(0, 2, 3, 1)
        earlier = around[..., :NUM_EARLIER] @ self.fills[self.patterns[places], None]
        # Sums let one weight serve all the nearest, and show a local level and roughness.
        nearest = earlier[..., :2].sum(3) + around[..., NUM_EARLIER : NUM_EARLIER + 2].sum(3)
        local = [nearest, earlier.mean(3), earlier.var(3).add(1e-3).log()]
        return self.joined(
            places, values[places], earlier.flatten(2), around[..., NUM_EARLIER:].flatten(2), *local
        )

    @property
    def description(self) -> str:
        return f"each place of a field in {place_of(self.columns)}, given its neighbours"
