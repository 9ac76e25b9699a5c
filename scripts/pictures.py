"""Draw the pictures of docs/diagnostics.md, each from a study that has that finding.

`python scripts/pictures.py` takes a minute or two. It raises if a study lacks its finding.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from scipy import stats
from torch import Tensor
from torch.distributions import Normal

from sbi_semple import SeMPLE, compare, infer
from sbi_semple.report import draw_predictions, legend
from sbi_semple.report.panels import BLUE, GREY
from sbi_semple.study import remembered

FOLDER = Path(__file__).parents[1] / "docs" / "findings"
QUIET: dict[str, Any] = {"seed": 0, "show_progress_bars": False}
TIMES = torch.linspace(0, 1, 60)
STANDARD = stats.norm()
CASES: list[Callable[[Figure], None]] = []


def case(draw: Callable[[Figure], None]) -> Callable[[Figure], None]:
    CASES.append(draw)
    return draw


def finding(result: Any, words: str) -> Any:
    """The result, if its check says these words."""
    if not any(words in each for each in result.check().findings):
        raise AssertionError(f"No finding says {words!r}:\n{result.check()}")
    return result


def noisy(theta: Tensor) -> Tensor:
    return theta + 0.5 * torch.randn_like(theta)


def line(theta: Tensor) -> Tensor:
    return theta[:, :1] + theta[:, 1:] * TIMES + 0.3 * torch.randn(len(theta), len(TIMES))


def beside_exact(figure: Figure, posteriors: Sequence[Any], exact: Any, name: str = "θ") -> Any:
    """The first parameter's marginals, and a SciPy distribution."""
    low, high = exact.interval(0.9999)
    axis, grid = figure.subplots(), np.linspace(low, high, 200)
    for each in posteriors:
        draws, alpha = each.sample((20_000,))[:, 0].numpy(), 0.8 / len(posteriors) ** 0.7
        edges = np.linspace(draws.min(), np.quantile(draws, 0.998), 60).tolist()
        axis.hist(draws, edges, density=True, color=BLUE, alpha=alpha, label="posterior")
    axis.plot(grid, exact.pdf(grid), color="black", label="exact posterior")
    axis.set(xlabel=name, yticks=[])
    return axis


@case
def outliers(figure: Figure) -> None:
    x_o = line(torch.tensor([[0.0, 2.0]]))
    x_o[0, [12, 41]] += torch.tensor([4.0, -3.5])
    posterior = infer(line, [STANDARD] * 2, x_o, 3_000, **QUIET)
    draw_predictions(figure, remembered(finding(posterior, "row(s)").engine))


@case
def misfit(figure: Figure) -> None:
    x_o = line(torch.tensor([[0.0, 1.0]])) + 0.7 * (4 * math.pi * TIMES).sin()
    posterior = infer(line, [STANDARD] * 2, x_o, 3_000, **QUIET)
    draw_predictions(figure, remembered(finding(posterior, "another model").engine))


@case
def far(figure: Figure) -> None:
    posterior = infer(noisy, stats.uniform(0, 3), [30.0], 1_000, num_rounds=1, **QUIET)
    draw_predictions(figure, remembered(finding(posterior, "far from all").engine))


@case
def beyond(figure: Figure) -> None:
    first = infer(lambda theta: noisy(2 * theta.tanh()), STANDARD, [1.0], 300, **QUIET)
    posterior = finding(first.with_prior(stats.norm(7, 0.5)), "beyond the simulat")
    # That far out the likelihood is flat, so the exact posterior is the prior.
    axis = beside_exact(figure, [posterior], stats.norm(7, 0.5))
    axis.hist(first.get_simulations()[0][:, 0], 30, density=True, color=GREY, label="simulations")
    legend(figure)


@case
def few(figure: Figure) -> None:
    x_o = noisy(torch.zeros(500, 1))
    runs = [
        infer(noisy, STANDARD, x_o, 300, seed=seed, show_progress_bars=False) for seed in range(4)
    ]
    finding(runs[0], "too few simulations")
    beside_exact(figure, runs, stats.norm(float(4 * x_o.sum() / 2_001), 2_001**-0.5))
    legend(figure)


