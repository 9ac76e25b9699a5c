"""What only older files hold. It can be evaluated and saved again, but nothing fits it."""

from sbi_semple.storage.legacy.field import Field
from sbi_semple.storage.legacy.laws import RETIRED
from sbi_semple.storage.legacy.memories import Memory
from sbi_semple.storage.legacy.series import Series
from sbi_semple.storage.legacy.spectrum import Spectrum
from sbi_semple.storage.legacy.steps import Steps

LEGACY = (Field, Memory, Series, Spectrum, Steps)

__all__ = ["LEGACY", "RETIRED"]
