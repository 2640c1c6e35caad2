"""What a Dask worker runs: a call, if the worker has the caller's Python and buffer-line.

This file travels as text, and the call as bytes. So it runs on any Python, with or without
buffer-line, whereas the byte code of a pickled function crashes another version of Python.
"""

from __future__ import annotations

import pickle
import sys
from typing import Any


def python_version() -> str:
    """Such as '3.11'. Byte code is alike within that."""
    return f"{sys.version_info.major}.{sys.version_info.minor}"


def guarded(call: bytes, python: str, source: str | None) -> tuple[str | None, Any]:
    """(None, the call's result), or else (what this worker has instead, None)."""
    if python_version() != python:
        return f"Python {python_version()}, and this program runs on Python {python}", None
    if _has_source(source):
        from buffer_env.compiling import threads

        with threads.alone():
            result = pickle.loads(call)()
        if _has_source(source):  # The call may have imported more.
            return None, result
    return "another release of buffer-line, or none", None


def _has_source(source: str | None) -> bool:
    try:
        from buffer_env.sources import source_digest
    except ImportError:
        return False
    return source_digest() == source
