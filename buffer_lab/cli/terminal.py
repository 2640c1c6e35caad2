"""Results on standard output; messages and progress on standard error. No text is markup."""

import codecs
import io
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, TextIO

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Column, Table

from buffer_lab.results import to_json
from buffer_lab.text import printable

Show = Callable[[str, float | None], None]  # A status, and the share done if it is known.

_BAR_AFTER = 0.5  # Seconds.
_LINE_EVERY = 10  # Seconds.

_STAND_IN = "buffer-line-stand-in"
_ASCII_SIGNS = {
    "±": "+/-",
    "≤": "<=",
    "≥": ">=",
    "…": "...",
    "•": "*",
    "\N{MULTIPLICATION SIGN}": "x",
}


def _stand_in(error: UnicodeError) -> tuple[str, int]:
    """For a character that an encoding lacks: its ASCII spelling, or else its escape."""
    if not isinstance(error, UnicodeEncodeError):
        raise error
    character = error.object[error.start]
    return _ASCII_SIGNS.get(character, ascii(character)[1:-1]), error.start + 1


codecs.register_error(_STAND_IN, _stand_in)


@contextmanager
def any_encoding() -> Iterator[None]:
    """Let whatever is printed meanwhile, by us or a library, print in the terminal's encoding."""
    with ExitStack() as restoring:
        for stream in sys.stdout, sys.stderr:
            if isinstance(stream, io.TextIOWrapper):
                restoring.callback(stream.reconfigure, errors=stream.errors)
                stream.reconfigure(errors=_STAND_IN)
        yield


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


def show_table(
    header: Sequence[str], rows: Iterable[Sequence[object]], left: int = 1, title: str = ""
) -> None:
    """Print a table whose first `left` columns are text, and the rest numbers."""
    columns = [
        Column(_cell(name), justify="left" if i < left else "right", overflow="fold")
        for i, name in enumerate(header)
    ]
    frame = box.SIMPLE_HEAD if any(header) else None
    table = Table(*columns, box=frame, show_header=any(header), show_edge=False, pad_edge=False)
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
    text = printable("" if value is None else str(value))
    encoding = sys.stdout.encoding or "utf-8"
    return text.encode(encoding, _STAND_IN).decode(encoding)


@contextmanager
def progress(activity: str) -> Iterator[Show]:
    """Quiet for quick work. Then a bar on a terminal, or else a line every few seconds."""
    console = _console(sys.stderr)
    last = time.monotonic()
    columns = BarColumn(20), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
    bar = Progress(*columns, console=console, transient=True, redirect_stdout=False)
    task = bar.add_task(activity, total=None)
    delay = threading.Timer(_BAR_AFTER, bar.start)

    def show(text: str, share: float | None) -> None:
        nonlocal last
        if console.is_terminal:
            total = None if share is None else 1
            bar.update(task, description=f"{activity}: {text}", completed=share, total=total)
        elif time.monotonic() - last > _LINE_EVERY:
            tell(f"{activity}: {text}")
            last = time.monotonic()

    if not console.is_terminal:
        yield show
        return
    delay.start()
    try:
        yield show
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
