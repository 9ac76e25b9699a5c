"""What `x` consists of: long parts that are series, samples or grids, and loose columns."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from scipy.special import chdtri
from torch import Tensor

from sbi_semple.factorisations.blocks import find_blocks
from sbi_semple.inputs import MAX_DATA_VALUES, TrainingData, robust_location_scale
from sbi_semple.likelihood import Table, subsample
from sbi_semple.summaries import KINDS, MIN_LENGTH, TESTED_ROWS, Axes, order_matters, whitened

# The simulations in which long parts are sought, and a bound on their values.
SCREENED_ROWS, SCREENED_VALUES = 1_000, 5_000_000
# Each channel needs a model of its own. More are read as a grid.
MAX_CHANNELS = 8
# The chance that places which follow θ alike are taken to differ. That only costs time.
PLACED_RATE = 0.02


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
class Block:
    """A long part of `x`, and what the simulations in a `table` show about it.

    Attributes:
        columns: Shape `(length, channels)`.
        beside: Functions of those that the user added, which only summaries can take.
        structure: What it is known to be, or `"auto"`.
        grid: Its columns `(height, width, channels)`, if it can be a grid.
        length: The column that says how many places a simulation has, if that varies.
        given: How many channels, the last ones, are a session's conditions.
    """

    table: Table
    columns: Tensor
    beside: Tensor
    structure: str = "auto"
    grid: Tensor | None = None
    length: int | None = None
    given: int = 0

    def _sample(self, most: int) -> tuple[Tensor, Tensor]:
        rows = self.table.order[: min(most, max(100, SCREENED_VALUES // self.columns.numel()))]
        return self.table.values[rows][:, self.columns], whitened(self.table.theta[rows])

    @cached_property
    def ordered(self) -> bool:
        """Whether the order of its values matters."""
        if self.structure != "auto":
            return self.structure != "sample"
        return order_matters(*self._sample(TESTED_ROWS))

    @cached_property
    def placed(self) -> bool:
        """Whether `θ` moves the values at some places otherwise than at the rest.

        If not, a model that gives each place its own mean has nothing to gain from that.
        """
        x, theta = self._sample(SCREENED_ROWS)
        centre, scale = robust_location_scale(x.flatten(1))
        levels = ((x.flatten(1) - centre) / scale).clamp(-3, 3).float().view(x.shape)
        levels = (levels - levels.mean(1, keepdim=True)).flatten(1)
        levels, curves = levels - levels.mean(0), torch.cat([theta, theta.abs()], 1)
        curves = curves - curves.mean(0)
        links = (curves.T @ levels).square() / (curves.square().T @ levels.square() + 1e-9)
        # Beyond the number of rows, no statistic of this kind can go.
        return bool(links.max() > min(chdtri(1, PLACED_RATE / links.numel()), len(x) / 8))


def _blocks(table: Table, data: TrainingData, structure: str, columns: Tensor) -> list[Block]:
    shape, width, auto, none = data.shape, len(columns), structure == "auto", columns[:0]
    if data.num_given is not None:
        steps = columns[: math.prod(shape)].view(shape)
        return [Block(table, steps, none, "series", None, steps.numel(), data.num_given)]
    is_table = len(shape) == 2 and shape[1] <= MAX_CHANNELS < shape[0]
    axes = Axes.of(shape, not auto or is_table or grid_of(shape, False) is not None)
    axes = axes or (Axes(width, 1) if width > MAX_DATA_VALUES else None)
    if axes is None or structure == "vector" or width < (MIN_LENGTH if auto else 1):
        return []
    if auto and math.prod(shape) == width == axes.length:
        most = min(SCREENED_ROWS, max(100, SCREENED_VALUES // width))
        rows = subsample(data.valid.nonzero()[:, 0], most)
        if found := find_blocks(table.values[rows, :width], whitened(table.theta[rows])):
            return [Block(table, own, none) for own in found]
    own, beside = (each[0] for each in axes.split(columns[None]))
    grid = None if structure in (*KINDS, "session") else grid_of(shape, structure == "field")
    return [Block(table, own, beside, structure, grid)]


def structure_of(table: Table, data: TrainingData, structure: str) -> tuple[list[Block], Tensor]:
    """The long parts of `x` and the columns outside them, given what the user said that it is."""
    columns = table.order.new_tensor(table.modelled)
    blocks = _blocks(table, data, structure, columns)
    taken = [part for block in blocks for part in (block.columns.flatten(), block.beside)]
    # A session's length is that of its conditions.
    taken += [columns.new_tensor([block.length]) for block in blocks if block.given]
    return blocks, columns[~torch.isin(columns, torch.cat([columns[:0], *taken]))]
