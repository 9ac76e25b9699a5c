"""Pictures of a result, and the page that holds them. Importing this loads Matplotlib."""

from sbi_semple.report.panels import panels
from sbi_semple.report.predictions import draw_predictions

__all__ = ["draw_predictions", "panels"]
