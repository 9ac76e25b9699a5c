"""A comparison's probabilities, and what each model predicts."""

from typing import Any

from matplotlib.figure import Figure

from sbi_semple.report.predictions import MAX_PANELS, draw_predictions
from sbi_semple.study import Weighed, remembered


def draw_probabilities(axis: Any, result: Weighed) -> None:
    """A bar for each model, with two errors to each side."""
    shares = list(result.probabilities.values())
    axis.barh(range(len(shares)), shares, xerr=[2 * error for error in result.errors.values()])
    axis.set_yticks(range(len(shares)), list(result.probabilities), parse_math=False)
    axis.set(xlim=(0, 1), xlabel="probability, with two errors to each side")
    axis.invert_yaxis()


def draw_comparison(figure: Figure, result: Weighed) -> None:
    """The probabilities, and below them a row of panels for each model."""
    heights = [0.8 + 0.3 * len(result.probabilities), *[2.6] * len(result.posteriors)]
    figure.set_size_inches(10, sum(heights))
    top, *rows = figure.subfigures(len(heights), 1, squeeze=False, height_ratios=heights)[:, 0]
    draw_probabilities(top.subplots(), result)
    for row, (name, posterior) in zip(rows, result.posteriors.items(), strict=True):
        draw_predictions(row, remembered(posterior), MAX_PANELS)
        row.suptitle(name, parse_math=False)
