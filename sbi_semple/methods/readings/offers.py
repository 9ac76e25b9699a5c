"""Which readings are worth their cost, for each part of `x`."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from sbi_semple.inputs import MAX_DATA_VALUES, TrainingData
from sbi_semple.likelihood import Table, subsample
from sbi_semple.methods.readings.blocks import find_blocks
from sbi_semple.methods.readings.columns import Columns
from sbi_semple.methods.readings.field import Field
from sbi_semple.methods.readings.items import Items
from sbi_semple.methods.readings.reading import Reading
from sbi_semple.methods.readings.series import Series
from sbi_semple.methods.readings.signal import Signal
from sbi_semple.methods.readings.spectrum import Spectrum
from sbi_semple.methods.readings.steps import Steps
from sbi_semple.summaries import (
    KINDS,
    MIN_LENGTH,
    Axes,
    Learned,
    Lesson,
    find_repeats,
    order_matters,
    whitened,
)

# Simulations on which the structure of x is tested.
SCREENED_ROWS = 1_000
# Nats that pooled features must add to linear ones to be tried, and to be the only thing tried.
MIN_POOLED_GAIN, DECISIVE_POOLED_GAIN = 0.06, 0.25
# Up to this many values, modelling them side by side is cheap, and may keep more.
MAX_SHORT_VALUES = 64
# Fewer simulations than a series has features give summaries that can win by chance, and then keep
# the proposals wide. A short series does without.
MIN_TEACHING_ROWS = 400
# The search for repeated columns in any order costs the square of this.
MAX_SCANNED_VALUES = 150
# Items of fewer simulations than this cannot choose a law.
MIN_FILLED = 5
# With fewer simulations, any columns would pass for repeats.
MIN_SCANNED_ROWS = 70
# With this many rows for each item of an observation, their shared law errs by about 0.1 SD. A
# proposal is wider than that needs, and gets no more rows than a draft sees.
ROWS_PER_ITEM, INTERIM_ROWS = 500, 10_000
# A law that needs more weights than this is not the one behind the items. A proposal gets a third.
ITEM_WEIGHTS = 300
# Each channel needs a law, and each pair adds to its context. More are read as a grid.
MAX_CHANNELS = 8


def grid_of(shape: tuple[int, ...], forced: bool) -> Tensor | None:
    """The columns `(height, width, channels)` of this shape, if it can be a grid."""
    columns = torch.arange(math.prod(shape)).view(shape)
    if not forced and len(shape) == 3 and shape[0] < shape[2]:
        columns = columns.movedim(0, 2)
    if columns.ndim < 2 or (not forced and min(columns.shape[:2]) <= MAX_CHANNELS):
        return None
    columns = columns.reshape(*columns.shape[:2], -1)
    return columns if columns.shape[2] <= MAX_CHANNELS else None


@dataclass(frozen=True, eq=False)
class Offer:
    """A reading of some simulations.

    Attributes:
        simulations: Those, with their flat rows.
        values: For summaries, each simulation's from a fit to all others, and then its conditions.
        interim: Whether its fit serves only a proposal.
    """

    reading: Reading
    simulations: Table
    values: Tensor | None = None
    interim: bool = False

    @cached_property
    def table(self) -> Table:
        """What the factors are fitted to."""
        reading, simulations = self.reading, self.simulations
        if reading.items == 1 and not isinstance(reading, Steps):
            return simulations.with_values(
                reading(simulations.values) if self.values is None else self.values
            )
        table = self.itemised(self.read, reading.items, reading.num_context)
        table = table.without(table.values[:, 0].isnan()) if isinstance(reading, Steps) else table
        return replace(table, num_context=table.num_context - reading.num_given)

    def read(self, rows: Tensor, places: Tensor) -> Tensor:
        """The table of some items of some simulations."""
        return self.reading(self.simulations.values[rows], places)

    def itemised(
        self, read: Callable[[Tensor, Tensor], Tensor], items: int, num_context: int
    ) -> Table:
        """A table of items. More rows would add little to a few, or cost too much for many."""
        most = INTERIM_ROWS if self.interim else ROWS_PER_ITEM * min(max(items, 80), 400)
        table = self.simulations.itemised(read, items, num_context, most)
        return replace(table, most_weights=ITEM_WEIGHTS // (1 + 2 * self.interim))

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
    grid: Tensor | None = None
    gain: float | None = None
    lessons: dict[bool, Lesson] = field(default_factory=dict)


class Menu:
    """The readings of one round's simulations.

    Args:
        table: The simulations.
        data: All of them, from every round.
        structure: What the user said that `x` is.
        interim: As for `Offer`.

    Attributes:
        blocks: The long parts of `x`.
        loose: The columns outside them.
    """

    def __init__(self, table: Table, data: TrainingData, structure: str, interim: bool) -> None:
        self._table, self._structure, self._interim = table, structure, interim
        self._broad = subsample(data.valid.nonzero()[:, 0], len(data.x))
        self._width, self._known = len(table.modelled), table.num_conditions
        self._all = torch.arange(table.values.shape[1], device=table.order.device)
        self._data = data
        plain = structure == "vector" or data.num_given is not None
        self.blocks = [] if plain else self._blocks(data.shape)
        taken = [torch.cat([block.columns.flatten(), block.beside]) for block in self.blocks]
        modelled = self._all[: self._width]
        self.loose = modelled[~torch.isin(modelled, torch.cat([modelled[:0], *taken]))]

    def _blocks(self, shape: tuple[int, ...]) -> list[Block]:
        table, width, auto = self._table, self._width, self._structure == "auto"
        axes = Axes.of(shape, not auto or grid_of(shape, False) is not None)
        axes = axes or (Axes(width, 1) if width > MAX_DATA_VALUES else None)
        if axes is None or not width:
            return []
        if auto and math.prod(shape) == width == axes.length:
            rows = self._broad[: min(SCREENED_ROWS, max(100, SCREENED_ROWS**2 * 5 // width))]
            found = find_blocks(table.values[rows, :width], whitened(table.theta[rows]))
            if found:
                return [Block(columns, self._all[:0]) for columns in found]
        columns, beside = axes.split(self._all[None, :width])
        grid = (
            None
            if self._structure in (*KINDS, "session")
            else grid_of(shape, self._structure == "field")
        )
        structure = "series" if self._structure in ("field", "session") else self._structure
        return [Block(columns[0], beside[0], structure, grid=grid)]

    def _offer(self, reading: Reading, values: Tensor | None = None) -> Offer:
        return Offer(reading, self._table, values, self._interim)

    def structure_of(self, block: Block) -> str:
        if block.structure == "auto":
            rows = self._table.order[: SCREENED_ROWS // 2]
            x, theta = self._table.values[rows][:, block.columns], whitened(self._table.theta[rows])
            block.structure = "series" if order_matters(x, theta) else "sample"
        return block.structure

    def _lesson(self, block: Block, quick: bool) -> tuple[Lesson, Tensor | None]:
        """A block's features, and the columns of `x` that they take; None for all."""
        table = self._table
        taken = torch.cat([block.columns.flatten(), block.beside, self._all[self._width :]])
        whole = torch.equal(taken, self._all)
        if quick not in block.lessons:
            x, axes = table.values if whole else table.values[:, taken], Axes(*block.columns.shape)
            block.lessons[quick] = Lesson(
                self.structure_of(block), axes, table.theta, x, table.order, self._broad, quick
            )
        return block.lessons[quick], None if whole else taken

    def gain(self, block: Block) -> float:
        """The nats that pooled features add to linear ones; infinite if those are no option."""
        long = block.columns.numel() > MAX_SHORT_VALUES
        forced = self._structure != "auto" or self._width > MAX_DATA_VALUES
        if forced or (long and self.structure_of(block) == "sample"):
            return math.inf
        if block.gain is None:
            block.gain = self._lesson(block, block.columns.shape[1] > 1)[0].gain(SCREENED_ROWS)
        return block.gain

    def summarise(self, block: Block, favoured: bool, quick: bool = False) -> bool:
        """Learn a block's summaries, if they are `favoured` or could tell more than its values."""
        table, gain = self._table, self.gain(block)
        if gain < MIN_POOLED_GAIN and not favoured:
            return False
        long = block.columns.numel() > MAX_SHORT_VALUES
        few = len(table.order) < MIN_TEACHING_ROWS and self.structure_of(block) == "series"
        if few and not long and gain < math.inf:
            return False
        block.decisive |= gain == math.inf or (long and gain > DECISIVE_POOLED_GAIN)
        lesson, taken = self._lesson(block, quick)
        learned, values = lesson.learn()
        block.summary = (taken, learned)
        block.held_out = values.new_zeros(len(table.values), values.shape[1]).index_copy_(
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

    def exact(self, block: Block, wanted: Callable[[str], bool]) -> Iterator[Offer]:
        """The readings of a block that model each of its values."""
        if len(block.beside):
            return
        columns, grid, known = block.columns, block.grid, self._known
        if self.structure_of(block) == "sample":
            if wanted("items"):
                yield self._offer(Items(known, columns))
            return
        x = self._table.values[
            self._table.order[: max(100, SCREENED_ROWS**2 // columns.numel())][:SCREENED_ROWS]
        ]
        line = columns if columns.shape[1] <= MAX_CHANNELS and self._structure != "field" else None
        if (widest := line if grid is None else grid) is None:
            return
        if wanted("series") and line is not None:
            yield self._offer(Series.fit(x, line, known))
        if wanted("field") and grid is not None:
            yield self._offer(Field.fit(x, grid, known))
        if wanted("signal"):
            yield self._offer(Signal(known, widest))
        varies = (x[:, widest] != x[0, widest]).any(0).all(-1)
        if wanted("spectrum") and (varies.all() or (grid is None and varies.sum() >= MIN_LENGTH)):
            yield self._offer(Spectrum.fit(x, widest[varies] if grid is None else widest, known))

    def steps(self) -> list[Offer]:
        """The steps of a session or of an output of varying length, and then that length."""
        (given, shape), table = (self._data.num_given, self._data.shape), self._table
        if given is None:
            return []
        columns, lengths = (
            self._all[: math.prod(shape)].view(shape),
            table.values[:, math.prod(shape)],
        )
        offers = [] if given else [self.columns([], self._all[columns.numel() : self._width])]
        # Where nearly all are empty, their number is all that can be learned.
        if (
            min(int(lengths[rows].count_nonzero()) for rows in (table.train, table.held))
            >= MIN_FILLED
        ):
            rows = table.order[lengths[table.order] > 0][:SCREENED_ROWS]
            series = Series.fit(table.values[rows], columns, self._known, given, lengths[rows])
            empty = table.without(lengths == 0)
            offers.append(Offer(Steps(self._known, series), empty, None, self._interim))
        return offers

    def repeats(self) -> list[Offer]:
        """Items in any order, and the columns beside them; nothing if there are no such items."""
        table, width, rows = self._table, self._width, self._broad[: 2 * SCREENED_ROWS]
        if self._structure not in ("auto", "vector") or not 1 < width <= MAX_SCANNED_VALUES:
            return []
        if len(rows) < MIN_SCANNED_ROWS:
            return []
        inputs = torch.cat([table.theta[rows], table.values[rows][:, table.conditions]], 1)
        inputs = (inputs - inputs.mean(0)) / inputs.std(0).clamp_min(1e-12)
        if (found := find_repeats(table.values[rows, :width], inputs)) is None:
            return []
        repeats, rest = found
        items = self._offer(Items(self._known, repeats, repeats.numel() + len(rest) < width))
        return [items, self.columns([], rest)] if len(rest) else [items]
