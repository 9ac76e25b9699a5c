"""Pictures of a run. Each function returns a Matplotlib figure."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from matplotlib import colormaps, pyplot
from matplotlib.figure import Figure
from torch import Tensor

from sbi_semple.inputs import Coding, Design, Labelled, check_count, draw_seed, summarise
from sbi_semple.kernels import chance
from sbi_semple.methods import grid_of
from sbi_semple.population import PopulationPosterior
from sbi_semple.posterior import SeMPLEPosterior
from sbi_semple.simulation import NUM_TRIAL_SETS, Callee, Conditioned, Probe
from sbi_semple.study import KEPT_DRAWS

__all__ = ["plot_population", "plot_predictive", "plot_rounds", "plot_selection"]

_PANELS_PER_ROW = 5
_MAX_HISTOGRAMS = 10
_MAX_LINES = 20
_SHOWN_IMAGES = 3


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
    """The held-out log likelihood against the number of experts, one panel a round.

    The dashed line is the score of the chosen model, which may be a smooth expert.
    """
    history = posterior.engine.state.history
    if history[-1].selection.score is None:
        raise ValueError("The published method selects nothing. GLLiM.select gives a BIC curve.")
    figure, axes = _panels(len(history))
    for number, (axis, record) in enumerate(zip(axes, history, strict=True), 1):
        # A fit without experts has one score.
        sizes, scores = zip(
            *record.selection.curve or [[1, record.selection.score or 0]], strict=True
        )
        axis.plot(sizes, scores, "o-")
        axis.axhline(record.selection.score or 0, color="0.5", linestyle="--")
        axis.set_xscale("log", base=2)
        axis.set_xticks(sizes, [f"{size:.0f}" for size in sizes])
        axis.set(title=f"round {number}", xlabel="experts")
    axes[0].set_ylabel("held-out log likelihood")
    return figure


def _side_by_side(observed: Tensor, simulated: Tensor) -> Figure:
    """Images `(height, width, channels)` on one scale, a row of panels for each channel."""
    titles = ["observation", "mean of the simulations", *["a simulation"] * _SHOWN_IMAGES]
    images = [observed, simulated.mean(0), *simulated[:_SHOWN_IMAGES]]
    size = (2.4 * len(images), 2.4 * (count := observed.shape[2]))
    figure, rows = pyplot.subplots(
        count, len(images), figsize=size, squeeze=False, layout="constrained"
    )
    for channel, axes in enumerate(rows):
        own = torch.stack(images)[..., channel].numpy()
        for axis, title, image in zip(axes, titles, own, strict=False):
            shown = axis.imshow(image, vmin=np.nanmin(own), vmax=np.nanmax(own))
            axis.set(title=title if not channel else "", xticks=[], yticks=[])
        figure.colorbar(shown, ax=list(axes), shrink=0.8)
    return figure


def plot_predictive(
    posterior: SeMPLEPosterior,
    simulator: Callable[..., Any],
    num_simulations: int = 200,
    *,
    batched: bool | None = None,
) -> Figure:
    """New simulations at posterior draws, with the observation in red or, if an image, beside them.

    Args:
        posterior: A posterior with a default observation.
        simulator: As for `infer`.
        num_simulations: How many to run, trial calls included.
        batched: As for `infer`.
    """
    count = check_count(num_simulations, "num_simulations", 10)
    engine, theta = posterior.engine, posterior.sample((count,)).cpu()
    layout, observation = engine.state.layout, engine.read(None)
    trials = theta[:NUM_TRIAL_SETS]
    callee: Callee = simulator
    if observation.conditions is not None and layout.conditions is not None:
        known = observation.conditions.cpu().reshape(-1, *layout.conditions.shape)
        coding = layout.conditions.coding or Coding({"": "float64"}, {})
        design = Design(Labelled(known, layout.conditions.columns), coding)
        callee, theta = Conditioned(simulator, design, theta.dtype), theta.double()
        trials = torch.cat([trials, design.draw(1).expand(len(trials), -1)], 1)
        theta = torch.cat([theta, design.draw(count)], 1)
    probe = Probe(callee, trials, count // 2)
    raw = probe.convention(batched).run(callee, theta[probe.spent :], draw_seed())
    values = layout.read(raw, "The simulator's output", engine.prior.device)
    summary_fn = None if layout.keeps_raw else engine.summary_fn
    x, observed = (summarise(part, summary_fn).cpu() for part in (values, observation.values))
    x = x[x.isfinite().all(1)]
    if not len(x):
        raise ValueError("Every simulation at the posterior's draws failed. Check the simulator.")
    is_field = getattr(engine.state.method, "structure", None) == "field"
    if summary_fn is None and (grid := grid_of(layout.shape, is_field)) is not None:
        return _side_by_side(observed[0][grid], x[:, grid])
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
    named = summary_fn is None and len(layout.columns or ()) == len(axes)
    for column, axis in enumerate(axes):
        seen = observed[:, column][observed[:, column].isfinite()].numpy()
        edges = np.histogram_bin_edges(np.append(x[:, column].numpy(), seen), 25)
        axis.hist(x[:, column].numpy(), edges, density=True, alpha=0.6)
        if len(seen) > _MAX_LINES:
            axis.hist(seen, edges, density=True, histtype="step", color="tab:red")
        else:
            axis.vlines(seen, 0, 1, "tab:red", transform=axis.get_xaxis_transform())
        name = (layout.columns or ())[column] if named else f"column {column} of x"
        axis.set_xlabel(name, parse_math=False)
        axis.set_yticks([])
    return figure


def plot_population(
    posterior: PopulationPosterior, effect_names: Sequence[str] | None = None
) -> Figure:
    """The individuals' effects with 90% intervals, against the population's 90% range."""
    draws = {name: part.cpu() for name, part in posterior.sample((KEPT_DRAWS,)).items()}
    size, levels = draws["mean"].shape[1], draws["mean"].new_tensor([0.05, 0.5, 0.95])
    known = posterior.engine.prior.effect_names or [f"effect {index}" for index in range(size)]
    names = known if effect_names is None else effect_names
    if len(names) != size:
        raise ValueError(f"Pass {size} effect name(s), not {len(names)}.")
    population = (draws["mean"] + draws["sd"] * chance.randn_like(draws["sd"])).quantile(
        levels, dim=0
    )
    figure, axes = _panels(size)
    for index, (axis, name) in enumerate(zip(axes, names, strict=True)):
        each = draws["individual"][..., index].quantile(levels, dim=0)
        low, middle, high = each[:, each[1].argsort()].numpy()
        axis.axhspan(*population[::2, index].tolist(), alpha=0.2, label="population")
        axis.axhline(float(draws["mean"][:, index].mean()), linewidth=1)
        errors = [middle - low, high - middle]
        axis.errorbar(
            range(len(middle)),
            middle,
            errors,
            fmt=".",
            color="0.2",
            linewidth=0.7,
            label="individuals",
        )
        axis.set_ylabel(name, parse_math=False)
        axis.set_xlabel("individuals, in order")
    axes[0].legend(frameon=False)
    return figure
