"""Whether a posterior can be trusted, judged on the simulations already made."""

from sbi_semple.checks.examine import examine
from sbi_semple.checks.population import examine_population
from sbi_semple.checks.report import Report

__all__ = ["Report", "examine", "examine_population"]
