"""Which readings are worth their cost, for each part of `x`."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from sbi_semple.inputs import MAX_DATA_VALUES, TrainingData
from sbi_semple.likelihood import Table, subsample
from sbi_semple.methods.readings.blocks import find_blocks
from sbi_semple.methods.readings.columns import Columns
from sbi_semple.methods.readings.items import Items
from sbi_semple.methods.readings.reading import Reading
from sbi_semple.summaries import Axes, Learned, Lesson, find_repeats, order_matters, whitened

# Simulations on which the structure of x is tested.
SCREENED_ROWS = 1_000
# Nats that pooled features must add to linear ones to be tried, and to be the only thing tried.
MIN_POOLED_GAIN, DECISIVE_POOLED_GAIN = 0.06, 0.25
# Up to this many values, modelling them side by side is cheap, and may keep more.
MAX_SHORT_VALUES = 64
# The search for repeated columns in any order costs the square of this.
MAX_SCANNED_VALUES = 150


@dataclass(frozen=True)
class Offer:
    """A reading of some simulations.

    Attributes:
        simulations: Those, with their flat rows.
        values: For summaries, each simulation's from a fit to all others, and then its conditions.
        effort: How many rows a table of items gets for each item of one simulation.
    """

    reading: Reading
    simulations: Table
    values: Tensor | None = None
    effort: int = 0

    @cached_property
    def table(self) -> Table:
        """What the factors are fitted to."""
        reading, simulations = self.reading, self.simulations
        if reading.items == 1:
            return simulations.with_values(
                reading(simulations.values) if self.values is None else self.values
            )
        # Beyond these bounds, more rows add little to a few items or cost too much for many.
        most = min(max(self.effort * reading.items, 80 * self.effort), 400 * self.effort)
        return simulations.itemised(reading, reading.items, reading.num_context, most)

    def at(self, rows: Tensor) -> Tensor:
        """The table of these simulations alone."""
        return (
            self.reading(self.simulations.values[rows])
            if self.values is None
            else self.values[rows]
        )


@dataclass
class Block:
    """A long part of `x`: its columns `(length, channels)`, and any that its summaries also see."""

    columns: Tensor
    beside: Tensor
    structure: str = "auto"
    summary: tuple[Tensor | None, Learned] | None = None
    held_out: Tensor = field(default_factory=lambda: torch.empty(0))
    decisive: bool = False


class Menu:
    """The readings of one round's simulations.

    Args:
        table: The simulations.
        data: All of them, from every round.
        structure: What the user said that `x` is.
        effort: As for `Offer`.

    Attributes:
        blocks: The long parts of `x`.
        loose: The columns outside them.
    """

    def __init__(self, table: Table, data: TrainingData, structure: str, effort: int) -> None:
        self._table, self._structure, self._effort = table, structure, effort
        self._broad = subsample(data.valid.nonzero()[:, 0], len(data.x))
        self._width, self._known = len(table.modelled), table.num_conditions
        self._all = torch.arange(table.values.shape[1], device=table.order.device)
        self.blocks = [] if structure == "vector" else self._blocks(data.shape)
        taken = [torch.cat([block.columns.flatten(), block.beside]) for block in self.blocks]
        modelled = self._all[: self._width]
        self.loose = modelled[~torch.isin(modelled, torch.cat([modelled[:0], *taken]))]

    def _blocks(self, shape: tuple[int, ...]) -> list[Block]:
        table, width, auto = self._table, self._width, self._structure == "auto"
        axes = Axes.of(shape, not auto) or (Axes(width, 1) if width > MAX_DATA_VALUES else None)
        if axes is None or not width:
            return []
        if auto and math.prod(shape) == width == axes.length:
            rows = self._broad[: min(SCREENED_ROWS, max(100, SCREENED_ROWS**2 * 5 // width))]
            found = find_blocks(table.values[rows, :width], whitened(table.theta[rows]))
            if found:
                return [Block(columns, self._all[:0]) for columns in found]
        columns, beside = axes.split(self._all[None, :width])
        return [Block(columns[0], beside[0], self._structure)]

    def _offer(self, reading: Reading, values: Tensor | None = None) -> Offer:
        return Offer(reading, self._table, values, self._effort)

    def structure_of(self, block: Block) -> str:
        if block.structure == "auto":
            rows = self._table.order[: SCREENED_ROWS // 2]
            x, theta = self._table.values[rows][:, block.columns], whitened(self._table.theta[rows])
            block.structure = "series" if order_matters(x, theta) else "sample"
        return block.structure

    def summarise(self, block: Block, favoured: bool) -> bool:
        """Learn a block's summaries, if they are `favoured` or could tell more than its values."""
        table, structure = self._table, self.structure_of(block)
        taken = torch.cat([block.columns.flatten(), block.beside, self._all[self._width :]])
        whole = torch.equal(taken, self._all)
        x = table.values if whole else table.values[:, taken]
        lesson = Lesson(
            structure, Axes(*block.columns.shape), table.theta, x, table.order, self._broad
        )
        long = block.columns.numel() > MAX_SHORT_VALUES
        block.decisive = self._structure != "auto" or self._width > MAX_DATA_VALUES
        block.decisive |= long and structure == "sample"
        if not block.decisive:
            gain = lesson.gain(SCREENED_ROWS)
            if gain < MIN_POOLED_GAIN and not favoured:
                return False
            block.decisive = long and gain > DECISIVE_POOLED_GAIN
        learned, values = lesson.learn()
        block.summary = (None if whole else taken, learned)
        block.held_out = values.new_zeros(len(x), values.shape[1]).index_copy_(
            0, table.order, values
        )
        return True

    def columns(self, blocks: list[Block], kept: Tensor) -> Offer:
        """The summaries of these blocks, beside these plain columns."""
        if not blocks and len(kept) == self._width:
            return self._offer(Columns(self._known))
        summaries = tuple(block.summary for block in blocks if block.summary)
        plain = self._table.values[:, torch.cat([kept, self._all[self._width :]])]
        values = torch.cat([*(block.held_out for block in blocks), plain], 1)
        return self._offer(Columns(self._known, summaries, kept if len(kept) else None), values)

    def whole(self) -> Offer:
        """All columns side by side."""
        return self.columns([], self._all[: self._width])

    def exact(self, block: Block) -> Iterator[Offer]:
        """The readings of a block that model each of its values."""
        if self.structure_of(block) == "sample" and not len(block.beside):
            yield self._offer(Items(self._known, block.columns))

    def repeats(self) -> list[Offer]:
        """Items in any order, and the columns beside them; nothing if there are no such items."""
        table, width, rows = self._table, self._width, self._broad[: 2 * SCREENED_ROWS]
        if self._structure not in ("auto", "vector") or not 1 < width <= MAX_SCANNED_VALUES:
            return []
        inputs = torch.cat([table.theta[rows], table.values[rows][:, table.conditions]], 1)
        inputs = (inputs - inputs.mean(0)) / inputs.std(0).clamp_min(1e-12)
        if (found := find_repeats(table.values[rows, :width], inputs)) is None:
            return []
        repeats, rest = found
        items = self._offer(Items(self._known, repeats, repeats.numel() + len(rest) < width))
        return [items, self.columns([], rest)] if len(rest) else [items]
