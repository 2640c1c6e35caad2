"""The optimal policy of a line, and the exact value of any other."""

from exact_solver.evaluation import evaluate
from exact_solver.exports import export
from exact_solver.protocols import NotConverged
from exact_solver.solution import solve

__all__ = ["NotConverged", "evaluate", "export", "solve"]
