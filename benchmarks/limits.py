"""How near a solve comes to the machine's memory bandwidth and its rate of matrix products."""

from typing import Any
from unittest import mock

import numpy as np
from common_works import cold_solve, line_of
from measuring import alternating

from exact_solver import numerics
from exact_solver.factored import expectation, process
from exact_solver.factored.lanes import LANES


def shares_reached(name: str, seconds: float) -> str:
    """For a line that was solved in these seconds."""
    operations, traffic = _count(name)
    rate = _matrix_product_rate()
    bandwidth = _bandwidth()
    return (
        f"\nThe solve does {operations / seconds / 1e9:.1f} GFLOP/s, which is "
        f"{operations / seconds / rate:.0%} of the {rate / 1e9:.0f} of a dense matrix product. Its "
        f"passes over whole vectors move {traffic / seconds / 1e9:.1f} GB/s, which is "
        f"{traffic / seconds / bandwidth:.0%} of the {bandwidth / 1e9:.0f} of a sum of two vectors."
    )


def _count(name: str) -> tuple[float, float]:
    """The operations of the expectations, and the bytes of them and of the other large passes."""
    operations = []
    traffic = []

    def watched(module: Any, function: str, count: Any) -> Any:
        original = getattr(module, function)

        def counting(*arguments: Any) -> Any:
            count(*arguments)
            return original(*arguments)

        return mock.patch.object(module, function, counting)

    line = line_of(name)

    def count_tree(tables: Any, tree: Any, *_: Any) -> None:
        _, levels, _, layers, _, row, decision, _ = tree
        lengths = np.diff(tables[0])
        for first, last, vectors, *_ in layers:
            operations.append(2 * LANES * int(vectors) * int(lengths[row[first:last]].sum()))
        traffic.append(8 * line.states * levels / (line.buffer.capacity + 1) + 16 * len(decision))

    with (
        watched(expectation, "_apply", count_tree),
        watched(process, "_maximise", lambda greedy, *_: traffic.append(24 * greedy.best.size)),
        watched(numerics, "_elementwise", lambda _, vector, *__: traffic.append(24 * len(vector))),
    ):
        cold_solve(line)
    return sum(operations), sum(traffic)


def _matrix_product_rate() -> float:
    matrix = np.ones((3000, 3000))
    return 2 * len(matrix) ** 3 / alternating(3, lambda: matrix @ matrix)[0]


def _bandwidth() -> float:
    vectors = np.ones((3, 2**25))
    return vectors.nbytes / alternating(5, lambda: numerics.plus(*vectors))[0]
