"""One quantity against another: a band of simulations, under the observed points."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib import dates

from sbi_semple.report.panels import BLUE, RED, mark

LEVELS = (0.025, 0.5, 0.975)
# Places are merged until each has so many simulated values, which its outer quantiles need.
# A trend needs a few bins even so.
MIN_SIMULATED, MIN_BINS = 100, 4
# An outcome of two values is shown as a share, of at least so many observed values in so many bins.
MIN_OBSERVED, MAX_SHARES = 10, 12
NUM_REPLICATES = 400
MAX_TICKS = 12


@dataclass(frozen=True)
class Variable:
    """Observed values `(T, R)` and simulated ones `(n, R)`, with NaN where there is none.

    Attributes:
        words: What any codes stand for.
        is_date: Whether the values are Matplotlib's dates.
        suspects: A mask of the observed values that are likely to be errors.
    """

    name: str
    observed: np.ndarray
    simulated: np.ndarray
    words: dict[float, str] = field(default_factory=dict)
    is_date: bool = False
    suspects: np.ndarray | None = None

    @property
    def levels(self) -> np.ndarray:
        both = np.append(self.observed, self.simulated)
        return np.unique(both[np.isfinite(both)])

    def shares(self) -> list["Variable"]:
        """For words, or two whole values, each one's indicator; a second would only mirror it."""
        levels = self.levels
        if not self.words and (len(levels) != 2 or (levels != levels.round()).any()):
            return []
        shares = []
        for level in levels[len(levels) == 2 :]:
            ours, theirs = (
                np.where(np.isnan(own), np.nan, own == level)
                for own in (self.observed, self.simulated)
            )
            name = f"share with {self.name} = {self.words.get(level, f'{level:g}')}"
            shares.append(Variable(name, ours, theirs))
        return shares


def _bins(places: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The upper ends and the centres of at most `count` groups of sorted places."""
    groups = np.array_split(places, max(1, min(count, len(places))))
    return np.array([own[-1] for own in groups[:-1]]), np.array([own.mean() for own in groups])


def _quantiles(bins: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """Shape `(3, count)`, with NaN for an empty bin."""
    ordered = np.append(values[np.lexsort((values, bins))], np.nan)
    sizes = np.bincount(bins, minlength=count)
    steps = np.round(np.array(LEVELS)[:, None] * (sizes - 1)).astype(int)
    return ordered[np.where(sizes > 0, sizes.cumsum() - sizes + steps, -1)]


def _means(values: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """Of each row that has any value inside."""
    sizes = (inside := inside & np.isfinite(values)).sum(1)
    return np.where(inside, values, 0).sum(1)[sizes > 0] / sizes[sizes > 0]


def _shares(y: Variable, x: Variable, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each bin, the observed share, and the quantiles of that in as many simulations."""
    generator, seen, band = np.random.default_rng(0), [], []
    bins = [np.searchsorted(ends, own) for own in (x.observed, x.simulated)]
    for index in range(len(ends) + 1):
        ours, theirs = _means(y.observed, bins[0] == index), _means(y.simulated, bins[1] == index)
        seen.append(ours.mean() if len(ours) else np.nan)
        if not len(theirs):
            band.append(np.full(len(LEVELS), np.nan))
            continue
        # Without data, it is the share itself that is shown, as far as the simulations know it.
        size = (NUM_REPLICATES, len(ours) or len(theirs))
        strays = generator.choice(theirs, size).mean(1) - theirs.mean()
        means = theirs.mean() + strays * np.sqrt(1 + len(ours) / len(theirs))
        band.append(np.quantile(means, LEVELS).clip(0, 1))
    return np.array(seen), np.array(band).T


def name_ticks(axis: Any, words: dict[float, str]) -> None:
    """On one of Matplotlib's `XAxis` or `YAxis`."""
    shown = list(words)[:: -(-len(words) // MAX_TICKS)]
    slanted = sum(len(words[code]) + 2 for code in shown) > 30 and axis.axis_name == "x"
    look = {"rotation": 40, "ha": "right"} if slanted else {}
    axis.set_ticks(shown, [words[code][:20] for code in shown], parse_math=False, **look)


def draw_band(axis: Any, y: Variable, x: Variable, as_share: bool = False) -> None:
    """`y` against `x`. If it is an indicator, it is drawn `as_share` in each bin."""
    made, seen = (
        np.isfinite(a) & np.isfinite(b)
        for a, b in ((y.simulated, x.simulated), (y.observed, x.observed))
    )
    places = np.unique(np.append(x.simulated[made], x.observed[seen]))
    count = max(MIN_BINS, made.sum() // MIN_SIMULATED, len(places) * (len(places) <= made.shape[1]))
    if as_share:
        count = min(count, MAX_SHARES, max(3, seen.sum() // MIN_OBSERVED) if seen.any() else count)
    ends, centres = _bins(places, len(places) if x.words else count)
    if as_share:
        points, (values, band) = centres, _shares(y, x, ends)
    else:
        points, values = x.observed[seen], y.observed[seen]
        band = _quantiles(np.searchsorted(ends, x.simulated[made]), y.simulated[made], len(centres))
    look: dict[str, Any] = {"color": BLUE, "alpha": 0.25, "label": "95% of the predictions"}
    if x.words or len(centres) == 1:
        axis.plot(centres, band[1], "_", color=BLUE, markersize=14, label="median")
        axis.vlines(centres, band[0], band[2], linewidth=min(14, 150 / len(centres)), **look)
        axis.margins(x=0.5 / len(centres))
    else:
        if not as_share and len(centres) < len(places):  # The outer bins reach to the last points.
            centres, band = (
                np.r_[places[0], centres, places[-1]],
                np.pad(band, ((0, 0), (1, 1)), "edge"),
            )
        axis.plot(centres, band[1], color=BLUE, linewidth=1.2, label="median")
        axis.fill_between(centres, band[0], band[2], linewidth=0, **look)
    if np.isfinite(values).any():
        dots = {
            "markersize": 9 if len(values) < 150 else 4,
            "alpha": 1 if len(values) < 500 else 0.5,
        }
        axis.plot(points, values, ".", color=RED, label="data", markeredgewidth=0, **dots)
    if y.suspects is not None:
        mark(axis, x.observed[y.suspects], y.observed[y.suspects])
    if x.words:
        name_ticks(axis.xaxis, {code: word for code, word in x.words.items() if code in places})
    elif x.is_date:
        axis.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=2, maxticks=6))
        axis.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    else:
        axis.locator_params(axis="x", nbins=5, integer=bool((places == places.round()).all()))
    axis.set_xlabel(x.name, parse_math=False)
    axis.set_ylabel(y.name, parse_math=False)
