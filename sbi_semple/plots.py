"""Pictures of a run. Each function returns a Matplotlib figure."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from matplotlib import colormaps, pyplot
from matplotlib.figure import Figure

from sbi_semple.inputs import check_count, draw_seed, summarise
from sbi_semple.posterior import SeMPLEPosterior
from sbi_semple.simulation import NUM_TRIAL_SETS, Probe
from sbi_semple.study import KEPT_DRAWS

__all__ = ["plot_predictive", "plot_rounds", "plot_selection"]

_PANELS_PER_ROW = 5
_MAX_HISTOGRAMS = 10


def _panels(count: int) -> tuple[Figure, list[Any]]:
    columns = min(count, _PANELS_PER_ROW)
    rows = -(-count // columns)
    size = (max(5.0, 3.0 * columns), 3.0 * rows)
    figure, axes = pyplot.subplots(rows, columns, figsize=size, squeeze=False, layout="constrained")
    for unused in axes.flat[count:]:
        unused.remove()
    return figure, list(axes.flat[:count])


def _colour(index: int, count: int) -> tuple[float, float, float, float]:
    return colormaps["viridis"](0.85 * (1 - (index + 1) / count))


def plot_rounds(posterior: SeMPLEPosterior, parameter_names: Sequence[str] | None = None) -> Figure:
    """Each parameter's marginal posterior in every round from which draws were made."""
    names, history = posterior.engine.names(parameter_names), posterior.engine.state.history
    if history[-1].draws is None:
        posterior.sample((KEPT_DRAWS,))
    drawn = {i: record.draws.cpu() for i, record in enumerate(history) if record.draws is not None}
    figure, axes = _panels(len(names))
    for column, (axis, name) in enumerate(zip(axes, names, strict=True)):
        for index, draws in drawn.items():
            style: dict[str, Any] = {"color": _colour(index, len(history)), "histtype": "step"}
            axis.hist(
                draws[:, column].numpy(), 40, density=True, label=f"round {index + 1}", **style
            )
        axis.set_xlabel(name, parse_math=False)
        axis.set_yticks([])
    axes[0].legend(frameon=False)
    return figure


def plot_selection(posterior: SeMPLEPosterior) -> Figure:
    """The held-out log likelihood against the number of experts, one panel a round."""
    history = posterior.engine.state.history
    if not history[-1].selection.curve:
        raise ValueError("The published method selects nothing. GLLiM.select gives a BIC curve.")
    figure, axes = _panels(len(history))
    for number, (axis, record) in enumerate(zip(axes, history, strict=True), 1):
        sizes, scores = zip(*record.selection.curve, strict=True)
        axis.plot(sizes, scores, "o-")
        axis.set_xscale("log", base=2)
        axis.set_xticks(sizes, [f"{size:.0f}" for size in sizes])
        axis.set(title=f"round {number}", xlabel="experts")
    axes[0].set_ylabel("held-out log likelihood")
    return figure


def plot_predictive(
    posterior: SeMPLEPosterior,
    simulator: Callable[[Any], Any],
    num_simulations: int = 200,
    *,
    batched: bool | None = None,
) -> Figure:
    """New simulations at posterior draws, with the observation in red.

    Args:
        posterior: A posterior with a default observation.
        simulator: As for `infer`.
        num_simulations: How many to run, trial calls included.
        batched: As for `infer`.
    """
    count = check_count(num_simulations, "num_simulations", 10)
    theta = posterior.sample((count,)).cpu()
    probe = Probe(simulator, theta[:NUM_TRIAL_SETS], count // 2)
    raw = probe.convention(batched).run(simulator, theta[probe.spent :], draw_seed())
    values = posterior.engine.state.layout.read(
        raw, "The simulator's output", posterior.engine.prior.device
    )
    x = summarise(values, posterior.engine.summary_fn).cpu()
    x, observed = x[x.isfinite().all(1)], posterior.engine.target(None).x.cpu()
    if not len(x):
        raise ValueError("Every simulation at the posterior's draws failed. Check the simulator.")
    if x.shape[1] > _MAX_HISTOGRAMS:
        figure, (axis,) = _panels(1)
        low, middle, high = x.quantile(torch.tensor([0.025, 0.5, 0.975]).to(x), dim=0)
        axis.fill_between(range(len(low)), low, high, alpha=0.3, label="95% of simulations")
        axis.plot(middle, label="their median")
        axis.plot(observed.T, ".", color="tab:red")[0].set_label("observation")
        axis.set_xlabel("column of x")
        axis.legend(frameon=False)
        return figure
    figure, axes = _panels(x.shape[1])
    for column, axis in enumerate(axes):
        axis.hist(x[:, column].numpy(), 25, alpha=0.6)
        axis.vlines(observed[:, column], 0, 1, "tab:red", transform=axis.get_xaxis_transform())
        axis.set(xlabel=f"column {column} of x", yticks=[])
    return figure
