"""A grid as a table of trials whose conditions are the neighbours that come earlier."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from sbi_semple.likelihood import neighbours, offsets
from sbi_semple.methods.readings.places import Places
from sbi_semple.methods.readings.reading import place_of

# All earlier places within three steps. On a torus, the nearest later ones may come first too.
NUM_EARLIER, NUM_LATER = 14, 4
# Simulations that show how neighbours go together.
PILOT_ROWS = 60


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

    @classmethod
    def fit(cls, x: Tensor, columns: Tensor, num_conditions: int) -> "Field":
        """From flat simulations."""
        draft = cls(*cls.bare(x, columns, num_conditions), columns, False, columns, columns)
        v = draft.scaled(draft.values(x))
        grid = (v - (mean := v.mean(1))[:, None]).view(*columns.shape[:2], -1)

        def likeness(first: int) -> Tensor:  # Of a row with the one before, at three shifts.
            return torch.stack(
                [(grid[first] * grid[first - 1].roll(k, 0)).mean() for k in (-1, 0, 1)]
            )

        draft = replace(
            draft, wraps=bool(likeness(0) @ likeness(1) > likeness(1).square().sum() / 2)
        )
        lacks = (draft.neighbourhoods == len(v))[:, :NUM_EARLIER]
        ways, patterns = lacks.unique(dim=0, return_inverse=True)
        fullest = (lacks.sum(1) == lacks.sum(1).min()).nonzero()[:, 0]
        around = pad(v[:, :PILOT_ROWS], (0, 0, 0, 0, 0, 1))[
            draft.neighbourhoods[fullest, :NUM_EARLIER]
        ]
        moments = torch.einsum("pgnc,phnc->gh", around, around) / around[:, 0].numel()
        has = (~ways).to(v)
        known = moments * has[:, None] * has[:, :, None] + torch.diag_embed(1.001 - has)
        fills = torch.linalg.solve(known, has[:, :, None] * moments)
        fills = torch.where(ways[:, None], fills, torch.eye(NUM_EARLIER).to(v))
        # The variance of a guessed neighbour adds to that of the value.
        doubt = (moments - moments @ fills).diagonal(dim1=1, dim2=2)[:, :NUM_LATER] / moments[0, 0]
        where = torch.cartesian_prod(*(torch.linspace(-1, 1, n).to(v) for n in columns.shape[:2]))
        known = [mean, v.var(1).add(1e-6).log(), doubt[patterns], where]
        return replace(draft, profile=torch.cat(known, 1), patterns=patterns, fills=fills)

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

    @property
    def num_context(self) -> int:
        return (self.neighbourhoods.shape[1] + 3) * self.columns.shape[2] + self.profile.shape[1]
