"""What a check found, in words and as a picture."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from sbi_semple.inputs import printable

# Who is at fault, by the kind of finding.
FAULTS = {
    "simulations": "Simulations",
    "coverage": "Simulations",
    "bias": "Fit",
    "information": "Fit",
    "model": "Model or data",
    "prior": "Prior",
}
OF_THE_FIT = {kind for kind, fault in FAULTS.items() if fault == "Fit"}
# Of the runs without a finding, seven in eight have all means within this many of their stated
# errors, or within the second number of SDs.
HIDDEN_ERRORS, MIN_HIDDEN = 3.0, 0.3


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
        num_fresh: How many new simulations at the posterior it was tested on.
    """

    findings: tuple[Finding, ...]
    mean_errors: dict[str, float]
    levels: dict[str, float]
    subject: str = "posterior"
    num_fresh: int = 0

    @classmethod
    def of(
        cls, concerns: Sequence[str], verdicts: Sequence[Verdict], mean_errors: dict[str, float]
    ) -> "Report":
        """From tests that only speak up, and tests with a level."""
        worst = {verdict.label: verdict for verdict in verdicts}
        worst |= {each.label: each for each in sorted(verdicts, key=lambda each: each.level)}
        failed = [verdict.finding for verdict in worst.values() if verdict.level > 1]
        known = [text if isinstance(text, Finding) else Finding(text) for text in concerns]
        return cls((*known, *failed), mean_errors, {k: v.level for k, v in worst.items()})

    def after(self, findings: Sequence[Finding]) -> "Report":
        """This report with other findings first."""
        return replace(self, findings=(*findings, *self.findings))

    def beside(self, verdicts: Sequence[Verdict]) -> "Report":
        """This report with other tests first."""
        other = Report.of([], verdicts, {})
        return replace(self.after(other.findings), levels=other.levels | self.levels)

    @property
    def ok(self) -> bool:
        """Whether nothing was found."""
        return not self.findings

    @property
    def scope(self) -> str:
        """What was tested, and how large an error could still hide."""
        if not self.levels:
            return (
                "Only coverage was tested: the rest needs the default method and its simulations."
            )
        text = f"Tested for: {', '.join(self.levels)}."
        if self.num_fresh:
            text += f" The tests had {self.num_fresh} new simulations at this posterior."
        elif self.mean_errors:
            text += " The tests had only the fit's own simulations, and so were weaker."
        if self.ok and self.mean_errors:
            hidden = max(MIN_HIDDEN, HIDDEN_ERRORS * max(self.mean_errors.values()))
            text += f" A mean could still be off by about {hidden:.1f} posterior SDs."
        return text

    def __repr__(self) -> str:
        lines = [
            "No reason for doubt was found." if self.ok else f"This {self.subject} is in doubt."
        ]
        lines += [
            textwrap.fill(
                f"[{FAULTS[text.kind]}] {text}", 96, initial_indent="- ", subsequent_indent="  "
            )
            for text in self.findings
        ]
        lines.append(textwrap.fill(self.scope, 96))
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
