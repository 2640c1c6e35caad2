"""Numba compilation: cached on disk where possible, and announced when it has to happen."""

import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])

# A compile in one of these packages is announced. Packages with kernels of their own add to it.
ANNOUNCED_PACKAGES: set[str] = set()


def kernel(function: Function) -> Function:
    """Compile a function on its first call, with strict floating-point arithmetic."""
    return _compile(function)


def lean_kernel(function: Function) -> Function:
    """As `kernel`, for a hot loop that allocates nothing. Other kernels inline it.

    Counting references to the tables would take longer than the work, so it is switched off, as
    Numba does for its own string routines.
    """
    return _compile(function, forceinline=True, _nrt=False)


def _compile(function: Function, **options: object) -> Function:
    try:
        compiled = numba.njit(function, cache=True, error_model="numpy", **options)
    except RuntimeError:  # Neither the install nor the user's cache folder is writable.
        compiled = numba.njit(function, error_model="numpy", **options)
    ANNOUNCED_PACKAGES.add(function.__module__.partition(".")[0])
    return cast(Function, compiled)


class _Announcer(event.Listener):  # type: ignore[misc]
    """Numba raises its compile event only after missing the cache."""

    announced = False

    def on_start(self, compilation: Any) -> None:
        module = compilation.data["dispatcher"].py_func.__module__ or ""
        if not self.announced and module.partition(".")[0] in ANNOUNCED_PACKAGES:
            self.announced = True
            print(
                "buffer-line: compiling for this machine. It takes up to half a minute, and is "
                "cached if a cache folder is writable.",
                file=sys.stderr,
            )

    def on_end(self, compilation: Any) -> None:
        pass


event.register("numba:compile", _Announcer())
