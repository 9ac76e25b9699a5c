"""The ways to turn flat rows of `x` into a table of values and of what is known at each."""

from sbi_semple.methods.readings.columns import Columns
from sbi_semple.methods.readings.items import Items
from sbi_semple.methods.readings.offers import MAX_SHORT_VALUES, Menu, Offer
from sbi_semple.methods.readings.reading import Reading

__all__ = ["MAX_SHORT_VALUES", "Columns", "Items", "Menu", "Offer", "Reading"]
