"""Solving a chain's linear systems, with no more of a preconditioner than they need.

Most chains forget their start within some dozens of periods. Then a strong preconditioner takes
longer to build than the steps that it saves. So a chain may offer a light one first, and only when
that reaches its iteration limit does the run go over to the strong one, for good.
"""

from collections.abc import Callable

from buffer_env.arrays import Floats
from exact_solver.algorithms.krylov import MAX_DEPTH, gmres
from exact_solver.algorithms.protocols import Hints, Operator, Preconditioner


def solve_linear(
    apply: Operator,
    prepare: Callable[[Hints], Preconditioner],
    hints: Hints,
    rhs: Floats,
    reduction: float,
    *,
    is_row: bool = False,
    depth: int = MAX_DEPTH,
) -> Floats:
    """As `gmres`, with the preconditioner that `prepare` gives for the `hints`."""
    column, row, limit = prepare(hints)
    steps = min(depth, limit or depth)
    solution, reached = gmres(apply, row if is_row else column, rhs, reduction, steps)
    if limit and reached > reduction:
        hints.converges_slowly = True
        left = rhs - apply(solution)
        column, row, _ = prepare(hints)
        solution += gmres(apply, row if is_row else column, left, reduction / reached, depth)[0]
    return solution
