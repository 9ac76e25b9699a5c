"""Whether a posterior can be trusted, judged on the simulations already made."""

from sbi_semple.checks.examine import examine
from sbi_semple.checks.population import examine_population
from sbi_semple.checks.report import Report
from sbi_semple.checks.values import unseen_values, value_findings

__all__ = ["Report", "examine", "examine_population", "unseen_values", "value_findings"]
