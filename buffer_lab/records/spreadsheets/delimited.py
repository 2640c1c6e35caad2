"""The records of a CSV or TSV file."""

import csv
import io
from collections.abc import Iterable, Iterator
from pathlib import Path

from buffer_env import InputError
from buffer_env.files import decode

MAX_ROWS = 5_000_000
_DELIMITERS = ",;\t|"


def splits(
    content: bytes, path: Path, encoding: str | None
) -> Iterator[tuple[str, Iterator[list[str]]]]:
    """The text's records under each delimiter."""
    text = decode(content, path, encoding)
    if text.count("\n") > MAX_ROWS:
        raise InputError(f"{path}: has more than {MAX_ROWS:,} rows, the limit. Shorten it.")
    unicode = text.encode(errors="replace")  # A StringIO would take four bytes a character.
    for delimiter in _DELIMITERS:
        yield delimiter, _records(io.TextIOWrapper(io.BytesIO(unicode), "utf-8"), path, delimiter)


def _records(lines: Iterable[str], path: Path, delimiter: str) -> Iterator[list[str]]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    lines_read = 0
    try:
        for cells in reader:
            # A note may run over several lines. If those look like rows, a quote was left open.
            if reader.line_num > lines_read + 1:
                later = [part for cell in cells for part in cell.split("\n")[1:]]
                if any(part.count(delimiter) >= max(3, len(cells) - 1) for part in later):
                    raise csv.Error
            lines_read = reader.line_num
            yield cells
    except csv.Error:
        raise InputError(
            f"{path}, line {lines_read + 1}: a cell opens a double quote and runs on into the rows "
            "below, or is too long. Close the quote, or remove it."
        ) from None
