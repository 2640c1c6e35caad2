"""One self-contained page that answers an engineer's questions about a line."""

from buffer_lab.report.page import write_report

__all__ = ["write_report"]
