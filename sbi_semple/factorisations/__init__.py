"""The ways to write a likelihood as a product: each turns rows of `x` into a table for factors."""

from sbi_semple.factorisations.base import Factorisation, place_of
from sbi_semple.factorisations.columns import Columns
from sbi_semple.factorisations.items import Items
from sbi_semple.factorisations.parts import Bound, Part
from sbi_semple.factorisations.sequence import Sequence
from sbi_semple.factorisations.signal import Signal
from sbi_semple.factorisations.structure import MAX_CHANNELS, Block, grid_of, structure_of

FACTORISATIONS = (Columns, Items, Sequence, Signal)

__all__ = [
    "FACTORISATIONS",
    "MAX_CHANNELS",
    "Block",
    "Bound",
    "Columns",
    "Factorisation",
    "Items",
    "Part",
    "Sequence",
    "Signal",
    "grid_of",
    "place_of",
    "structure_of",
]
