"""The optimal policy of a line or a proven bound on it, and the exact value of any other."""

import buffer_env  # noqa: F401 (First, so that the source's digest is taken first.)
from exact_solver.algorithms.protocols import NotConverged
from exact_solver.answers import Bound, Plan
from exact_solver.bounding import bound
from exact_solver.evaluation import evaluate
from exact_solver.exports import export
from exact_solver.solving import solve

__all__ = ["Bound", "NotConverged", "Plan", "bound", "evaluate", "export", "solve"]