@case
def unsettled(figure: Figure) -> None:
    def simulator(theta: Tensor) -> Tensor:
        return noisy(theta[:, :1] * (4 * theta[:, 1:] * TIMES[::10]).exp())

    x_o, prior = simulator(torch.ones(1, 2)), [stats.norm(0, 100)] * 2
    posterior = finding(infer(simulator, prior, x_o, 200, **QUIET), "settled")
    theta, axis = posterior.get_simulations()[0], figure.subplots()
    axis.plot((theta - 1).norm(dim=1), ".", color=GREY)
    axis.set(yscale="log", xlabel="simulations, in order", ylabel="distance from the truth")


@case
def overconfident(figure: Figure) -> None:
    def shared(theta: Tensor) -> Tensor:
        return noisy(theta) + 0.1 * torch.randn(len(theta), 9)

    options = {"num_components": 1, "covariance": "diagonal", "reduce_x": False, **QUIET}
    posterior = finding(infer(shared, STANDARD, torch.zeros(9), 3_000, **options), "overconfident")
    beside_exact(figure, [posterior], stats.norm(0, (1 + 1 / (0.25 + 0.01 / 9)) ** -0.5))
    legend(figure)


@case
def information(figure: Figure) -> None:
    def spread(theta: Tensor) -> Tensor:
        return theta.sqrt() * torch.randn(len(theta), 40)

    prior, x_o = stats.invgamma(6, scale=5), spread(torch.tensor([[0.7]]))
    theta = torch.tensor(prior.rvs((3_000, 1), random_state=0))
    inference = SeMPLE(prior, num_components=1, covariance="diagonal", reduce_x=False, **QUIET)
    inference.append_simulations(theta, spread(theta)).train()
    posterior = finding(inference.build_posterior().set_default_x(x_o), "information")
    exact = stats.invgamma(26, scale=5 + float(x_o.square().sum()) / 2)
    beside_exact(figure, [posterior], exact, "variance").set_xlim(0, 3)
    legend(figure)


@case
def emulator(figure: Figure) -> None:
    def solver(theta: Tensor) -> Tensor:
        return (theta * TIMES).sin()

    x_o = solver(torch.tensor([[40.0]])) + 0.5 * torch.randn(60)
    posterior = infer(
        solver, stats.uniform(0, 300), x_o, 30, noise=lambda m: Normal(m, 0.5), **QUIET
    )
    theta, axis = torch.linspace(0.1, 299.9, 3_000)[:, None], figure.subplots()
    exact = Normal(solver(theta), 0.5).log_prob(x_o).sum(1)
    axis.plot(
        theta, finding(posterior, "too few").log_likelihood(theta), color=BLUE, label="emulator"
    )
    axis.plot(theta, exact, color="black", linewidth=1, label="exact")
    runs = posterior.get_simulations()[0][:, 0]
    axis.plot(
        runs,
        [0.03] * len(runs),
        "|",
        color=GREY,
        label="runs",
        transform=axis.get_xaxis_transform(),
    )
    axis.set(xlabel="frequency", ylabel="log likelihood")
    legend(figure)


@case
def width(figure: Figure) -> None:
    widths, axis, shares = np.geomspace(1, 300, 100), figure.subplots(), []
    for sd in (1, 10, 100):
        models = {
            "effect": (noisy, stats.norm(0, sd)),
            "none": (lambda t: noisy(torch.zeros(len(t), 1)), {}),
        }
        result = compare(models, [1.6], 6_000, batched=True, **QUIET)
        shares.append(result.probabilities["effect"])
    finding(result, "width of a prior")
    odds = stats.norm.pdf(1.6, 0, np.hypot(widths, 0.5)) / stats.norm.pdf(1.6, 0, 0.5)
    axis.plot((1, 10, 100), shares, "o", color=BLUE, label="compare")
    axis.plot(widths, odds / (1 + odds), color="black", label="exact")
    axis.set(xscale="log", xlabel="SD of the effect's prior", ylabel="probability of an effect")
    legend(figure)


def main() -> None:
    FOLDER.mkdir(exist_ok=True)
    for draw in CASES:
        torch.manual_seed(0)
        with warnings.catch_warnings(action="ignore"):
            draw(figure := Figure(layout="constrained"))
        figure.set_size_inches(6.5, 2.5)
        figure.savefig(FOLDER / f"{draw.__name__}.png", dpi=90)


if __name__ == "__main__":
    main()
