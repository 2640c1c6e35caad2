"""One self-contained page that answers an engineer's questions about a line."""

from buffer_lab.report.page import check_comparison, write_report

__all__ = ["check_comparison", "write_report"]
