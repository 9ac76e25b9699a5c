"""A fit in words, for `summary()`."""

from collections.abc import Sequence

from sbi_semple.likelihood import ExpertFactor, Family
from sbi_semple.methods.drafts import Draft
from sbi_semple.methods.parts import Part
from sbi_semple.methods.readings import Reading


def _describe_experts(factor: ExpertFactor, covariance: str | None) -> str:
    experts, members = factor.members[0], factor.members
    noise = covariance or "full"
    if experts.tails is not None and float(experts.tails.median()) > 0.05:
        noise += " Student-t"
    varying = experts.varying_parts
    noise += " noise" + (f" with θ-dependent {' and '.join(varying)}" if varying else "")
    kind = "expert" if experts.expansion is None else "smooth expert"
    count = f"{len(experts)} {kind}{'s' * (len(experts) > 1)}"
    count = f"{len(members)} × {count}" if len(members) > 1 else count
    return f"{count}, {noise}, on {factor.representation.description}"


def _joined(reading: Reading, families: Sequence[Family], experts: str) -> str:
    columns = dict[str, list[int]]()
    for family in families:
        if len(family.columns) == 1:
            columns.setdefault(family.name, []).extend(family.columns)
    parts = [
        f"independent {family.name} for {len(family.columns)} columns"
        for family in families
        if len(family.columns) > 1
    ]
    parts += [f"{name} for column(s) {own}" for name, own in columns.items()]
    return " of ".join(
        filter(None, [" and ".join(filter(None, [*parts, experts])), reading.description])
    )


def sketch(draft: Draft) -> str:
    """A draft's kind of model."""
    experts = "" if draft.probe is None else f"experts on {draft.probe.representation.description}"
    return _joined(draft.offer.reading, [f for fit in draft.laws for f in fit.families], experts)


def describe(parts: Sequence[Part], covariance: str | None, beaten: Sequence[str]) -> str:
    """The model of each part of `x`, and what came second."""
    texts = [
        _joined(
            part.reading,
            [family for law in part.laws for family in law.families],
            _describe_experts(part.experts, covariance) if part.experts else "",
        )
        for part in parts
    ]
    return "; ".join(texts) + f" (second: {'; '.join(beaten)})" * bool(beaten)
