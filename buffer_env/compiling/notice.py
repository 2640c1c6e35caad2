"""Saying that kernels are being compiled: once among a process and its workers."""

import atexit
import contextlib
import os
import sys
import tempfile
import weakref
from pathlib import Path
from typing import Any

from numba.core import event

_TEXT = (
    "buffer-line: compiling for this machine. It takes up to half a minute, and is cached if a "
    "cache folder is writable."
)


class _Notice(event.Listener):  # type: ignore[misc]
    """Numba raises its compile event only after missing the cache.

    Processes share the notice as an empty file, and the one that deletes it speaks.
    """

    def __init__(self) -> None:
        self.kernels: weakref.WeakSet[Any] = weakref.WeakSet()
        self.is_due = True
        self.token: str | None = None

    def on_start(self, compilation: Any) -> None:
        if self.is_due and compilation.data["dispatcher"] in self.kernels:
            self.is_due = False
            with contextlib.suppress(OSError):
                if self.token:
                    Path(self.token).unlink()
                print(_TEXT, file=sys.stderr)

    def on_end(self, compilation: Any) -> None:
        pass


_notice = _Notice()
event.register("numba:compile", _notice)


def watch(kernel: Any) -> None:
    """Give the notice if this kernel has to be compiled."""
    _notice.kernels.add(kernel)


def share() -> str | None:
    """What a new worker process passes to `join`."""
    if _notice.is_due and not _notice.token:
        with contextlib.suppress(OSError):  # Then the workers are silent.
            handle, _notice.token = tempfile.mkstemp(prefix="buffer-line-")
            os.close(handle)
            atexit.register(Path(_notice.token).unlink, missing_ok=True)
    return _notice.token


def join(token: str | None) -> None:
    """In a worker: give the notice only if neither the parent nor another worker has."""
    _notice.token = token
    _notice.is_due = token is not None
