"""Rows of equal panels, and what all pictures share."""

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure

PANELS_PER_ROW, PANEL_INCHES = 5, 3.0
NUM_BINS = 30
BLUE, RED, GREY = "#2166ac", "#d6272b", "#8a8a8a"


def panels(figure: Any, count: int, per_row: int = PANELS_PER_ROW) -> list[Any]:
    """That many axes on a figure, which is sized for them unless it is part of another."""
    columns = min(count, per_row)
    rows = math.ceil(count / columns)
    if isinstance(figure, Figure):
        figure.set_size_inches(max(7.0, PANEL_INCHES * columns), PANEL_INCHES * rows + 0.3)
    axes = figure.subplots(rows, columns, squeeze=False)
    for unused in axes.flat[count:]:
        unused.remove()
    return list(axes.flat[:count])


def bin_edges(values: np.ndarray, whole: bool) -> np.ndarray:
    """Those of a histogram. For `whole` values they lie between those, equally many in each bin."""
    if not whole:
        return np.histogram_bin_edges(values, NUM_BINS)
    step = math.ceil((np.ptp(values) + 1) / NUM_BINS)
    return np.arange(values.min() - 0.5, values.max() + step, step)


def mark(axis: Any, *places: Any, **options: Any) -> None:
    """Ring any suspected errors."""
    if len(places[0]):
        ring = {"markersize": 9, "markerfacecolor": "none", "color": "black"}
        axis.plot(*places, "o", label="suspected error", **ring, **options)


def legend(figure: Any) -> None:
    """One for all panels, below them, where it covers nothing."""
    entries = dict[str, Any]()
    for axis in figure.axes:
        for handle, label in zip(*axis.get_legend_handles_labels(), strict=True):
            entries.setdefault(label, handle)
    look = {"loc": "outside lower center", "ncols": min(4, len(entries)), "frameon": False}
    if entries:
        figure.legend(entries.values(), entries.keys(), **look)
