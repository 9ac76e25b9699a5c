"""Predictions beside the data, drawn as the data are: histograms, curves or images."""

import math
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from sbi_semple.factorisations import grid_of
from sbi_semple.report.panels import PANELS_PER_ROW, bin_edges, panels
from sbi_semple.study import Predictions

MAX_HISTOGRAMS, MAX_LINES, SHOWN_IMAGES = 10, 20, 3


def _mark(axis: Any, *places: Any, **options: Any) -> None:
    if len(places[0]):
        ring = {"markersize": 9, "markerfacecolor": "none", "color": "black"}
        axis.plot(*places, "o", label="suspected error", **ring, **options)


def _images(figure: Any, observed: Tensor, simulated: Tensor, suspects: Tensor) -> None:
    """Images `(height, width, channels)` on one scale, a row of panels for each channel."""
    titles = ["observation", "mean of the simulations", *["a simulation"] * SHOWN_IMAGES]
    images, count = [observed, simulated.mean(0), *simulated[:SHOWN_IMAGES]], observed.shape[2]
    if isinstance(figure, Figure):
        figure.set_size_inches(2.4 * len(images), 2.4 * count)
    for channel, axes in enumerate(figure.subplots(count, len(images), squeeze=False)):
        own = torch.stack(images)[..., channel].numpy()
        for axis, title, image in zip(axes, titles, own, strict=False):
            shown = axis.imshow(image, vmin=np.nanmin(own), vmax=np.nanmax(own))
            axis.set(title=title if not channel else "", xticks=[], yticks=[])
        _mark(axes[0], *suspects[..., channel].nonzero().T.flip(0).numpy())
        figure.colorbar(shown, ax=list(axes), shrink=0.8)


def _band(axis: Any, observed: Tensor, simulated: Tensor, suspects: Tensor) -> None:
    low, middle, high = simulated.nanquantile(simulated.new_tensor([0.025, 0.5, 0.975]), dim=0)
    axis.fill_between(range(len(low)), low, high, alpha=0.3, label="95% of simulations")
    axis.plot(middle.numpy(), label="their median")
    axis.plot(observed.T.numpy(), ".", color="tab:red")[0].set_label("observation")
    _mark(axis, suspects.nonzero()[:, 1].numpy(), observed[suspects].numpy())


def _histogram(axis: Any, observed: Tensor, simulated: Tensor, words: dict[float, str]) -> None:
    seen, values = observed[observed.isfinite()].numpy(), simulated.numpy()
    both = np.append(values, seen)
    edges = bin_edges(both, bool(len(both) and (both == both.round()).all()))
    axis.hist(values, edges, density=bool(len(values)), alpha=0.6)
    if len(seen) > MAX_LINES:
        axis.hist(seen, edges, density=True, histtype="step", color="tab:red")
    else:
        axis.vlines(seen, 0, 1, "tab:red", transform=axis.get_xaxis_transform())
    if words:
        axis.set_xticks(list(words), list(words.values()), parse_math=False)
    axis.set_yticks([])


def _items(rows: Tensor, width: int, count: int) -> tuple[Tensor, Tensor]:
    """Of packed rows: the first `count` channels `(n, K, ·)`, and a mask of the items."""
    steps = rows[:, :-1].unflatten(1, (-1, width))[..., :count]
    return steps, torch.arange(steps.shape[1]) < rows[:, -1:]


def draw_predictions(figure: Any, predictions: Predictions, per_row: int = PANELS_PER_ROW) -> None:
    """Fill a figure, with the observation in red or, if it is an image, beside the others."""
    layout, x, observed = predictions.layout, predictions.simulated, predictions.observed
    plain, count = not predictions.summarised, math.prod(layout.shape[1:])
    names = layout.columns if plain else None
    if (
        plain
        and not layout.packed
        and (grid := grid_of(layout.shape, predictions.is_field)) is not None
    ):
        return _images(figure, observed[0][grid], x[:, grid], predictions.suspects[0][grid])
    columns = list[tuple[str, Tensor, Tensor]]()
    odd = observed.masked_fill(~predictions.suspects, math.nan)
    if layout.packed:
        (x, filled), (observed, seen) = (
            _items(r, count + layout.num_given, count) for r in (x, observed)
        )
        odd = _items(odd, count + layout.num_given, count)[0]
        if not layout.num_given:
            columns = [("number of items", seen.sum(1).double(), predictions.simulated[:, -1])]
            for c in range(count):
                columns.append(
                    (names[c] if names else f"column {c}", observed[seen][:, c], x[filled][:, c])
                )
        odd = odd[:, seen.any(0)]
        x, observed = (
            part.masked_fill(~mask[..., None], math.nan)[:, seen.any(0)]
            for part, mask in ((x, filled), (observed, seen))
        )
    elif x.shape[1] <= MAX_HISTOGRAMS:
        names = names if len(names or ()) == x.shape[1] else None
        columns = [
            (names[c] if names else f"column {c} of x", observed[:, c], x[:, c])
            for c in range(x.shape[1])
        ]
    else:
        count = count if plain and len(layout.shape) == 2 and count <= MAX_HISTOGRAMS else 1
        x, observed, odd = (each.unflatten(1, (-1, count)) for each in (x, observed, odd))
    if columns:
        own = odd.reshape(-1, odd.shape[-1]).T
        marked = dict(zip([name for name, *_ in columns[-len(own) :]], own, strict=True))
        for axis, (name, seen, simulated) in zip(
            panels(figure, len(columns), per_row), columns, strict=True
        ):
            words = layout.vocabulary.labels(name if names else "") if layout.vocabulary else {}
            _histogram(axis, seen, simulated, words)
            wrong = (wrong := marked.get(name, seen[:0]))[wrong.isfinite()].numpy()
            _mark(axis, wrong, [0.05] * len(wrong), transform=axis.get_xaxis_transform())
            axis.set_xlabel(name, parse_math=False)
        return None
    for c, axis in enumerate(axes := panels(figure, count, per_row)):
        _band(axis, observed[..., c], x[..., c], odd[..., c].isfinite())
        axis.set_xlabel("column of x" if count == 1 and len(layout.shape) < 2 else "row")
        axis.set_ylabel(names[c] if names and len(names) == count else "", parse_math=False)
    axes[0].legend(frameon=False)
    return None
