"""Where each stage's time goes, with only the columns that the line has a use for."""

from buffer_env import Line
from buffer_lab.text import percent
from exact_solver.evaluation import Figures


def time_shares(line: Line, figures: Figures) -> dict[str, dict[str, str]]:
    """Percentages by stage and heading."""
    fields = {"running": "running", "in PM": "in_pm", "failed": "failed"}
    if line.crews:
        fields["no crew"] = "waiting"
    if any(stage.can_pause for stage in line.stages):
        fields["paused"] = "paused"
    if line.buffers:
        fields |= {"starved": "starved", "blocked": "blocked"}
    return {
        stage: {heading: percent(100 * getattr(times, key), 1) for heading, key in fields.items()}
        for stage, times in figures.stages.items()
    }
