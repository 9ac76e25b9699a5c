"""The record of each round, and its table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from sbi_semple.inputs import printable
from sbi_semple.methods import Selection
from sbi_semple.sampling import Diagnostics

KEPT_DRAWS = 1_000
LISTED_VALUES = 5


@dataclass(frozen=True)
class Round:
    """One fit, and the largest set of draws made from it so far.

    Attributes:
        change: In a study, how far its posterior moved from the one before; over 1 is unsettled.
    """

    num_simulations: int
    selection: Selection
    fit_seconds: float
    sample_seconds: float | None = None
    diagnostics: Diagnostics | None = None
    draws: Tensor | None = None
    change: float | None = None

    def with_draws(self, draws: Tensor, diagnostics: Diagnostics, seconds: float) -> "Round":
        """This record with these draws' figures, unless it has those of a larger set."""
        if self.diagnostics is not None and diagnostics.num_samples < self.diagnostics.num_samples:
            return self
        kept = draws[:: -(-len(draws) // KEPT_DRAWS)].clone()
        return replace(self, diagnostics=diagnostics, sample_seconds=seconds, draws=kept)


def format_history(history: list[Round]) -> str:
    """An aligned text table with one line a round."""

    def show(value: float | None, form: str) -> str:
        return "-" if value is None else format(value, form)

    header = ["round", "simulations", "used", "held-out score", "acceptance", "ESS", "fit s"]
    rows = [[*header, "sample s", "model"]]
    for number, record in enumerate(history, 1):
        chain, selection = record.diagnostics, record.selection
        rows.append(
            [
                str(number),
                f"{record.num_simulations:,}",
                f"{selection.num_simulations:,}",
                show(selection.score, ".2f"),
                show(chain.acceptance_rate if chain else None, ".2f"),
                show(chain.ess if chain else None, ",.0f"),
                show(record.fit_seconds, ".2f"),
                show(record.sample_seconds, ".2f"),
                selection.description,
            ]
        )
    return aligned(rows, len(header) + 1)


def likeliest(draws: Tensor, words: Mapping[float, str] | None = None) -> str:
    """The most probable values of a discrete parameter, with their probabilities."""
    values, counts = draws.unique(return_counts=True)
    top = counts.argsort(descending=True, stable=True)[:LISTED_VALUES].tolist()
    names = {value: f"{value:.0f}" for value in values[top].tolist()} | dict(words or {})
    return ", ".join(f"{names[float(values[k])]} ({counts[k] / len(draws):.0%})" for k in top)


def format_parameters(names: Sequence[str], draws: Tensor, discrete: Sequence[bool] = ()) -> str:
    """A line for each parameter: its mean, SD, central 90% interval and any likeliest values."""
    names = [
        f"{name}: {likeliest(column)}" if whole else name
        for name, column, whole in zip(
            names, draws.T, discrete or [False] * len(names), strict=True
        )
    ]
    ends = draws.double().quantile(
        draws.new_tensor([0.05, 0.95]).double(), 0, interpolation="nearest"
    )
    figures = torch.stack([draws.mean(0), draws.std(0), *ends], 1).tolist()
    rows = [[*map("{:.4g}".format, own), name] for name, own in zip(names, figures, strict=True)]
    return aligned([["mean", "SD", "5%", "95%", "parameter"], *rows], 4)


def aligned(rows: list[list[str]], count: int) -> str:
    """Lines whose first `count` cells are set to the right, and whose last one runs on."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)][:count]
    return printable("\n".join("  ".join([*map(str.rjust, row, widths), row[-1]]) for row in rows))
