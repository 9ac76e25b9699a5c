"""Truth against estimate, and the ranks with their band."""

import math

import numpy as np
from matplotlib.figure import Figure

from sbi_semple.checks import rank_band
from sbi_semple.report.panels import BLUE, GREY, legend
from sbi_semple.study import Recovery

PER_ROW, MAX_SHOWN, INCHES = 3, 24, 2.7
# Truths whose range is this many times that of their middle half get a logarithmic axis.
MAX_LINEAR_RANGE = 30


def draw_recovery(figure: Figure, recovery: Recovery) -> None:
    """Two panels for each parameter, one above the other."""
    names = recovery.free_names[:MAX_SHOWN]
    columns, rows = min(PER_ROW, len(names)), 2 * math.ceil(len(names) / PER_ROW)
    figure.set_size_inches(max(5.5, 1.1 * INCHES * columns), INCHES * rows)
    axes = figure.subplots(rows, columns, squeeze=False)
    figures = [
        recovery.tested(k).numpy().T for k in ("truths", "lows", "medians", "highs", "ranks")
    ]
    points, band = rank_band(len(recovery.done))
    for index, (name, truth, low, median, high, ranks) in enumerate(
        zip(names, *figures, strict=False)
    ):
        above, below = axes[2 * (index // PER_ROW) :, index % PER_ROW][:2]
        above.vlines(truth, low, high, BLUE, alpha=0.35, linewidth=1, label="90% interval")
        above.plot(truth, median, ".", color=BLUE, label="median")
        above.plot(*[[truth.min(), truth.max()]] * 2, color="black", linewidth=1)
        middle = np.ptp(np.quantile(truth, [0.25, 0.75]))
        if middle and np.ptp(truth) > MAX_LINEAR_RANGE * middle:
            for scale in (above.set_xscale, above.set_yscale):
                scale("log") if low.min() > 0 < truth.min() else scale("symlog", linthresh=middle)
        above.set_title(
            name + " (not identified)" * (name in recovery.unidentified), parse_math=False
        )
        above.set(xlabel="truth", ylabel="estimate")
        below.fill_between(
            points,
            -band,
            band,
            color=GREY,
            alpha=0.3,
            linewidth=0,
            label="95% band of calibrated ranks",
        )
        below.plot(points, (ranks[:, None] <= points).mean(0) - points, color=BLUE)
        below.set(xlabel="rank of the truth", ylabel="ECDF − uniform")
    for unused in axes[-2:, len(names) % PER_ROW or PER_ROW :].flat:
        unused.remove()
    legend(figure)
