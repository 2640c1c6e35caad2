"""Array types and compilation: all that the algorithms need from outside."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from exact_solver.adapter import kernel

__all__ = ["Bools", "Floats", "Ints", "kernel"]

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]
