"""A digest of the source that this process runs: the key of compiled code and of stored results.

The files are read once, before any other module of the product is imported. Each package's
`__init__` sees to that, and a test holds it.
"""

import hashlib
import sys
from pathlib import Path

PACKAGES = ("buffer_env", "exact_solver", "agents", "buffer_lab")  # Each imports those before it.

_ROOT = Path(__file__).parents[1]

Stamp = tuple[int, int, int]


def source_digest(package: str = PACKAGES[-1]) -> str | None:
    """The digest of a package and of those below it, as they were when the product was imported.

    None if this process may be running other code, since a module's file was edited in between.
    """
    packages = PACKAGES[: PACKAGES.index(package) + 1]
    for name, module in sys.modules.copy().items():
        if name.partition(".")[0] in packages and name not in _unedited:
            file = getattr(module, "__file__", None)
            if file is None or not Path(file).is_relative_to(_ROOT):
                continue  # Another distribution's `agents`.
            if file not in _stamps or _stamp(Path(file)) != _stamps[file]:
                return None
            _unedited.add(name)  # It is in memory now, where later edits do not reach it.
    return _digests[package]


def _stamp(file: Path) -> Stamp | None:
    """Changes with any edit, even one that is undone."""
    try:
        status = file.stat()
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _read_sources() -> tuple[dict[str, str], dict[str, Stamp | None]]:
    digests = {}
    stamps = {}
    running = hashlib.sha256()
    for package in PACKAGES:
        for file in sorted((_ROOT / package).rglob("*.py"), key=Path.as_posix):
            stamp = _stamp(file)
            try:
                content = file.read_bytes().replace(b"\r\n", b"\n")  # Alike on every system.
            except OSError:  # Such as an editor's lock, which is a link to nothing.
                continue
            stamps[str(file)] = stamp
            running.update(file.relative_to(_ROOT).as_posix().encode(errors="replace"))
            running.update(hashlib.sha256(content).digest())
        digests[package] = running.hexdigest()[:16]
    return digests, stamps


_digests, _stamps = _read_sources()
_unedited: set[str] = set()
