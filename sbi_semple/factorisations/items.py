"""Columns that are independent items of one law, such as the points of a cloud."""

from dataclasses import dataclass

from torch import Tensor

from sbi_semple.factorisations.base import Factorisation, place_of


@dataclass(frozen=True)
class Items(Factorisation):
    """A row for each item.

    Attributes:
        repeats: The columns `(r, m)` of `r` items.
        skips_columns: Whether some columns tell nothing, and so are in no reading.
    """

    repeats: Tensor
    skips_columns: bool = False

    def at(self, x: Tensor, places: Tensor) -> Tensor:
        return x[:, self.repeats[places]].transpose(0, 1)

    @property
    def description(self) -> str:
        return f"{self.items} independent items in {place_of(self.repeats)}"

    @property
    def items(self) -> int:
        return len(self.repeats)

    @property
    def discards_data(self) -> bool:
        return self.skips_columns
