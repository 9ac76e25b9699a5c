"""Which of a table's columns need a mass function."""

import torch

from sbi_semple.likelihood import Levels, Table
from sbi_semple.summaries import MAX_RANKED

# The most levels of a column that gets a mass function: beside others that have few, and for one
# trial beside continuous ones.
MAX_LEVELS, FEW_LEVELS = 64, 8


def _are_repeats(levels: Levels, table: Table) -> bool:
    """Whether atoms are a noiseless simulator's answers to parameters equal but for the blur."""
    if not levels.continuous or levels.tie is not None:
        return False
    theta, labels = table.theta[table.order], levels.labels(table.values[table.order])
    spreads = [theta[labels == label].std(0).max() for label in range(len(levels.atoms))]
    return bool(torch.stack(spreads).max() < 0.02)


def find_levels(table: Table, columns: list[int], many_trials: bool) -> list[Levels]:
    """The columns that need a mass function."""
    # A level that is rare near the posterior shows in the distant simulations.
    values = table.values[torch.cat([table.order, table.distant])[:MAX_RANKED]].T.contiguous().T
    given = table.conditions[len(table.conditions) - table.num_given :]

    def find(most: int, every: bool) -> list[Levels]:
        found = []
        for column in columns:
            levels = Levels.find(
                values if every else values[: len(table.order)], column, given, most
            )
            if levels is not None and len(levels) > 1 and not _are_repeats(levels, table):
                found.append(levels)
            if every and (not found or found[-1].column != column or found[-1].continuous):
                return []
        return found

    if every := find(MAX_LEVELS, True):
        return every
    if many_trials:
        return find(MAX_LEVELS // 2, False)
    # In a single row of counts, those that happen to be small are not worth a regression each.
    own = values.T[columns]
    counts = torch.equal(own, own.round())
    return [] if counts else find(FEW_LEVELS, False)


def has_ties(table: Table, columns: list[int]) -> bool:
    """Whether any of these columns of trials often equals a condition, such as a censoring time."""
    found = find_levels(table, columns, many_trials=True) if table.num_given else []
    return any(each.tie is not None for each in found)
