"""The models of `x` that the search chooses among. Each file offers its own candidates."""

from sbi_semple.models import network, products, signal, summaries, tables
from sbi_semple.models.experts import effort_for
from sbi_semple.models.tables import regressions_afforded
from sbi_semple.search import Model

# In order of preference: a later one must be better by the margin to displace an earlier one.
MODELS: dict[str, Model] = {
    "network": network.of_block,
    "regressions": tables.regressions_of_columns,
    "items": tables.of_items,
    "repeats": products.of_repeats,
    "signal": signal.of_block,
    "parts": products.of_parts,
    "experts": tables.experts_of_columns,
    "summaries": summaries.of_blocks,
    "trial network": network.of_trials,
}

__all__ = ["MODELS", "effort_for", "regressions_afforded"]
