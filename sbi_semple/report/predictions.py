"""Predictions beside the data, drawn as the data are: bands, histograms or images."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from sbi_semple.factorisations import grid_of
from sbi_semple.report.bands import Variable, draw_band, name_ticks
from sbi_semple.report.panels import BLUE, PANELS_PER_ROW, RED, bin_edges, legend, mark, panels
from sbi_semple.report.variables import Group, groups_of
from sbi_semple.study import Predictions

# More observed values than this get a histogram of their own, and no line each.
MAX_LINES, SHOWN_IMAGES = 20, 3
# A reader takes in no more panels than this, nor more curves of one outcome.
MAX_PANELS, MAX_FACETS = 18, 6

Panel = Callable[[Any], None]


def _images(figure: Any, observed: Tensor, simulated: Tensor, suspects: Tensor) -> None:
    """Images `(height, width, channels)` on one scale, a row of panels for each channel."""
    titles = ["data", "mean of the predictions", *["a prediction"] * SHOWN_IMAGES]
    images, count = [observed, simulated.mean(0), *simulated[:SHOWN_IMAGES]], observed.shape[2]
    if isinstance(figure, Figure):
        figure.set_size_inches(2.4 * len(images), 2.4 * count)
    for channel, axes in enumerate(figure.subplots(count, len(images), squeeze=False)):
        own = torch.stack(images)[..., channel].numpy()
        for axis, title, image in zip(axes, titles, own, strict=False):
            shown = axis.imshow(image, vmin=np.nanmin(own), vmax=np.nanmax(own))
            axis.set(title=title if not channel else "", xticks=[], yticks=[])
        mark(axes[0], *suspects[..., channel].nonzero().T.flip(0).numpy())
        figure.colorbar(shown, ax=list(axes), shrink=0.8)


def _histogram(axis: Any, y: Variable) -> None:
    seen, values = (own[np.isfinite(own)] for own in (y.observed, y.simulated))
    both, upright = np.append(values, seen), {"transform": axis.get_xaxis_transform()}
    edges = bin_edges(both, whole := bool(len(both) and (both == both.round()).all()))
    axis.hist(values, edges, density=bool(len(values)), color=BLUE, alpha=0.4, label="predictions")
    if len(seen) > MAX_LINES:
        # Fewer values need wider bins, unless each whole value has its own.
        step = 1 if whole or len(seen) > 10 * len(edges) else 3
        axis.hist(seen, edges[::step], density=True, histtype="step", color=RED, label="data")
    elif len(seen):
        axis.vlines(seen, 0, 1, RED, label="data", **upright)
    if y.suspects is not None:
        mark(axis, y.observed[y.suspects], [0.05] * y.suspects.sum(), **upright)
    if y.words:
        name_ticks(axis.xaxis, y.words)
    axis.set_yticks([])
    axis.set_xlabel(y.name, parse_math=False)


def _facets(y: Variable, by: Variable) -> Iterator[Variable]:
    for level in by.levels:
        both = (
            np.where(a == level, b, np.nan)
            for a, b in ((by.observed, y.observed), (by.simulated, y.simulated))
        )
        name = f"{y.name}, {by.name} {by.words.get(level, f'{level:g}')}"
        yield replace(y, name=name, observed=next(both), simulated=next(both))


def _panels(group: Group) -> Iterator[Panel]:
    against = sorted(group.against, key=lambda each: len(each.levels))
    # Rows that are known by a group and a time make a curve for each group.
    faceted = len(against) == 2 and len(against[0].levels) <= MAX_FACETS and not against[1].words
    faceted &= group.outcomes[0].simulated.shape[1] > 1
    for outcome in group.outcomes:
        if not len(outcome.levels):  # It is undefined in the data and in the predictions.
            continue
        if not against:
            yield partial(_histogram, y=outcome)
            continue
        shares = outcome.shares()
        for y in shares or [outcome]:
            pairs = (
                [(own, against[1]) for own in _facets(y, against[0])]
                if faceted
                else [(y, x) for x in group.against]
            )
            yield from (partial(draw_band, y=own, x=x, as_share=bool(shares)) for own, x in pairs)


def draw_groups(figure: Any, groups: Sequence[Group], per_row: int = PANELS_PER_ROW) -> None:
    """Fill a figure with a panel for each outcome and each thing that it is drawn against."""
    drawn = [panel for group in groups for panel in _panels(group)] or [Axes.set_axis_off]
    for panel, axis in zip(
        drawn, panels(figure, min(MAX_PANELS, len(drawn)), per_row), strict=False
    ):
        panel(axis)
    if len(drawn) > MAX_PANELS:
        figure.suptitle(f"The first {MAX_PANELS} of {len(drawn):,} panels")
    legend(figure)


def draw_predictions(figure: Any, predictions: Predictions, per_row: int = PANELS_PER_ROW) -> None:
    """Fill a figure, with the observation in red or, if it is an image, beside the others."""
    layout, is_plain = predictions.layout, not (predictions.summarised or predictions.layout.packed)
    if is_plain and (grid := grid_of(layout.shape, predictions.is_field)) is not None:
        observed, suspects = predictions.observed[0][grid], predictions.suspects[0][grid]
        _images(figure, observed, predictions.simulated[:, grid], suspects)
    else:
        draw_groups(figure, groups_of(predictions), per_row)
