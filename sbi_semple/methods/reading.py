"""The ways to turn flat rows of `x` into the table that the likelihood's factors model."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from sbi_semple.inputs import MAX_DATA_VALUES, TrainingData
from sbi_semple.likelihood import Table, subsample
from sbi_semple.summaries import Axes, Learned, Lesson, find_repeats

# Simulations that decide whether pooled features are worth learning from.
SCREENED_ROWS = 1_000
# Nats that those must add to linear features to be tried, and to be the only thing tried.
MIN_POOLED_GAIN = 0.06
DECISIVE_POOLED_GAIN = 0.25
# Up to this many values, modelling them side by side is cheap, and may keep more.
MAX_SHORT_VALUES = 64
# Longer rows are not searched for repeated columns, at a cost that grows with the square.
MAX_SCANNED_VALUES = 150
# More repeated items than this add little, since they share their parameters.
MAX_ITEMS = 40_000


@dataclass(frozen=True)
class Reading:
    """One such way. Conditions pass through as the last columns.

    Attributes:
        summary: Summaries that take the values' place.
        repeats: Columns `(r, m)` that hold `r` independent items, each of which becomes a row.
        skips_columns: Whether the items leave out any column.
    """

    num_conditions: int = 0
    summary: Learned | None = None
    repeats: Tensor | None = None
    skips_columns: bool = False

    def __call__(self, x: Tensor) -> Tensor:
        """The table; with repeats, the first item of all rows comes before any second."""
        conditions = x[:, x.shape[1] - self.num_conditions :]
        if self.summary is not None:
            return torch.cat([self.summary(x), conditions], 1)
        if self.repeats is not None:
            return torch.cat([torch.cat([x[:, item], conditions], 1) for item in self.repeats])
        return x

    @property
    def description(self) -> str:
        if self.repeats is not None:
            return f"{len(self.repeats)} independent items"
        return "" if self.summary is None else self.summary.description


def _learned(
    table: Table, data: TrainingData, structure: str, broad: Tensor, favoured: bool, settled: bool
) -> tuple[list[tuple[Reading, Table]], bool]:
    """The reading by learned summaries, if it is worth trying, and whether it is the only one."""
    width = len(table.modelled)
    axes = None if structure == "vector" else Axes.of(data.shape, structure != "auto")
    if axes is None and width > MAX_DATA_VALUES:
        axes = Axes(width, 1)
    if axes is None or width == 0:
        return [], False
    lesson = Lesson(structure, axes, table.theta, table.values, table.order, broad)
    alone = settled or structure != "auto" or width > MAX_DATA_VALUES
    alone |= width > MAX_SHORT_VALUES and not lesson.featuriser.num_positional
    if not alone:
        gain = lesson.gain(SCREENED_ROWS)
        if gain < MIN_POOLED_GAIN and not favoured:
            return [], False
        alone = width > MAX_SHORT_VALUES and gain > DECISIVE_POOLED_GAIN
    summary, held_out = lesson.learn()
    values = held_out.new_zeros(len(data.x), held_out.shape[1]).index_copy_(
        0, table.order, held_out
    )
    learned = table.with_values(torch.cat([values, table.values[:, table.conditions]], 1))
    return [(Reading(table.num_conditions, summary), learned)], alone


def readings(
    table: Table, data: TrainingData, structure: str, before: Reading, settled: bool
) -> list[tuple[Reading, Table]]:
    """The readings worth comparing, each with its table.

    `before` is the last round's choice, which stands if it is `settled`.
    """
    plain, width = Reading(table.num_conditions), len(table.modelled)
    broad, options = subsample(data.valid.nonzero()[:, 0], len(data.x)), []
    if structure in ("auto", "vector") and 1 < width <= MAX_SCANNED_VALUES:
        rows = broad[: 2 * SCREENED_ROWS]
        inputs = torch.cat([table.theta[rows], table.values[rows][:, table.conditions]], 1)
        inputs = (inputs - inputs.mean(0)) / inputs.std(0).clamp_min(1e-12)
        if (repeats := find_repeats(table.values[rows, :width], inputs)) is not None:
            repeated = replace(plain, repeats=repeats, skips_columns=repeats.numel() < width)
            options.append(
                (
                    repeated,
                    table.with_values(repeated(table.values)).at_most(
                        max(MAX_ITEMS, len(table.train))
                    ),
                )
            )
            if settled and before.repeats is not None:
                return options
    favoured = before.summary is not None
    if settled and not favoured and structure == "auto" and width <= MAX_DATA_VALUES:
        return [*options, (plain, table)]
    learned, alone = _learned(table, data, structure, broad, favoured, settled and favoured)
    return [*options, *learned, *[(plain, table)] * (not alone)]
