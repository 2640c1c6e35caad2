"""The files and sheets that make one log. While it is read, a row's number also tells its part."""

import contextlib
import itertools
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from buffer_env import InputError
from buffer_env.files import PathLike, same_file
from buffer_lab.records.formats import LogFormat
from buffer_lab.records.spreadsheets import Columns, Table, read_table
from buffer_lab.text import listed

MAX_FILES = 200
ROWS_A_FILE = 10**7  # More than a file may have.

RowsByReason = dict[str, list[int]]


class Part(NamedTuple):
    """A file, or one of several sheets that are read of it. `label` is its short name."""

    path: Path
    sheet: str | None
    name: str
    label: str


class Sources:
    """A lone part's rows keep their numbers. Of several, part i's start at (i + 1) ROWS_A_FILE."""

    def __init__(self, files: PathLike | Sequence[PathLike], form: LogFormat) -> None:
        given = [files] if isinstance(files, str | os.PathLike) else files
        self.paths = [Path(file) for file in given]
        self.parts = [part for path in self.paths for part in _parts(path, form.sheet)]
        if not 1 <= len(self.parts) <= MAX_FILES:
            raise InputError(f"Name from 1 to {MAX_FILES} files, not {len(self.parts):,}.")
        for one, other in itertools.combinations(self.paths, 2):
            if same_file(one, other):
                raise InputError(f"{other}: is named twice. Name each file once.")
        self.name = listed([*map(str, self.paths)], 3) if self.paths[1:] else str(self.paths[0])
        self._form = form
        self._tables: dict[int, Table] = {}

    def read(self, part: int, columns: Columns) -> Table:
        """The table of the part at this position, with row numbers that tell the part."""
        form = self._form
        path, sheet, *_ = self.parts[part]
        table = read_table(path, columns, form.wide or form.lives, sheet, form.encoding, form.where)
        offset = (part + 1) * ROWS_A_FILE * (len(self.parts) > 1)
        self._tables[offset] = table
        rows = ((offset + number, cells) for number, cells in table.rows) if offset else table.rows
        return replace(table, rows=rows)

    def passed_over(self) -> list[int]:
        """The rows that --where left out, once all are read."""
        return [offset + n for offset, table in self._tables.items() for n in table.passed_over]

    def on_sheets(self) -> list[str]:
        """A note on the sheets that hold something, and were not read."""
        sheets = [sheet for table in self._tables.values() for sheet in table.other_sheets]
        return [f"Sheets that were not read: {listed(sheets)} (see --sheet)."] * bool(sheets)

    def spelt_out(self, text: str) -> str:
        """The text with 'row 12 of b.csv' for each row that it names."""

        def place(found: re.Match[str]) -> str:
            part, row = divmod(int(found[1]), ROWS_A_FILE)
            return (
                f"row {row} of {self.parts[part - 1].name}" if part <= len(self.parts) else found[0]
            )

        return re.sub(r"\brow ([1-9]\d{7,9})\b", place, text) if self.parts[1:] else text

    def by_file(self, account: Mapping[str, list[int]]) -> RowsByReason:
        """The rows by their numbers in their parts. Of several parts, each reason names one."""
        if len(self.parts) == 1:
            return dict(account)
        split: RowsByReason = {}
        for reason, numbers in account.items():
            for number in numbers:
                part, row = divmod(number, ROWS_A_FILE)
                split.setdefault(f"{reason}, in {self.parts[part - 1].name}", []).append(row)
        return split

    @contextlib.contextmanager
    def blamed(self) -> Iterator[None]:
        """Begin the message of an InputError with the file or files, unless it does."""
        try:
            yield
        except InputError as error:
            message = self.spelt_out(str(error))
            names_row = message.startswith("row ")
            names_file = message.startswith(tuple(f"{p}{c}" for p in self.paths for c in ":,"))
            if not (names_file or (names_row and self.parts[1:])):
                message = f"{self.name}{', ' if names_row else ': '}{message}"
            raise InputError(message) from None


def merged(accounts: Iterable[RowsByReason]) -> RowsByReason:
    """One account of several."""
    rows_by_reason: RowsByReason = {}
    for account in accounts:
        for reason, rows in account.items():
            rows_by_reason[reason] = sorted([*rows_by_reason.get(reason, ()), *rows])
    return {reason: rows for reason, rows in rows_by_reason.items() if rows}


def named(rows: Iterable[int]) -> str:
    """Such as 'row 4, row 9 and 12 more'."""
    return listed([f"row {number}" for number in sorted(set(rows))])


def _parts(path: Path, sheet: str | Sequence[str] | None) -> list[Part]:
    sheets = [sheet] if isinstance(sheet, str) else list(dict.fromkeys(sheet or ()))
    if sheets[1:] and path.suffix.lower() not in (".csv", ".tsv", ".txt"):
        return [Part(path, each, f"{path}, sheet {each}", each) for each in sheets]
    return [Part(path, sheets[0] if sheets else None, str(path), path.name)]
