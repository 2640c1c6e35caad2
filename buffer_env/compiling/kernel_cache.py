"""Compiled kernels on disk, in the folder that Numba chooses.

Numba's own files go stale when a kernel calls one in another file, and two processes that number
them at once can swap two signatures. Here each compiled signature is one checksummed file, named by
the digest of the source and by all else that it depends on. There is no index to race for.
"""

import contextlib
import hashlib
import pickle
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import caching, config, serialize
from numba.core.runtime import rtsys

from buffer_env.files import replacing
from buffer_env.sources import source_digest

_SUFFIX = ".kernel"
_CHECKSUM_BYTES = hashlib.sha256().digest_size


class KernelCache(caching.NullCache):  # type: ignore[misc]
    """The cache of one function. RuntimeError if no folder is writable.

    Whatever else goes wrong here, from a full disk to a change in Numba, only costs a compile.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._format = caching.CompileResultCacheImpl(function)
        self._files = _Files(Path(self._format.locator.get_cache_path()), function)

    def load_overload(self, signature: Any, context: Any) -> Any:
        with contextlib.suppress(Exception):
            if saved := self._files.load((signature, context.codegen().magic_tuple())):
                # Numba's own cache imports the whole compiler here, which takes half a second.
                # Code that hashes nothing needs only the memory manager.
                rtsys.initialize(context)
                return self._format.rebuild(context, saved)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(Exception):
            if self._format.check_cachable(compiled):
                self._format.locator.ensure_cache_path()
                key = signature, compiled.codegen.magic_tuple()
                self._files.save(key, self._format.reduce(compiled))


class _Files:
    def __init__(self, folder: Path, function: Callable[..., Any]) -> None:
        self._folder = folder
        self._package = function.__module__.partition(".")[0]
        self._function = function.__module__, function.__name__, function.__code__.co_firstlineno

    def load(self, key: object) -> Any:
        if (digest := source_digest(self._package)) is None:
            return None
        try:
            content = self._path(digest, key).read_bytes()
        except OSError:
            return None
        checksum = content[:_CHECKSUM_BYTES]
        payload = content[_CHECKSUM_BYTES:]
        if checksum != hashlib.sha256(payload).digest():
            return None
        saved_key, compiled = pickle.loads(payload)
        return compiled if saved_key == key else None  # Two types can print alike.

    def save(self, key: object, compiled: Any) -> None:
        if (digest := source_digest(self._package)) is None:
            return
        for file in self._folder.glob(f"*{_SUFFIX}"):
            if not file.name.startswith(digest):
                file.unlink(missing_ok=True)
        payload = serialize.dumps((key, compiled))
        with replacing(self._path(digest, key)) as scratch:
            scratch.write_bytes(hashlib.sha256(payload).digest() + payload)

    def _path(self, digest: str, key: object) -> Path:
        tools = sys.version, numba.__version__, np.__version__, config.BOUNDSCHECK, config.OPT
        rest = hashlib.sha256(repr((self._function, key, tools)).encode()).hexdigest()[:16]
        return self._folder / f"{digest}-{self._function[1]}-{rest}{_SUFFIX}"
