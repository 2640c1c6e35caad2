"""Pictures. Each function draws on the Matplotlib axes `ax`, or on new ones, and returns them."""

from buffer_lab.plots.diagram import line_diagram
from buffer_lab.plots.learning import leaderboard, learning_curves
from buffer_lab.plots.operation import age_costs, habit_map, money, policy_map
from buffer_lab.plots.runs import trajectory
from buffer_lab.plots.studies import gain_by_budget, gain_contours, gain_curves, improvements
from buffer_lab.plots.survival import probability_plot, survival_curves
from buffer_lab.plots.week import week_plan

__all__ = [
    "age_costs",
    "gain_by_budget",
    "gain_contours",
    "gain_curves",
    "habit_map",
    "improvements",
    "leaderboard",
    "learning_curves",
    "line_diagram",
    "money",
    "policy_map",
    "probability_plot",
    "survival_curves",
    "trajectory",
    "week_plan",
]
