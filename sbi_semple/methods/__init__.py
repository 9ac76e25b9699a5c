"""The paper's method and our default: each fits a likelihood and gives a target."""

from sbi_semple.methods.automatic import EFFORTS, Automatic, AutomaticSurrogate
from sbi_semple.methods.published import TARGETS, Published, PublishedSurrogate
from sbi_semple.methods.surrogate import Selection, Surrogate
from sbi_semple.methods.target import Target

__all__ = [
    "EFFORTS",
    "TARGETS",
    "Automatic",
    "AutomaticSurrogate",
    "Published",
    "PublishedSurrogate",
    "Selection",
    "Surrogate",
    "Target",
]
