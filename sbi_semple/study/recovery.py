"""What inference made of data sets whose parameters are known."""

import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from sbi_semple.checks import Finding, Report, rank_verdicts, unidentified
from sbi_semple.inputs import printable
from sbi_semple.study.history import aligned

# What is kept of each posterior, with an entry for each parameter.
FIGURES = ("means", "sds", "ranks", "lows", "medians", "highs", "contractions", "explained")
# A check is meant to doubt no more than one right run in ten. Thrice that is no chance.
MAX_DOUBTED = 0.3
# Fewer data sets than this can be held against nothing.
MIN_DATASETS = 2


@dataclass(frozen=True, repr=False)
class RecoveryReport(Report):
    """A report whose scope is stated."""

    text: str = ""

    @property
    def scope(self) -> str:
        return self.text


@dataclass(frozen=True)
class Recovery:
    """What stands behind `Validation`.

    Attributes:
        free: The columns of the parameters that vary.
        runs: For each data set, `FIGURES`, the rank of the truth's log density as `height`, and
            whether the check `doubted` it; or else an `error`.
        record: Lines that say what was read.
    """

    names: list[str]
    free: list[int]
    truths: Tensor
    runs: list[dict[str, Any]]
    num_simulations: int
    record: Sequence[str] = ()

    def figure(self, name: str) -> Tensor:
        """One of `FIGURES` `(n, L)`, with NaN for a run that failed."""
        none = torch.full_like(self.truths[0], math.nan)
        return torch.stack([run.get(name, none).to(none) for run in self.runs])

    @cached_property
    def done(self) -> list[int]:
        """The runs that gave a posterior."""
        return [index for index, run in enumerate(self.runs) if "error" not in run]

    def tested(self, name: str) -> Tensor:
        """A figure or the `truths`, of those runs and of the parameters that vary."""
        values = self.truths if name == "truths" else self.figure(name)
        return values[self.done][:, self.free].double()

    @property
    def free_names(self) -> list[str]:
        return [self.names[column] for column in self.free]

    @cached_property
    def unidentified(self) -> dict[str, str]:
        return unidentified(self.tested("contractions"), self.tested("explained"), self.free_names)

    @property
    def identification(self) -> str:
        """Which parameters the design cannot identify, as sentences."""
        reasons = dict[str, list[str]]()
        for name, reason in self.unidentified.items():
            reasons.setdefault(reason, []).append(name)
        lines = [f"{' or '.join(names)} ({reason})." for reason, names in reasons.items()]
        lines = [f"This design cannot identify {line}" for line in lines]
        return " ".join(lines) or "This design identifies every parameter."

    @cached_property
    def report(self) -> Report:
        runs, concerns = [self.runs[index] for index in self.done], []
        for error in [run["error"] for run in self.runs if "error" in run][:1]:
            count = f"{len(self.runs) - len(runs)} of {len(self.runs)}"
            text = f"Inference failed on {count} data sets, which are NaN. The first gave: {error}"
            concerns.append(Finding(text, "simulations"))
        heights = torch.tensor([run["height"] for run in runs])
        found = Report.of(
            concerns, rank_verdicts(self.tested("ranks"), heights, self.free_names), {}
        )
        doubted = sum(run["doubted"] for run in runs)
        advice = ", so more simulations are advised" * (doubted > MAX_DOUBTED * len(runs))
        text = (
            f"Tested on {len(runs):,} data sets from the prior, at {self.num_simulations:,} "
            f"simulations each, for: {', '.join(found.levels)}. Their own checks doubted "
            f"{doubted:,} of them{advice}. "
            f"So many data sets know an SD to some {math.sqrt(2 / len(runs)):.0%}, and say nothing "
            f"on whether the model suits real data. {self.identification}"
        )
        return RecoveryReport(found.findings, {}, found.levels, "study", text=text)

    def table(self) -> list[list[str]]:
        """A header, and a row for each parameter that varies."""
        ranks, truths, medians = map(self.tested, ("ranks", "truths", "medians"))
        columns = {
            "90% coverage": ("{:.0%}", ((ranks - 0.5).abs() < 0.45).double().mean(0)),
            "mean rank": ("{:.2f}", ranks.mean(0)),
            "contraction": ("{:.2f}", self.tested("contractions").mean(0).clamp_min(0)),
            "median error": ("{:.3g}", (medians - truths).abs().median(0).values),
            "median SD": ("{:.3g}", self.tested("sds").median(0).values),
        }
        cells = [map(form.format, values.tolist()) for form, values in columns.values()]
        return [[*columns, "parameter"], *map(list, zip(*cells, self.free_names, strict=True))]

    def summary(self) -> str:
        table = self.table()
        words = printable(textwrap.fill(self.identification, 96))
        return f"{aligned(table, len(table[0]) - 1)}\n\n{words}"
