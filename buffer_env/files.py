"""Reading text as people save it, and writing files so that a failure loses nothing."""

import csv
import functools
import json
import os
import re
import secrets
import shutil
import stat
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from buffer_env.errors import InputError, format_bytes

PathLike = str | os.PathLike[str]

_SCRATCH = ".buffer-line-{}.part"

_LATIN_IN_UTF_8 = re.compile(rb"\xc3[\x80-\xbf]")


def read_bytes(path: Path, limit: int) -> bytes:
    """The file's content, refused if it is longer than `limit` bytes."""
    try:
        if (size := path.stat().st_size) <= limit:
            with path.open("rb") as file:
                # Reading reserves all that it asks for, and a pipe has no size until it is read.
                content = file.read(size if size and path.is_file() else limit + 1)
            if len(content) <= limit:
                return content
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    raise InputError(
        f"{path}: is larger than the limit of {format_bytes(limit)} for this kind of file. "
        "Check that it is the right file, or shorten it."
    )


def decode(content: bytes, path: Path, encoding: str | None = None) -> str:
    """Text with Unix line ends, from UTF-8, UTF-16, UTF-32 or Windows-1252, unless told which."""
    try:
        text = content.decode(encoding) if encoding else _text(content)
    except LookupError:
        raise InputError(f"'{encoding}' is not an encoding. Try utf-8 or cp1252.") from None
    except UnicodeError:
        what = f"is not {encoding} text" if encoding else "mixes UTF-8 with another encoding"
        raise InputError(f"{path}: {what}. Save all of it as UTF-8.") from None
    if "\0" in text:
        raise InputError(f"{path}: is not a text file. Save it as UTF-8 text.")
    # Ctrl-Z is the end-of-file mark of old Windows tools.
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _text(content: bytes) -> str:
    """The first encoding that fits. A guess by the letters misreads short files, even in UTF-8."""
    from bs4 import UnicodeDammit

    if not content:  # UnicodeDammit would log that it failed.
        return ""
    # Latin-1 takes the five bytes that Windows-1252 leaves undefined.
    found = UnicodeDammit(content, [json.detect_encoding(content), "cp1252", "latin-1"])
    if found.original_encoding in ("cp1252", "latin-1") and _LATIN_IN_UTF_8.search(content):
        raise UnicodeError  # One machine's name would be read in two ways.
    return found.unicode_markup or ""


def check_writable(path: PathLike) -> Path:
    """The real path of an output file, refused now rather than after long work."""
    target = Path(os.path.realpath(path))
    try:
        if not stat.S_ISREG(target.stat().st_mode):
            raise InputError(f"{path}: is a folder or a device. Name a file to write.")
    except (FileNotFoundError, NotADirectoryError):
        pass
    except OSError as error:  # Such as a name that is too long, or links in a circle.
        raise InputError(
            f"{path}: cannot be written ({error.strerror}). Choose another path."
        ) from None
    if not target.parent.is_dir():
        raise InputError(f"{path}: its folder does not exist. Create it, or choose another path.")
    if not os.access(target.parent, os.W_OK):
        raise InputError(f"{path}: its folder is read-only. Choose another path.")
    return target


def check_suffix(path: PathLike, what: str, suffixes: Sequence[str]) -> str:
    """The ending of an output's name, in lower case, refused unless it is among `suffixes`."""
    suffix = Path(path).suffix.lower()
    if suffix not in suffixes:
        raise InputError(f"{path}: for {what}, name a file that ends in {' or '.join(suffixes)}.")
    return suffix


def check_outputs(outputs: Sequence[PathLike], inputs: Iterable[PathLike]) -> None:
    """Refuse an output that cannot be written, or would replace an input or another output.

    For a line, the inputs are its `sources`.
    """
    inputs = list(inputs)
    for place, path in enumerate(outputs):
        check_writable(path)
        for verb, others in ("reads", inputs), ("writes", outputs[:place]):
            if other := next((other for other in others if same_file(path, other)), None):
                alias = "" if Path(other).absolute() == Path(path).absolute() else f", as {other}"
                raise InputError(f"{path}: this work also {verb} it{alias}. Choose another path.")


def same_file(one: PathLike, other: PathLike) -> bool:
    """Whether two paths lead to one file, through any kind of link, or will once it is written."""
    one, other = (Path(os.path.realpath(path)) for path in (one, other))
    try:
        return one.samefile(other)
    except OSError:
        return one == other


def make_folder(path: PathLike) -> Path:
    """A folder, made if it is missing."""
    try:
        Path(path).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"{path}: cannot be made a folder ({error.strerror}). Choose another path."
        ) from None
    return Path(path)


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path, which replaces `path` only if the block finishes."""
    target = check_writable(path)
    _clear_abandoned(target.parent)
    scratch = target.with_name(_SCRATCH.format(secrets.token_hex(8)))
    try:
        with scratch.open("xb") as claim:
            if not _lock(claim):
                claim.close()  # Windows renames no open file.
            yield scratch
            with scratch.open("rb+") as file:
                os.fsync(file)
            if target.exists():
                shutil.copymode(target, scratch)
            scratch.replace(target)
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written ({error.strerror}). Check the path and the free space."
        ) from None
    finally:
        with suppress(OSError):
            scratch.unlink()


@functools.cache  # Once for each folder, since a store may hold very many files.
def _clear_abandoned(folder: Path) -> None:
    """Delete the scratch files of writers that were killed. A living writer holds a lock."""
    for scratch in folder.glob(_SCRATCH.format("*")):
        with suppress(OSError), scratch.open("rb+") as file:
            if _lock(file):
                scratch.unlink()


def _lock(file: IO[bytes]) -> bool:
    """Whether this process now holds the file's lock, which ends when the process does."""
    try:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (ImportError, OSError):
        return False
    return True


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text atomically."""
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8", errors="replace")


@contextmanager
def writing_csv(path: PathLike) -> Iterator[Callable[[Iterable[Sequence[object]]], None]]:
    """Yield a function that adds rows. Text that a spreadsheet would run gets an apostrophe."""
    with (
        replacing(path) as scratch,
        scratch.open("w", encoding="utf-8", errors="replace", newline="") as file,
    ):
        yield lambda rows: csv.writer(file).writerows(map(_inert, row) for row in rows)


def write_csv(path: PathLike, rows: Iterable[Sequence[object]]) -> None:
    """Write a table atomically. Its first row is the header."""
    with writing_csv(path) as write:
        write(rows)


def _inert(cell: object) -> object:
    if isinstance(cell, str) and cell != "-" and cell.lstrip().startswith(("=", "+", "-", "@")):
        return "'" + cell
    return cell
