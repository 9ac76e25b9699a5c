"""The ways to turn flat rows of `x` into a table of values and of what is known at each."""

from sbi_semple.methods.readings.columns import Columns
from sbi_semple.methods.readings.field import Field
from sbi_semple.methods.readings.items import Items
from sbi_semple.methods.readings.memories import Memory
from sbi_semple.methods.readings.offers import (
    MAX_SCANNED_VALUES,
    MAX_SHORT_VALUES,
    MIN_POOLED_GAIN,
    Block,
    Menu,
    Offer,
    grid_of,
)
from sbi_semple.methods.readings.reading import Reading
from sbi_semple.methods.readings.series import Series
from sbi_semple.methods.readings.signal import Signal
from sbi_semple.methods.readings.spectrum import Spectrum
from sbi_semple.methods.readings.steps import Steps

READINGS = (Columns, Items, Series, Field, Spectrum, Signal, Steps)

__all__ = [
    "MAX_SCANNED_VALUES",
    "MAX_SHORT_VALUES",
    "MIN_POOLED_GAIN",
    "READINGS",
    "Block",
    "Columns",
    "Field",
    "Items",
    "Memory",
    "Menu",
    "Offer",
    "Reading",
    "Series",
    "Signal",
    "Spectrum",
    "grid_of",
]
