"""The one way to compile a function with Numba: cached, and announced when it has to happen."""

import contextlib
import functools
import sys
from collections.abc import Callable
from typing import Any, TypeVar, overload

import numba
from numba.core import event

from buffer_env.kernel_cache import KernelCache
from buffer_env.sources import PACKAGES

Function = TypeVar("Function", bound=Callable[..., Any])


@overload
def kernel(function: Function, /) -> Function: ...
@overload
def kernel(
    *, lean: bool = False, reorder: bool = False, brief: bool = False
) -> Callable[[Function], Function]: ...
def kernel(
    function: Any = None, /, *, lean: bool = False, reorder: bool = False, brief: bool = False
) -> Any:
    """Compile a function on its first call. With NUMBA_DISABLE_JIT=1 it stays plain Python.

    It releases the GIL, so that `threads.each` can run it on several cores.

    Args:
        lean: for a hot loop that allocates nothing. Other kernels inline it. Counting references
            to its arrays would take longer than the work, so that is switched off, as Numba does
            for its own string routines.
        reorder: its sums may be reordered, so that they vectorise. Otherwise arithmetic is strict.
        brief: it takes microseconds, so it keeps the GIL. Getting that back from a busy thread
            takes milliseconds.
    """
    if function is None:
        return functools.partial(kernel, lean=lean, reorder=reorder, brief=brief)
    # Every option is stated, or a kernel would inherit it from whichever caller came first.
    compiled = numba.njit(
        function,
        nogil=not brief,
        error_model="numpy",
        fastmath={"reassoc", "contract"} if reorder else False,
        forceinline=lean,
        _nrt=not lean,
    )
    if compiled is not function and function.__module__.partition(".")[0] in PACKAGES:
        with contextlib.suppress(RuntimeError):  # No cache folder is writable.
            compiled._cache = KernelCache(function)
    return compiled


class _Announcer(event.Listener):  # type: ignore[misc]
    """Numba raises its compile event only after missing the cache."""

    announced = False

    def on_start(self, compilation: Any) -> None:
        module = compilation.data["dispatcher"].py_func.__module__ or ""
        if not self.announced and module.partition(".")[0] in PACKAGES:
            self.announced = True
            print(
                "buffer-line: compiling for this machine. It takes up to half a minute, and is "
                "cached if a cache folder is writable.",
                file=sys.stderr,
            )

    def on_end(self, compilation: Any) -> None:
        pass


event.register("numba:compile", _Announcer())
