"""Orthonormal combinations of some columns as they are, however far they reach."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from sbi_semple.likelihood.bases.terms import Terms
from sbi_semple.summaries import orthonormaliser


@dataclass(frozen=True)
class Lines:
    """The functions `(1, table[:, columns]) @ mixing`."""

    columns: Tensor
    mixing: Tensor

    @classmethod
    def fit(cls, table: Tensor, columns: list[int], num_main: int = 1) -> tuple["Lines", Terms]:
        """The first `num_main` columns are in from the start; others must earn a place."""
        index = torch.tensor(columns, dtype=torch.long, device=table.device)
        mixing, kept = orthonormaliser(pad(table[:, index].double(), (1, 0), value=1.0))
        places = index.new_tensor(kept)
        orders = (places > 0).long() + (places > num_main)
        return cls(index, mixing.float()), Terms(orders, places)

    def restricted(self, used: Tensor) -> "Lines":
        needed = self.mixing[:, used].any(1)
        return Lines(self.columns[needed[1:]], self.mixing[needed][:, used])

    def __call__(self, table: Tensor) -> Tensor:
        return torch.addmm(self.mixing[0], table[:, self.columns].float(), self.mixing[1:])
