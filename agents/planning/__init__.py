"""A good policy for a line of any size. The planner knows the line's numbers: it is no learner."""

from agents.planning.planner import PlanningInterrupted, PlanProgress, plan
from agents.planning.timing import expected_seconds

__all__ = ["PlanProgress", "PlanningInterrupted", "expected_seconds", "plan"]
