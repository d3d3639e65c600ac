"""One HTML page about a fit, which works offline."""

from tunefield.report.page import write_report

__all__ = ["write_report"]
