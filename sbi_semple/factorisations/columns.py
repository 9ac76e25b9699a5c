"""One row a simulation: its columns as they are, or summaries in the place of some."""

from dataclasses import dataclass

import torch
from torch import Tensor

from sbi_semple.factorisations.base import Factorisation, place_of
from sbi_semple.summaries import Learned


@dataclass(frozen=True)
class Columns(Factorisation):
    """Summaries, then plain columns. With neither, all of `x`.

    Attributes:
        summaries: Each with the columns of `x` that it takes, conditions included; None for all.
        kept: The plain columns.
    """

    summaries: tuple[tuple[Tensor | None, Learned], ...] = ()
    kept: Tensor | None = None

    @property
    def is_whole(self) -> bool:
        return not self.summaries and self.kept is None

    def at(self, x: Tensor, places: Tensor) -> Tensor:
        if self.is_whole:
            return x[None, :, : x.shape[1] - self.num_conditions]
        parts = [summary(x if taken is None else x[:, taken]) for taken, summary in self.summaries]
        parts += [] if self.kept is None else [x[:, self.kept]]
        return torch.cat(parts, 1)[None]

    @property
    def description(self) -> str:
        parts = [
            summary.description
            + (
                ""
                if taken is None
                else f" in {place_of(taken[: len(taken) - self.num_conditions])}"
            )
            for taken, summary in self.summaries
        ]
        return " and ".join(parts + ([] if self.kept is None else [place_of(self.kept)]))

    @property
    def discards_data(self) -> bool:
        return bool(self.summaries)
