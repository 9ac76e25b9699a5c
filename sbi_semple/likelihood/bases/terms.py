"""What the solver knows of a basis."""

from typing import NamedTuple, Protocol, Self

from torch import Tensor

# Standardised inputs grow only logarithmically beyond this, which tames extrapolation.
INPUT_RANGE = 3.5


class Terms(NamedTuple):
    """For each function of a basis, of which the first is the constant:

    Attributes:
        orders: How rough it is; 0 for the constant and 1 for a straight line.
        groups: A label. Functions with the same one have the same order, and share a penalty.
    """

    orders: Tensor
    groups: Tensor

    @classmethod
    def constant(cls, like: Tensor) -> "Terms":
        """Those of a basis with no other function."""
        return cls(zero := like.new_zeros(1).long(), zero)


class Basis(Protocol):
    """Orthonormal functions of a table's rows."""

    def restricted(self, used: Tensor) -> Self:
        """Only the functions with these indices."""

    def __call__(self, table: Tensor) -> Tensor:
        """From rows of the table to `(n, G)` in float32."""
