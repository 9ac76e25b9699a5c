"""Pictures of a result, and the page that holds them. Importing this loads Matplotlib."""

from sbi_semple.report.models import draw_comparison
from sbi_semple.report.page import write_page
from sbi_semple.report.panels import bin_edges, panels
from sbi_semple.report.predictions import draw_predictions

__all__ = ["write_page", "draw_comparison", "bin_edges", "draw_predictions", "panels"]
