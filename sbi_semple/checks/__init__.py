"""Whether a posterior can be trusted."""

from sbi_semple.checks.examine import (
    Evidence,
    examine,
    place_of,
    suspects_by_first,
    suspects_by_latest,
    suspects_near,
)
from sbi_semple.checks.misfit import plain_features
from sbi_semple.checks.odds import classified
from sbi_semple.checks.outliers import (
    Suspects,
    outliers_verdict,
    place_in,
    screen,
    without_suspects,
)
from sbi_semple.checks.population import examine_population
from sbi_semple.checks.precision import evidence_variance
from sbi_semple.checks.ranks import learning, rank_band, rank_verdicts, ranks_of, unidentified
from sbi_semple.checks.reach import reach_verdicts
from sbi_semple.checks.report import FAULTS, OF_THE_FIT, Finding, Report, Verdict
from sbi_semple.checks.stated import examine_emulator, is_stuck, possible_changes, suspects_of
from sbi_semple.checks.values import unseen_values, value_findings

__all__ = [
    "learning",
    "rank_band",
    "rank_verdicts",
    "ranks_of",
    "unidentified",
    "reach_verdicts",
    "examine_emulator",
    "is_stuck",
    "place_of",
    "possible_changes",
    "suspects_of",
    "FAULTS",
    "OF_THE_FIT",
    "Evidence",
    "Suspects",
    "outliers_verdict",
    "place_in",
    "screen",
    "suspects_by_first",
    "suspects_by_latest",
    "suspects_near",
    "without_suspects",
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
