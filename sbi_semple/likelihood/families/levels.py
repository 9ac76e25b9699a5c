"""Finding the values of a column that have a probability of their own."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from sbi_semple.inputs import ImpossibleError, sorted_columns
from sbi_semple.summaries import lattice_steps

# An atom is this many times as frequent as the values around it, or holds this share of the rows.
ATOM_EXCESS = 6
ATOM_SHARE = 0.1
MIN_ATOM_SHARE = 0.002
MAX_ATOMS = 12
# A count that was never simulated is no surprise beside a level as rare as this.
RARE_SHARE = 0.02


def _same(first: Tensor, second: Tensor) -> Tensor:
    """Whether they are equal, or one is the other as float32 holds it."""
    return (first == second) | (first.float() == second) | (second.float() == first)


def _tally(values: Tensor) -> tuple[Tensor, Tensor]:
    return sorted_columns(values[:, None])[:, 0].unique_consecutive(return_counts=True)


@dataclass(frozen=True)
class Levels:
    """The levels of a discrete column, or the point masses in a continuous one.

    Labels number the atoms. Then come, if they exist, the label for a value that equals its
    condition, such as a censoring time, and that for all other values.

    Attributes:
        shares: The share of the simulations at each atom.
        tie: The column of that condition.
        continuous: Whether there are other values.
    """

    column: int
    atoms: Tensor
    shares: Tensor
    tie: int | None
    continuous: bool

    @classmethod
    def find(cls, table: Tensor, column: int, conditions: list[int], most: int) -> "Levels | None":
        """None for a column with neither point masses nor as few levels as `most`."""
        values = table[:, column]
        atoms, counts = _tally(values)
        if len(atoms) <= min(most, len(values) / 5):
            return cls(column, atoms, counts / len(values), None, False)
        ties = [
            c for c in conditions if _same(values, table[:, c]).double().mean() > ATOM_SHARE / 2
        ]
        tie = ties[0] if ties and not lattice_steps(values[:, None]) else None
        if tie is not None:
            atoms, counts = _tally(values[~_same(values, table[:, tie])])
        if len(atoms) <= MAX_ATOMS:
            return cls(column, atoms, counts / len(values), tie, False)
        if tie is None and counts.max() <= MIN_ATOM_SHARE * len(values):
            return None
        around = (
            pad(counts[None].double(), (2, 2), mode="reflect")[0].unfold(0, 5, 1).median(1).values
        )
        stands_out = (counts > ATOM_EXCESS * around) & (counts > MIN_ATOM_SHARE * len(values))
        # Among counts, only an end is an atom by its share alone.
        stands_out[[0, -1]] |= counts[[0, -1]] > ATOM_SHARE * len(values)
        stands_out &= counts >= counts.topk(MAX_ATOMS).values[-1]
        if tie is None and not stands_out.any():
            return None
        return cls(column, atoms[stands_out], counts[stands_out] / len(values), tie, True)

    def __len__(self) -> int:
        return len(self.atoms) + (self.tie is not None) + self.continuous

    def _nearest(self, values: Tensor) -> Tensor:
        return torch.bucketize(values.contiguous(), (self.atoms[1:] + self.atoms[:-1]) / 2)

    def labels(self, table: Tensor) -> Tensor:
        values = table[:, self.column]
        labels = self._nearest(values)
        if self.continuous:
            at_atom = _same(values, self.atoms[labels]) if len(self.atoms) else labels < 0
            labels = torch.where(at_atom, labels, len(self) - 1)
        if self.tie is not None:
            labels = torch.where(_same(values, table[:, self.tie]), len(self.atoms), labels)
        return labels

    def check(self, table: Tensor) -> None:
        """Raise at a value of a discrete column that the simulations make implausible."""
        if self.continuous or self.tie is not None:
            return
        values = table[:, self.column]
        nearest = self._nearest(values)
        steps = (values - self.atoms[nearest]) / self.atoms.diff().min()
        counted = ((steps - steps.round()).abs() < 0.01) & (len(self) > 2)
        known = (steps.abs() < 0.01) | (counted & (self.shares[nearest] < RARE_SHARE))
        if not known.all():
            levels = ", ".join(f"{atom:g}" for atom in self.atoms.tolist())
            row = int(torch.where(known, 0, steps.abs()).argmax())
            raise ImpossibleError(
                f"Column {self.column} of the observation holds {float(values[row]):.12g}, which "
                f"was never simulated, in row {row}. The simulations hold only {levels}. Code it "
                "as the simulator does, or simulate more if it is merely rare."
            )
