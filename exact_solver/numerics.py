"""Array types and compilation: all that the algorithms need from outside."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from exact_solver.adapter import kernel

__all__ = ["Bools", "Floats", "Ints", "kernel", "only"]

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]


def only(member: int, size: int) -> Bools:
    """The set (size,) that has one member."""
    return np.asarray(np.arange(size) == member)
