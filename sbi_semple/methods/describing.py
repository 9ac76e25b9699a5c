"""A fit in words, for `summary()`."""

from collections.abc import Sequence

from sbi_semple.likelihood import Density, ExpertFactor, Law, MassFunction, Separate
from sbi_semple.methods.reading import Reading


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


def describe(
    reading: Reading,
    laws: Sequence[Law | Separate],
    experts: ExpertFactor | None,
    covariance: str | None,
) -> str:
    """The factors, and what they were fitted to."""
    masses = [law.levels[-1].column for law in laws if isinstance(law, MassFunction)]
    densities = [law.column for law in laws if isinstance(law, Density)]
    parts = [f"probabilities for column(s) {masses}"] * bool(masses)
    parts += [
        f"independent probabilities for {len(law.columns)} columns"
        for law in laws
        if isinstance(law, Separate)
    ]
    parts += [f"spline densities for column(s) {densities}"] * bool(densities)
    parts += [] if experts is None else [_describe_experts(experts, covariance)]
    return " of ".join(filter(None, [" and ".join(parts), reading.description]))
