"""The array types that the packages pass around."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]
Rows = Sequence[Any] | Ints  # A number or an array for each buffer, group or stage.


def stack_padded(arrays: Sequence[NDArray[Any]]) -> NDArray[Any]:
    """Arrays along a new first axis, the smaller ones padded with 0. Whole numbers are unsigned."""
    shape = np.max([array.shape for array in arrays], axis=0)
    stacked = np.zeros((len(arrays), *shape), float if arrays[0].dtype == float else np.uint32)
    for padded, array in zip(stacked, arrays, strict=True):
        padded[tuple(map(slice, array.shape))] = array
    return stacked
