"""Results as tables of text, each written once for the terminal and the report."""

from collections.abc import Sequence
from typing import NamedTuple

from buffer_env import Line
from buffer_lab.text import percent
from exact_solver.figures import Figures


class Table(NamedTuple):
    """Its first `left` columns are text, and the rest numbers."""

    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    left: int = 1
    title: str = ""

    @classmethod
    def of(cls, rows: Sequence[dict[str, object]], title: str = "") -> "Table":
        """From each row's cells by their headings. A cell that a row lacks is empty."""
        header = list(dict.fromkeys(key for cells in rows for key in cells))
        return cls(header, [[cells.get(key, "") for key in header] for cells in rows], 1, title)


Text = list[str | Table]  # Paragraphs and tables.


def time_shares(line: Line, figures: Figures) -> Table:
    """Where each stage's time goes, with only the columns that the line has a use for."""
    fields = {"running": "running", "in PM": "in_pm", "failed": "failed"}
    if line.crews:
        fields["no crew"] = "waiting"
    if any(stage.can_pause for stage in line.stages):
        fields["paused"] = "paused"
    if line.buffers:
        fields |= {"starved": "starved", "blocked": "blocked"}
    rows = [
        [stage, *(percent(100 * getattr(times, key), 1) for key in fields.values())]
        for stage, times in figures.stages.items()
    ]
    return Table(["", *fields], rows, title="Shares of time")
