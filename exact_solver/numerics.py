"""Work on long vectors, cut into pieces for threads."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from buffer_env.arrays import Bools, Floats
from buffer_env.compiling import threads

Item = TypeVar("Item")
Result = TypeVar("Result")

PIECE = 2**18  # The entries in a sum of vectors that are worth a thread.


def only(member: int, size: int) -> Bools:
    """The set (size,) that has one member."""
    return np.asarray(np.arange(size) == member)


def pieces(length: int, weight: float = 1) -> list[slice]:
    """range(length), cut for threads. Each item is as much work as `weight` entries in a sum.

    The cuts do not depend on the number of threads, and so neither does any result.
    """
    count = min(length, int(length * weight / (2 * PIECE)) * 2)  # Two cores share an even number.
    if count <= 1:
        return [slice(0, length)]
    cuts = (length * i // count for i in range(count + 1))
    return [slice(start, stop) for start, stop in itertools.pairwise(cuts)]


def each(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """`threads.each`, at no cost to a small line."""
    return [function(items[0])] if len(items) == 1 else threads.each(function, items)


def in_pieces(function: Callable[[slice], Result], length: int, weight: float = 1) -> list[Result]:
    """The function's result for each of the `pieces`."""
    if length * weight < 2 * PIECE:
        return [function(slice(0, length))]
    return threads.each(function, pieces(length, weight))


def _elementwise(
    operation: np.ufunc, vector: Floats, other: Floats | float, out: Floats | None = None
) -> Floats:
    """The operation, in pieces."""
    if len(vector) < 2 * PIECE:
        return np.asarray(operation(vector, other, out))
    result = np.empty(len(vector)) if out is None else out

    def compute(piece: slice) -> None:
        operand = other[piece] if isinstance(other, np.ndarray) else other
        operation(vector[piece], operand, result[piece])

    in_pieces(compute, len(vector))
    return result


plus = functools.partial(_elementwise, np.add)
minus = functools.partial(_elementwise, np.subtract)
