"""Array types and compilation for the algorithms, which import nothing from `buffer_env`."""

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]
Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile a function on its first call. Its sums may be reordered, so that they vectorise."""
    compiled = numba.njit(function, error_model="numpy", fastmath={"reassoc", "contract"})
    with contextlib.suppress(RuntimeError):  # No cache folder is writable.
        compiled.enable_caching()
    return cast(Function, compiled)
