"""Saying once that kernels are being compiled."""

import contextlib
import sys
import weakref
from typing import Any

from numba.core import event

_TEXT = (
    "buffer-line: compiling for this machine. It takes up to half a minute, and is cached if a "
    "cache folder is writable."
)


class _Notice(event.Listener):  # type: ignore[misc]
    """Numba raises its compile event only after missing the cache. Only our `kernels` count."""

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
