"""The files that make one log. While it is read, a row's number also tells its file."""

import contextlib
import itertools
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from buffer_env import InputError
from buffer_env.files import PathLike, same_file
from buffer_lab.records.spreadsheets import Table
from buffer_lab.text import listed

MAX_FILES = 200
ROWS_A_FILE = 10**7  # More than a file may have.

RowsByReason = dict[str, list[int]]


class Sources:
    """A lone file's rows keep their numbers. Of several, file i's start at (i + 1) ROWS_A_FILE."""

    def __init__(self, files: PathLike | Sequence[PathLike]) -> None:
        given = [files] if isinstance(files, str | os.PathLike) else files
        self.paths = [Path(file) for file in given]
        if not 1 <= len(self.paths) <= MAX_FILES:
            raise InputError(f"Name from 1 to {MAX_FILES} files, not {len(self.paths):,}.")
        for one, other in itertools.combinations(self.paths, 2):
            if same_file(one, other):
                raise InputError(f"{other}: is named twice. Name each file once.")
        self.name = listed([*map(str, self.paths)], 3) if self.paths[1:] else str(self.paths[0])

    def numbered(self, file: int, table: Table) -> Table:
        """The table of the file at this position, with row numbers that tell the file."""
        if len(self.paths) == 1:
            return table
        offset = (file + 1) * ROWS_A_FILE
        return replace(table, rows=((offset + number, cells) for number, cells in table.rows))

    def spelt_out(self, text: str) -> str:
        """The text with 'row 12 of b.csv' for each row that it names."""

        def place(found: re.Match[str]) -> str:
            file, row = divmod(int(found[1]), ROWS_A_FILE)
            return f"row {row} of {self.paths[file - 1]}" if file <= len(self.paths) else found[0]

        return re.sub(r"\brow ([1-9]\d{7,9})\b", place, text) if self.paths[1:] else text

    def by_file(self, account: Mapping[str, list[int]]) -> RowsByReason:
        """The rows by their numbers in their files. Of several files, each reason names one."""
        if len(self.paths) == 1:
            return dict(account)
        split: RowsByReason = {}
        for reason, numbers in account.items():
            for number in numbers:
                file, row = divmod(number, ROWS_A_FILE)
                split.setdefault(f"{reason}, in {self.paths[file - 1]}", []).append(row)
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
            if not (names_file or (names_row and self.paths[1:])):
                message = f"{self.name}{', ' if names_row else ': '}{message}"
            raise InputError(message) from None


def merged(accounts: Iterable[RowsByReason]) -> RowsByReason:
    """One account of several."""
    rows_by_reason: RowsByReason = {}
    for account in accounts:
        for reason, rows in account.items():
            rows_by_reason[reason] = sorted([*rows_by_reason.get(reason, ()), *rows])
    return rows_by_reason
