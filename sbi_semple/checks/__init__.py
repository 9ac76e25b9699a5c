"""Whether a posterior can be trusted, judged on the simulations already made."""

from sbi_semple.checks.examine import examine
from sbi_semple.checks.misfit import plain_features
from sbi_semple.checks.odds import classified
from sbi_semple.checks.population import examine_population
from sbi_semple.checks.precision import evidence_variance
from sbi_semple.checks.report import Finding, Report, Verdict
from sbi_semple.checks.values import unseen_values, value_findings

__all__ = [
    "evidence_variance",
    "Finding",
    "Verdict",
    "classified",
    "plain_features",
    "Report",
    "examine",
    "examine_population",
    "unseen_values",
    "value_findings",
]
