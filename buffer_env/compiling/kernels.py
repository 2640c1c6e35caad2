"""The one way to compile a function with Numba: cached, and announced when it has to happen.

Numba has no public way to replace its cache, or to stop counting references. So pyproject.toml
bounds its version.
"""

import contextlib
import functools
import os
import sys
import weakref
from collections.abc import Callable
from typing import Any, TypeVar, overload

import numba
from numba.core import event

from buffer_env.sources import PACKAGES

_TEXT = (
    "buffer-line: compiling for this machine. It takes up to half a minute, and is cached if a "
    "cache folder is writable."
)
Function = TypeVar("Function", bound=Callable[..., Any])


class _Notice(event.Listener):  # type: ignore[misc]
    """Says once that our `kernels` are compiled. Numba's event comes only after a cache miss."""

    def __init__(self) -> None:
        self.kernels: weakref.WeakSet[Any] = weakref.WeakSet()
        self.is_due = True

    def on_start(self, compilation: Any) -> None:
        if self.is_due and compilation.data["dispatcher"] in self.kernels:
            self.is_due = False
            with contextlib.suppress(OSError):
                print(_TEXT, file=sys.stderr)

    def on_end(self, compilation: Any) -> None:
        pass


notice = _Notice()
event.register("numba:compile", notice)


@overload
def kernel(function: Function, /) -> Function: ...
@overload
def kernel(
    *, lean: bool = False, inner: bool = False, reorder: bool = False, brief: bool = False
) -> Callable[[Function], Function]: ...
def kernel(
    function: Any = None,
    /,
    *,
    lean: bool = False,
    inner: bool = False,
    reorder: bool = False,
    brief: bool = False,
) -> Any:
    """Compile a function on its first call. With NUMBA_DISABLE_JIT=1 it stays plain Python.

    It releases the GIL, so that `threads.each` can run it on several cores.

    Args:
        lean: for a hot loop that allocates nothing. Other kernels inline it. Counting references
            to its arrays would take longer than the work, so that is switched off, as Numba does
            for its own string routines.
        inner: it is lean, and only kernels call it. It gets no entry for Python, which would take
            longer to compile than the kernel itself. Python must never call it.
        reorder: its sums may be reordered, so that they vectorise. Otherwise arithmetic is strict.
        brief: it takes microseconds, so it keeps the GIL. Getting that back from a busy thread
            takes milliseconds.
    """
    if function is None:
        return functools.partial(kernel, lean=lean, inner=inner, reorder=reorder, brief=brief)
    lean = lean or inner
    # Every option is stated, or a kernel would inherit it from whichever caller came first.
    compiled = numba.njit(
        function,
        nogil=not brief,
        error_model="numpy",
        fastmath={"reassoc", "contract"} if reorder else False,
        forceinline=lean,
        no_cfunc_wrapper=True,
        no_cpython_wrapper=inner,
        _nrt=not lean,
    )
    if compiled is not function and function.__module__.partition(".")[0] in PACKAGES:
        notice.kernels.add(compiled)
        with contextlib.suppress(Exception):  # No folder is writable, or Numba's cache has changed.
            from buffer_env.compiling.kernel_cache import KernelCache

            compiled._cache = KernelCache(function)
    return compiled


def _fork_between_compilations() -> None:
    """Or else the child of a fork would wait for ever for a thread that it does not have.

    Numba holds its lock while it loads a cached kernel, too.
    """
    with contextlib.suppress(ImportError, AttributeError):  # Windows has no fork.
        from numba.core.compiler_lock import global_compiler_lock as lock

        os.register_at_fork(
            before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release
        )


_fork_between_compilations()
