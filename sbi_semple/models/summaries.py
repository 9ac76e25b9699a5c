"""Experts on summaries that are learned from the long parts of `x`, beside its loose columns.

They can lose information, but need no law of single values, and see how parts depend on each other.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from sbi_semple.factorisations import Block, Columns
from sbi_semple.likelihood import subsample
from sbi_semple.models.tables import EXPERT_WORK, Tabular
from sbi_semple.models.views import View
from sbi_semple.search import Candidate, Entry, Fit, Simulations
from sbi_semple.summaries import MAX_CHANNELS, Axes, Learned, SummaryFit

# The work of learning a block's summaries: at least, for each row, and for each of its values.
SUMMARY_WORK = (0.1, 5e-5, 3e-7)


def _learned(block: Block, simulations: Simulations) -> tuple[Tensor | None, Learned, Tensor]:
    """The columns that a block's summaries take (None for all), those, and their values."""
    table = simulations.table
    taken = torch.cat(
        [block.columns.flatten(), block.beside, block.beside.new_tensor(table.conditions)]
    )
    whole = taken.tolist() == list(range(table.values.shape[1]))
    learned, values = SummaryFit(
        "series" if block.ordered else "sample",
        Axes(*block.columns.shape),
        table.theta,
        table.values if whole else table.values[:, taken],
        table.order,
        subsample(simulations.data.valid.nonzero()[:, 0], len(table.values)),
        quick=not simulations.final,
    ).learn()
    held_out = values.new_zeros(len(table.values), values.shape[1])
    return None if whole else taken, learned, held_out.index_copy_(0, table.order, values)


class Summarised(Candidate):
    """Each fit learns its summaries afresh."""

    _experts: Tabular

    def __init__(self, simulations: Simulations) -> None:
        self._simulations = simulations

    def cost(self, rows: int) -> float:
        least, each, by_value = SUMMARY_WORK
        count, work = rows + self._simulations.judged.numel(), 2 * EXPERT_WORK[0]
        for block in self._simulations.blocks:
            channels = min(MAX_CHANNELS, block.columns.shape[1])
            work += channels * (least + count * each) + count * by_value * block.columns.numel()
        return work

    def fit(self, rows: int) -> bool:
        simulations = self._simulations.first(rows)
        table, loose = simulations.table, simulations.loose
        learned = [_learned(block, simulations) for block in simulations.blocks]
        columns = Columns(
            table.num_conditions, tuple(each[:2] for each in learned), loose if len(loose) else None
        )
        plain = table.values[:, loose.tolist() + table.conditions]
        view = View(columns, simulations, torch.cat([*(each[2] for each in learned), plain], 1))
        self._experts = Tabular(view, None, True)
        return self._experts.fit(rows)

    def crossed(self, rows: Tensor) -> Tensor:
        return self._experts.crossed(rows)

    def finish(self) -> Fit:
        return self._experts.finish()

    @property
    def description(self) -> str:
        return self._experts.description

    @property
    def loses(self) -> bool:
        return True


def of_blocks(simulations: Simulations) -> Iterator[Entry]:
    fixed = simulations.data.num_given is None
    if simulations.whole and simulations.blocks and fixed and simulations.options.may_summarise:
        yield Entry((), Summarised(simulations))
