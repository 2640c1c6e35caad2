"""The gate for every file that a command writes: before any work, it refuses what would do harm."""

import csv
import itertools
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from agents.lookup import NAMED_POLICIES
from buffer_env import InputError, Line, files
from buffer_lab.markup import MARKS
from buffer_lab.store import belongs_to_store


class Kind(NamedTuple):
    """A kind of output. One that is `precious` may hold a person's work, whoever wrote it."""

    name: str
    suffixes: tuple[str, ...]
    precious: bool = False


LINE = Kind("a line", (".toml", ".json"), precious=True)
LOG = Kind("a log", (".csv",), precious=True)
POLICY = Kind("a policy", (".npz",))
MODEL = Kind("a Stable-Baselines3 model", (".zip",))
TABLE = Kind("a table", (".csv",))
RESULT = Kind("a result", (".csv", ".json"))
PICTURE = Kind("a picture", (".png", ".svg", ".pdf"))
PAGE = Kind("the page", (".html", ".htm"))
EXPORT = Kind("an export", (".npz", ".drn"))


def check_outputs(
    outputs: Mapping[Kind, Path | list[Path] | None],
    *inputs: Line | str | Path | None,
    force: bool,
    store: Path | None = None,
) -> None:
    """Refuse an output that cannot be written, has another format's name, or would destroy a file.

    An input is a line, a path or the text of POLICY. Not even `force` replaces one, or the store.
    """
    wanted = [
        (kind, path)
        for kind, given in outputs.items()
        for path in ([given] if isinstance(given, Path) else given or ())
    ]
    read = [
        path
        for given in inputs
        if given and given not in NAMED_POLICIES
        for path in (given.sources if isinstance(given, Line) else [given])
    ]
    files.check_outputs([path for _, path in wanted], read)
    for kind, path in wanted:
        if store and belongs_to_store(path, store):
            raise InputError(
                f"{path}: is part of the store {store}, where finished results are kept. "
                "Choose another path."
            )
        files.check_suffix(path, kind.name, kind.suffixes)
        if not force and path.exists() and (reason := _why_keep(path, kind)):
            raise InputError(f"{path}: {reason}. Choose another name, or pass --force.")


def _why_keep(path: Path, kind: Kind) -> str | None:
    status = path.stat()
    if not (status.st_mode & 0o222 and os.access(path, os.W_OK)):  # Root has access to anything.
        return "is read-only"
    if not status.st_size:
        return None
    if kind.precious:
        return "already exists"
    target = path.resolve()
    files.check_suffix(target, f"{kind.name} through the link {path}", kind.suffixes)
    if target.suffix.lower() in (*RESULT.suffixes, *MARKS) and not _is_our_result(target):
        return "already exists, and is not a result that buffer-line wrote"
    return None


def _is_our_result(path: Path) -> bool:
    """Line files and logs have a `format_version` too, but people add to those."""
    try:
        with path.open(encoding="utf-8") as file:
            if mark := MARKS.get(path.suffix.lower()):
                return file.read(len(mark)) == mark
            if path.suffix.lower() == ".json":
                content = json.load(file)
                return isinstance(content, dict) and {"format_version", "rows"} <= content.keys()
            header = next(csv.reader([file.readline(2**20)]))
    except (OSError, ValueError, RecursionError, csv.Error):
        return False
    return header[-1:] == ["format_version"] and not {"machine", "condition"} <= set(header)


def unused_name(stem: str, suffix: str = ".npz") -> Path:
    """A file for work that has no name of its own, such as work that was interrupted."""
    names = (Path(f"{stem}-{number}{suffix}") for number in itertools.count(1))
    return next(path for path in names if not path.exists())
