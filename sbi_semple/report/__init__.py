"""Pictures of a result, and the page that holds them. Importing this loads Matplotlib."""

from sbi_semple.report.bands import Variable
from sbi_semple.report.models import draw_comparison
from sbi_semple.report.page import Derived, write_page, write_validation
from sbi_semple.report.panels import bin_edges, legend, panels
from sbi_semple.report.predictions import draw_predictions
from sbi_semple.report.recovery import draw_recovery
from sbi_semple.report.variables import Group, variable_of

__all__ = [
    "Derived",
    "Group",
    "Variable",
    "bin_edges",
    "draw_comparison",
    "draw_predictions",
    "draw_recovery",
    "legend",
    "panels",
    "variable_of",
    "write_page",
    "write_validation",
]
