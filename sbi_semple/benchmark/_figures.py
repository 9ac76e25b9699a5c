"""The report's figures."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser

from sbi_semple.benchmark import _results as results
from sbi_semple.benchmark._metrics import LABELS, METRICS
from sbi_semple.benchmark._results import Record
from sbi_semple.benchmark._tables import grouped, seconds, variant

MAX_MARGINALS = 8
MAX_POINTS = 4_000


def _plain(text: str) -> str:
    return text.replace("$", r"\$")


def _label(text: str) -> str:
    """sbibm's labels are TeX; one that does not parse is shown as it is."""
    try:
        MathTextParser("path").parse(text)
    except ValueError:
        return _plain(text)
    return text


def _band(axis: Any, simulations: np.ndarray, values: np.ndarray, **style: Any) -> None:
    scored = ~np.isnan(values).all(0)
    if scored.any():
        simulations, values = simulations[scored], values[:, scored]
        middle = np.nanmedian(values, 0)
        reach = [middle - np.nanmin(values, 0), np.nanmax(values, 0) - middle]
        axis.errorbar(simulations, middle, reach, marker="o", capsize=3, **style)


def curves(done: list[Record]) -> Figure:
    """Each metric, and the time so far, against simulations: medians with ranges."""
    names = [name for name in METRICS if any(name in record["rounds"][-1] for record in done)]
    figure = Figure(figsize=(max(7.0, 3.8 * (len(names) + 1)), 4), layout="constrained")
    axes = figure.subplots(1, len(names) + 1, squeeze=False, sharex=True)[0]
    for index, (label, runs) in enumerate(grouped(done, variant).items()):
        rounds = [run["rounds"] for run in runs]
        simulations = np.median([[entry["simulations"] for entry in run] for run in rounds], 0)
        for axis, name in zip(axes, names, strict=False):
            scores = np.array([[entry.get(name, np.nan) for entry in run] for run in rounds])
            _band(axis, simulations, scores, color=f"C{index}")
            axis.set(xlabel="simulations", ylabel=LABELS[name])
        times = np.cumsum(
            [[seconds([entry], ("fit", "sample")) for entry in run] for run in rounds], 1
        )
        _band(axes[-1], simulations, times, color=f"C{index}", label=_plain(label))
    axes[-1].set(xlabel="simulations", ylabel="seconds, simulation aside", yscale="log")
    axes[-1].locator_params("x", nbins=5)
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure


def posteriors(done: list[Record]) -> Figure | None:
    """One run of each method over the reference: the first two parameters, then the marginals."""
    stored = [
        r for r in done if "folder" in r and (Path(r["folder"]).parent / results.REFERENCE).exists()
    ]
    stored = [r for r in stored if r["observation"] == stored[0]["observation"]]
    runs = {label: group[0] for label, group in grouped(stored, variant).items()}
    files = [results.samples_file(Path(r["folder"]), len(r["rounds"]) - 1) for r in runs.values()]
    if not files or not all(file.exists() for file in files):
        return None
    reference = np.load(files[0].parents[1] / results.REFERENCE)
    shown = min(MAX_MARGINALS, reference.shape[1])
    figure = Figure(figsize=(2.4 * (shown + 1), 2.4 * len(runs) + 0.4), layout="constrained")
    grid = figure.subplots(len(runs), shown + 1, squeeze=False, sharex="col")
    for index, ((label, run), file, axes) in enumerate(zip(runs.items(), files, grid, strict=True)):
        samples, second = np.load(file), min(1, shown - 1)
        labels = list(map(_label, run["labels"]))
        for draws, colour in ((reference, "0.65"), (samples, f"C{index}")):
            some = draws[:: 1 + len(draws) // MAX_POINTS]
            axes[0].scatter(some[:, 0], some[:, second], s=2, c=colour, alpha=0.4, linewidths=0)
        axes[0].set_title(_plain(label), loc="left", fontsize=9)
        axes[0].set(xlabel=labels[0], ylabel=labels[second])
        for column, axis in enumerate(axes[1:]):
            bins = np.histogram_bin_edges(np.r_[reference[:, column], samples[:, column]], 60)
            axis.hist(reference[:, column], bins, density=True, color="0.8")
            axis.hist(samples[:, column], bins, density=True, histtype="step", color=f"C{index}")
            axis.set(xlabel=labels[column], yticks=[])
    figure.suptitle(_plain(f"Observation {stored[0]['observation']}; reference in grey"))
    return figure


def bic(done: list[Record]) -> Figure | None:
    """The BIC of GLLiM on prior simulations against its number of components."""
    curve = next((record["bic"] for record in done if "bic" in record), None)
    if curve is None:
        return None
    figure = Figure(figsize=(4.5, 3.2), layout="constrained")
    axis = figure.subplots()
    axis.plot(*zip(*curve, strict=True), "o-")
    axis.set(xlabel="components", ylabel="BIC")
    return figure
