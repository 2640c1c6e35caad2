"""The optimal policy of a line, and the exact value of any other."""

from exact_solver import adapter  # noqa: F401 (First, so that the source's digest is taken first.)
from exact_solver.algorithms.protocols import NotConverged
from exact_solver.evaluation import evaluate
from exact_solver.exports import export
from exact_solver.solution import solve

__all__ = ["NotConverged", "evaluate", "export", "solve"]
