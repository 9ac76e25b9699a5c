"""The pictures of a page."""

import base64
import io
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from matplotlib import style
from matplotlib.figure import Figure

from sbi_semple.report.panels import BLUE, GREY, bin_edges, panels
from sbi_semple.report.sheet import Sheet

# More panels than this cannot be read on a phone.
MAX_PAIRED, MAX_FOLLOWED = 5, 6
# A panel shows the posterior's range, and this many times as much on each side within the prior's.
SURROUND = 1.5


def encoded(
    draw: Callable[[Figure], object], size: tuple[float, float], layout: Any = "constrained"
) -> str:
    """A picture as a data URL."""
    # A page looks the same everywhere, and needs nothing that a user's settings ask for.
    with warnings.catch_warnings(), style.context("default"):
        figure, buffer = Figure(size, layout=layout), io.BytesIO()
        warnings.filterwarnings("ignore", "Glyph|constrained_layout")
        draw(figure)
        figure.savefig(buffer, format="png", dpi=110)
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


def draw_marginal(figure: Figure, sheet: Sheet, column: int) -> None:
    """One parameter's posterior, filled, and its prior as a line."""
    ours, theirs = sheet.draws[:, column].numpy(), sheet.prior_draws[:, column].numpy()
    (low, high), ends = np.quantile(ours, [0.002, 0.998]), np.quantile(theirs, [0.002, 0.998])
    reach = SURROUND * (high - low)
    span = np.array([min(low, max(low - reach, ends[0])), max(high, min(high + reach, ends[1]))])
    edges = bin_edges(span.round() if sheet.discrete[column] else span, sheet.discrete[column])
    axis = figure.add_axes((0.08, 0.2, 0.84, 0.76))
    for values, look in ((ours, {"color": BLUE, "fill": True}), (theirs, {"color": GREY})):
        heights = np.histogram(values, edges)[0] / len(values)
        axis.stairs(heights, edges, linewidth=1.5, **look)
    axis.set_yticks([])
    axis.locator_params(axis="x", nbins=4, integer=sheet.discrete[column])
    axis.spines[["left", "right", "top"]].set_visible(False)


def most_linked(sheet: Sheet) -> list[int]:
    """The varying parameters that are most correlated with another."""
    links = torch.atleast_2d(sheet.draws.T.corrcoef()).nan_to_num().fill_diagonal_(0).abs().amax(1)
    order = [k for k in links.argsort(descending=True).tolist() if sheet.draws[:, k].std() > 0]
    return sorted(order[:MAX_PAIRED])


def draw_pairs(figure: Figure, sheet: Sheet, columns: list[int]) -> None:
    """The posterior's density for each pair of these parameters."""
    count = len(columns) - 1
    axes = figure.subplots(count, count, sharex="col", sharey="row", squeeze=False)
    for (row, place), axis in np.ndenumerate(axes):
        if place > row:
            axis.remove()
            continue
        pair = columns[place], columns[row + 1]
        values = [sheet.draws[:, k].numpy() for k in pair]
        edges = [bin_edges(own, sheet.discrete[k]) for own, k in zip(values, pair, strict=True)]
        axis.hist2d(*values, bins=edges, cmap="Blues", cmin=1)
        axis.locator_params(nbins=3)
        axis.set_xlabel(sheet.names[pair[0]] * (row == count - 1), parse_math=False)
        axis.set_ylabel(sheet.names[pair[1]] * (not place), parse_math=False)


def draw_course(figure: Figure, sheet: Sheet) -> None:
    """The 90% interval of the first parameters after each round."""
    history = sheet.state.history
    drawn = {
        k + 1: record.draws.cpu()
        for k, record in enumerate(history[:-1])
        if record.draws is not None
    }
    drawn[len(history)] = sheet.draws
    # A round keeps partial correlations, which are not those of the page.
    shown = [k for k, name in enumerate(sheet.names) if not name.startswith("correlation[")][
        :MAX_FOLLOWED
    ]
    for column, axis in zip(shown, panels(figure, len(shown), 3), strict=True):
        low, middle, high = np.array(
            [np.quantile(d[:, column], [0.05, 0.5, 0.95]) for d in drawn.values()]
        ).T
        axis.errorbar(list(drawn), middle, [middle - low, high - middle], fmt="o", color=BLUE)
        axis.set_xticks(list(drawn))
        axis.set_xlabel("round")
        axis.set_title(sheet.names[column], parse_math=False)
