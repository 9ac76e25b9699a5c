"""The paper's method and our default: each fits a likelihood and gives a target."""

from sbi_semple.methods.automatic import EFFORTS, Automatic, enough_rows, latest_rows
from sbi_semple.methods.batched import batch_size, draw_batch, suits_batches
from sbi_semple.methods.emulating import Emulations, EmulatorSurrogate, selection_of
from sbi_semple.methods.fitted import AutomaticSurrogate
from sbi_semple.methods.individuals import Individuals
from sbi_semple.methods.published import TARGETS, Published, PublishedSurrogate
from sbi_semple.methods.refits import Refits, fits_of
from sbi_semple.methods.surrogate import Occasion, Selection, Surrogate
from sbi_semple.methods.target import Target
from sbi_semple.search import MANY_TRIALS

__all__ = [
    "EFFORTS",
    "MANY_TRIALS",
    "TARGETS",
    "Automatic",
    "AutomaticSurrogate",
    "Emulations",
    "EmulatorSurrogate",
    "Individuals",
    "Occasion",
    "Published",
    "PublishedSurrogate",
    "Refits",
    "Selection",
    "Surrogate",
    "Target",
    "batch_size",
    "draw_batch",
    "fits_of",
    "enough_rows",
    "latest_rows",
    "selection_of",
    "suits_batches",
]
