"""What a check found, in words and as a picture."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from sbi_semple.inputs import printable


class Finding(str):
    """One reason for doubt and its remedy, as text.

    Attributes:
        kind: `"simulations"`, `"bias"`, `"information"`, `"model"` or `"coverage"`; for a
            comparison also `"prior"`.
    """

    kind: str

    def __new__(cls, text: str, kind: str = "coverage") -> Self:
        finding = super().__new__(cls, printable(text))
        finding.kind = kind
        return finding


@dataclass(frozen=True)
class Verdict:
    """One test: its statistic as a multiple of its limit, and what to say if that exceeds one."""

    label: str
    level: float
    finding: Finding


@dataclass(frozen=True, repr=False)
class Report:
    """The result of `check()`. It prints as text.

    Attributes:
        findings: Each reason not to trust the posterior, with its remedy.
        mean_errors: By parameter, how far its posterior mean would move with another set of
            simulations, in posterior SDs. Empty where that could not be estimated.
        levels: By test, its statistic as a multiple of its limit.
    """

    findings: tuple[Finding, ...]
    mean_errors: dict[str, float]
    levels: dict[str, float]
    subject: str = "posterior"

    @classmethod
    def of(
        cls, concerns: Sequence[str], verdicts: Sequence[Verdict], mean_errors: dict[str, float]
    ) -> "Report":
        """From tests that only speak up, and tests with a level."""
        failed = [verdict.finding for verdict in verdicts if verdict.level > 1]
        known = [text if isinstance(text, Finding) else Finding(text) for text in concerns]
        return cls((*known, *failed), mean_errors, {v.label: v.level for v in verdicts})

    def after(self, findings: Sequence[Finding]) -> "Report":
        """This report with other findings first."""
        return replace(self, findings=(*findings, *self.findings))

    @property
    def ok(self) -> bool:
        """Whether nothing was found."""
        return not self.findings

    def __repr__(self) -> str:
        lines = [
            "No reason for doubt was found." if self.ok else f"This {self.subject} is in doubt."
        ]
        lines += [
            textwrap.fill(text, 96, initial_indent="- ", subsequent_indent="  ")
            for text in self.findings
        ]
        if not self.levels:
            lines.append(
                "Only coverage was tested: the rest needs the default method and its simulations."
            )
        if self.mean_errors:
            errors = ", ".join(f"{name} ±{error:.2f}" for name, error in self.mean_errors.items())
            lines.append(textwrap.fill(f"Errors of the means, in posterior SDs: {errors}.", 96))
        return printable("\n".join(lines))

    def plot(self) -> Any:
        """A Matplotlib figure of the means' errors, and of each test against its limit."""
        from matplotlib import pyplot

        height = 1.5 + 0.3 * max(4, len(self.mean_errors))
        figure, (left, right) = pyplot.subplots(1, 2, figsize=(9, height), layout="constrained")
        colours = ["tab:red" if level > 1 else "tab:blue" for level in self.levels.values()]
        for axis, values, colour in ((left, self.mean_errors, None), (right, self.levels, colours)):
            axis.barh(
                range(len(values)),
                [min(value, 5) for value in values.values()],
                color=colour or None,
            )
            axis.set_yticks(range(len(values)), list(values), parse_math=False)
            axis.invert_yaxis()
        left.set_xlabel("error of the mean, in posterior SDs")
        right.axvline(1, color="0.3", linestyle="--")
        right.set_xlabel("statistic ÷ limit")
        figure.suptitle(
            "No reason for doubt" if self.ok else f"{len(self.findings)} reason(s) for doubt"
        )
        return figure
