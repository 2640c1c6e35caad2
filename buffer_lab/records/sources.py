"""The files and sheets that make one log, and the account of what became of their rows."""

import contextlib
import itertools
import os
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from numpy.typing import NDArray

from buffer_env import InputError
from buffer_env.arrays import Bools
from buffer_env.files import PathLike, same_file
from buffer_lab.records.formats import LogFormat
from buffer_lab.records.spreadsheets import Columns, Table, read_table
from buffer_lab.text import listed

MAX_FILES = 200
ROWS_A_FILE = 10**7  # More than a file may have.

RowsByReason = dict[str, list[int]]


class Account:
    """Of all `rows`, those `left_out` and those that end a step which was `skipped`, by reason.

    `unused` are the headings that gave no role, and `notes` say what was read and assumed.
    """

    def __init__(self, accepted: Sequence[str]) -> None:
        self._accepted = accepted
        self.rows = 0
        self.left_out: RowsByReason = defaultdict(list)
        self.skipped: RowsByReason = defaultdict(list)
        self.unused: list[str] = []
        self.notes: list[str] = []

    def warn(self, fault: str) -> None:
        """Note what casts doubt on the result."""
        self.notes.append(f"Warning: {fault}")

    def doubt(self, check: str, fault: str, remedy: str) -> None:
        """Refuse what a check found or, if the user accepts that, warn of it."""
        if check not in self._accepted:
            raise InputError(f"{fault} {remedy}, or go on regardless with --accept {check}.")
        self.warn(fault)

    def without(self, rows: NDArray[Any], which: Bools, reason: str) -> NDArray[Any]:
        """The rest of the rows, once these are left out."""
        if not which.any():
            return rows
        self.left_out[reason] += rows["row"][which].tolist()
        return rows[~which]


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
        self.account = Account(form.accept)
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

    def close_account(self) -> None:
        """Add the rows, sheets and columns that were passed over, once all are read."""
        account = self.account
        for offset, table in self._tables.items():
            account.rows += len(table.passed_over)
            account.left_out["does not pass --where"] += [offset + n for n in table.passed_over]
        if sheets := [sheet for table in self._tables.values() for sheet in table.other_sheets]:
            account.notes.append(f"Sheets that were not read: {listed(sheets)} (see --sheet).")
        account.unused = list(dict.fromkeys(account.unused))
        if unused := listed(account.unused, 40):
            account.notes.append(
                f"Columns that were not used: {unused}. To read one, use --column."
            )

    def spelt_out(self, text: str) -> str:
        """The text with 'row 12 of b.csv' for each row that it names."""

        def place(found: re.Match[str]) -> str:
            part, row = divmod(int(found[1]), ROWS_A_FILE)
            return (
                f"row {row} of {self.parts[part - 1].name}" if part <= len(self.parts) else found[0]
            )

        return re.sub(r"\brow ([1-9]\d{7,9})\b", place, text) if self.parts[1:] else text

    def by_file(self, rows: RowsByReason) -> RowsByReason:
        """The rows by their numbers in their parts. Of several parts, each reason names one."""
        if len(self.parts) == 1:
            return {reason: sorted(numbers) for reason, numbers in rows.items() if numbers}
        split: RowsByReason = {}
        for reason, numbers in rows.items():
            for number in sorted(numbers):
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


def named(rows: Iterable[int]) -> str:
    """Such as 'row 4, row 9 and 12 more'."""
    return listed([f"row {number}" for number in sorted(set(rows))])


def _parts(path: Path, sheet: str | Sequence[str] | None) -> list[Part]:
    sheets = [sheet] if isinstance(sheet, str) else list(dict.fromkeys(sheet or ()))
    if sheets[1:] and path.suffix.lower() not in (".csv", ".tsv", ".txt"):
        return [Part(path, each, f"{path}, sheet {each}", each) for each in sheets]
    return [Part(path, sheets[0] if sheets else None, str(path), path.name)]
