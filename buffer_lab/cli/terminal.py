"""Results on standard output; messages and progress on standard error. No text is markup."""

import io
import math
import os
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any, TextIO

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Column
from rich.table import Table as RichTable

from buffer_lab.results import to_json
from buffer_lab.text import Table, Text, printable, waiting_time

Show = Callable[[str, float | None], None]  # A status, and the share done if it is known.

_BAR_AFTER = 0.5  # Seconds.
_LINE_EVERY = 10  # Seconds.
_WORTH_SAYING = 3  # Seconds.

_ASCII_SIGNS = {
    "±": "+/-",
    "≤": "<=",
    "≥": ">=",
    "…": "...",
    "•": "*",
    "\N{MULTIPLICATION SIGN}": "x",
}


class _Stream:
    """A standard stream that never raises, so that printing cannot keep a file from being written.

    Its reader may be gone, its terminal closed, its disk full or its encoding too small.
    """

    def __init__(self, stream: TextIO | None) -> None:
        self._stream = stream or io.StringIO()  # None if it was closed before the start.
        self.error: OSError | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        self._attempt(self._stream.write, _encodable(text, self._stream))
        return len(text)

    def flush(self) -> None:
        self._attempt(self._stream.flush)

    def _attempt(self, act: Callable[..., object], *text: str) -> None:
        try:
            act(*text)
        except OSError as error:
            self.error = error
            with Path(os.devnull).open("wb") as nowhere:  # Python flushes once more at its exit.
                os.dup2(nowhere.fileno(), self._stream.fileno())


def _encodable(text: str, stream: TextIO) -> str:
    """With each character that the stream's encoding lacks spelt in ASCII, or else escaped."""
    encoding = stream.encoding or "utf-8"
    for sign, spelling in _ASCII_SIGNS.items():
        if not sign.encode(encoding, "ignore"):
            text = text.replace(sign, spelling)
    return text.encode(encoding, "backslashreplace").decode(encoding)


@contextmanager
def safe_streams() -> Iterator[None]:
    """Whatever we or a library print meanwhile cannot fail. Lost results are reported last."""
    results = _Stream(sys.stdout)
    is_terminal = results.isatty()
    with redirect_stdout(results), redirect_stderr(_Stream(sys.stderr)):
        try:
            yield
        finally:
            results.flush()
            # A reader that has left, such as `head` or a closed terminal, wanted no more.
            if results.error and not (is_terminal or isinstance(results.error, BrokenPipeError)):
                tell(
                    f"Error: standard output cannot be written ({results.error.strerror}). "
                    "Check where it goes, and the free space."
                )
                sys.exit(3)


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Show each warning once, and without the place in the code, which is not the user's."""
    shown: set[str] = set()

    def plainly(message: Warning | str, *_: object, **__: object) -> str:
        text = f"Warning: {printable(str(message))}\n"
        is_new = text not in shown
        shown.add(text)
        return text if is_new else ""

    usual = warnings.formatwarning
    warnings.formatwarning = plainly
    try:
        yield
    finally:
        warnings.formatwarning = usual


def say(text: str = "") -> None:
    """Print a result."""
    _write(text, sys.stdout)


def tell(text: str) -> None:
    """Print a message."""
    _write(text, sys.stderr)


def show_json(content: Mapping[str, Any]) -> None:
    """Print a result for programs."""
    print(to_json(content))


def show(text: Text) -> None:
    """Print paragraphs and tables. A table with no title follows its paragraph at once."""
    for before, part in zip([None, *text], text, strict=False):
        if isinstance(part, str):
            say("\n" * (before is not None) + part)
            continue
        if isinstance(before, Table) and not part.title:
            say()
        show_table(part.header, part.rows, part.left, printable(part.title))


def show_table(
    header: Sequence[str], rows: Iterable[Sequence[object]], left: int = 1, title: str = ""
) -> None:
    """Print a table whose first `left` columns are text, and the rest numbers."""
    columns = [
        Column(_cell(name), justify="left" if i < left else "right", overflow="fold")
        for i, name in enumerate(header)
    ]
    frame = box.SIMPLE_HEAD if any(header) else None
    table = RichTable(*columns, box=frame, show_header=any(header), show_edge=False, pad_edge=False)
    for row in rows:
        table.add_row(*map(_cell, row))
    if title:
        say(f"\n{title}")
    console = _console(sys.stdout)
    with console.capture() as captured:
        console.print(table)
    print("\n".join(map(str.rstrip, captured.get().splitlines())))


def _cell(value: object) -> str:
    """The text as it will be printed, so that its width is known."""
    return _encodable(printable("" if value is None else str(value)), sys.stdout)


class _TimeLeft:
    """Words for the time that the rest takes, at the pace since the share done last fell."""

    def __init__(self) -> None:
        self._share = self._first_share = math.inf
        self._since = 0.0

    def __call__(self, share: float | None) -> str:
        share = share or 0
        if share < self._share or not share:
            self._first_share, self._since = share, time.monotonic()
        self._share = share
        if share == self._first_share:
            return ""
        seconds = (time.monotonic() - self._since) * (1 - share) / (share - self._first_share)
        return f", about {waiting_time(seconds)} left" * (seconds > _WORTH_SAYING)


@contextmanager
def progress(activity: str) -> Iterator[Show]:
    """Quiet for quick work. Then a bar on a terminal, or else a line every few seconds."""
    console = _console(sys.stderr)
    last = time.monotonic()
    time_left = _TimeLeft()
    columns = BarColumn(20), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
    bar = Progress(*columns, console=console, transient=True, redirect_stdout=False)
    task = bar.add_task(activity, total=None)
    delay = threading.Timer(_BAR_AFTER, bar.start)

    def status(text: str, share: float | None) -> None:
        nonlocal last
        text += time_left(share)
        if console.is_terminal:
            total = None if share is None else 1
            bar.update(task, description=f"{activity}: {text}", completed=share, total=total)
        elif time.monotonic() - last > _LINE_EVERY:
            tell(f"{activity}: {text}")
            last = time.monotonic()

    if not console.is_terminal:
        yield status
        return
    delay.start()
    try:
        yield status
    finally:
        delay.cancel()
        delay.join()
        if bar.live.is_started:
            bar.stop()


def _console(stream: TextIO) -> Console:
    # In a file or a pipe, a table is as wide as it needs to be.
    width = None if stream.isatty() else 1000
    return Console(file=stream, width=width, markup=False, emoji=False, highlight=False)


def _write(text: str, stream: TextIO) -> None:
    print("\n".join(map(printable, text.split("\n"))), file=stream)
