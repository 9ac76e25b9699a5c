"""Rows of equal panels."""

import math
from typing import Any

from matplotlib.figure import Figure

PANELS_PER_ROW, PANEL_INCHES = 5, 3.0


def panels(figure: Any, count: int, per_row: int = PANELS_PER_ROW) -> list[Any]:
    """That many axes on a figure, which is sized for them unless it is part of another."""
    columns = min(count, per_row)
    rows = math.ceil(count / columns)
    if isinstance(figure, Figure):
        figure.set_size_inches(max(5.0, PANEL_INCHES * columns), PANEL_INCHES * rows)
    axes = figure.subplots(rows, columns, squeeze=False)
    for unused in axes.flat[count:]:
        unused.remove()
    return list(axes.flat[:count])
