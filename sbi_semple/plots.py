"""Pictures of a run. Each function returns a Matplotlib figure."""

from collections.abc import Callable, Sequence
from typing import Any

from matplotlib import colormaps, pyplot
from matplotlib.figure import Figure

from sbi_semple.inputs import check_count
from sbi_semple.kernels import chance
from sbi_semple.population import PopulationPosterior
from sbi_semple.posterior import SeMPLEPosterior
from sbi_semple.report import bin_edges, draw_predictions, legend, panels
from sbi_semple.study import KEPT_DRAWS, simulated

__all__ = ["plot_population", "plot_predictive", "plot_rounds", "plot_selection"]


def _panels(count: int) -> tuple[Figure, list[Any]]:
    return (figure := pyplot.figure(layout="constrained")), panels(figure, count)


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
            edges = bin_edges(
                values := draws[:, column].numpy(), posterior.engine.prior.discrete[column]
            )
            axis.hist(values, edges, density=True, label=f"round {index + 1}", **style)
        axis.set_xlabel(name, parse_math=False)
        axis.set_yticks([])
    legend(figure)
    return figure


def plot_selection(posterior: SeMPLEPosterior) -> Figure:
    """The held-out log likelihood against the number of experts, one panel a round.

    The dashed line is the score of the chosen model, which may be a smooth expert.
    """
    history = posterior.engine.state.history
    if history[-1].selection.score is None:
        raise ValueError(
            "The published method selects nothing, and neither does a stated noise. GLLiM.select "
            "gives a BIC curve."
        )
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
    predictions = simulated(posterior.engine, simulator, count, batched)
    draw_predictions(figure := pyplot.figure(layout="constrained"), predictions)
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
    legend(figure)
    return figure
