"""A table's cells as codes, so that each distinct text is read once, and the rows left out."""

import re
from array import array
from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from buffer_env import InputError
from buffer_env.arrays import Bools, Floats, Ints
from buffer_lab.fitting.records.formats import COLUMNS
from buffer_lab.fitting.records.sources import ROWS_A_FILE
from buffer_lab.fitting.records.words import is_blank
from buffer_lab.spreadsheets import UNCALCULATED, Table, fold, is_error
from buffer_lab.text import listed

FirstRows = dict[str, int]  # Each distinct text of a column, and the first row that has it.

_FRACTIONAL = ("period", "end", "load")
_LOG_ROW = np.dtype(
    [(name, "f8" if name in _FRACTIONAL else "i4") for name in ("row", "time", *COLUMNS)]
)
_TOTAL = r"(?:grand |sub-? ?)?(?:totals?|totale|totaal|sum|summe|suma|somme|gesamt\w*)"
SUMMARY = re.compile(rf"\b(?:{_TOTAL}|average|mean|count)\b", re.IGNORECASE)


class Cells:
    """`rows` has the field `row`, and one for each column: a code until it is translated.

    Each row of the file that is not blank is in `rows`, or in `left_out` under its reason. A
    column that is not among `headings` is empty.
    """

    def __init__(self, table: Table, fields: np.dtype[Any] = _LOG_ROW) -> None:
        self.headings = dict(table.headings)
        self.unused = list(table.others)
        self.left_out: dict[str, list[int]] = defaultdict(list)
        self.notes: list[str] = []
        codes: list[dict[str, int]] = [{} for _ in self.headings]
        flat = array("i")
        for number, cells in table.rows:
            flat.append(number)
            flat.extend(map(dict.setdefault, codes, cells, map(len, codes)))
        columns = np.frombuffer(flat, np.intc).reshape(-1, 1 + len(codes)).T
        self.rows = np.zeros(columns.shape[1], fields)
        for name, column in zip(["row", *self.headings], columns, strict=True):
            self.rows[name] = column
        self.texts: dict[str, list[str]] = defaultdict(lambda: [""])
        self.texts.update(zip(self.headings, map(list, codes), strict=True))
        self.total = len(self.rows)

    @property
    def machines(self) -> Ints:
        """A number for each row's machine, across subsystems."""
        return np.asarray(self.rows["subsystem"].astype(int) << 32 | self.rows["machine"])

    def tidy(self, period_name: str) -> None:
        """Leave out a log's rows that are no records, and fill in what merged cells left empty."""
        names = {fold(period_name), fold(self.headings["period"])}
        repeats = self.where("period", lambda text: not text[:1].isdigit() and fold(text) in names)
        self.leave_out(repeats, "repeats the header")
        totals = self.where("period", lambda text: not text.isdigit() and SUMMARY.search(text))
        for name in "subsystem", "machine":
            totals |= self.where(name, is_total)
        self.leave_out(totals, "is a total")
        for name in filter(self.headings.__contains__, ("machine", "period", "subsystem")):
            self.fill_merged(name)
        for name in filter(self.headings.__contains__, ("machine", "period", "subsystem")):
            # A machine may be called anything.
            blank = self.where(name, (lambda t: not fold(t)) if name == "machine" else is_blank)
            self.leave_out(blank, f"has no {name}")

    def fill_merged(self, name: str) -> None:
        """Where a file's column is often empty, an empty cell is the one above it."""
        empty = self.where(name, lambda text: not text)
        files = self.rows["row"] // ROWS_A_FILE
        for file in np.unique(files[empty]):
            rows = np.flatnonzero(files == file)
            if not empty[rows[0]] and empty[rows].mean() > 0.4:
                above = np.maximum.accumulate(np.where(empty[rows], 0, rows))
                self.rows[name][rows] = self.rows[name][above]
                self.notes.append(f"An empty {name} was read as the one above, as if merged.")

    def check_errors(self, *names: str) -> None:
        """Name a spreadsheet's errors. Only a condition or a load can be done without."""
        for name in names:
            if not any(map(is_error, self.texts[name])):
                continue
            texts = self.first_rows(name)
            if not (errors := sorted(filter(is_error, texts), key=texts.__getitem__)):
                continue
            found = f"row {texts[errors[0]]}: the {name} column has cells with errors: "
            found += f"{listed(errors)}."
            if any(error.startswith(UNCALCULATED) for error in errors):
                raise InputError(
                    f"{found} Such a formula has no calculated value. Open the file in a "
                    "spreadsheet, recalculate it (Ctrl+Shift+F9 in LibreOffice), and save it."
                )
            if name not in ("condition", "load"):
                raise InputError(f"{found} Mend them in the spreadsheet, and save it again.")
            self.notes.append(f"Warning: from {found} Their {name} counts as not known.")

    def where(self, name: str, test: Callable[[str], object]) -> Bools:
        """The rows whose text in this column passes the test."""
        passes = np.fromiter(map(bool, map(test, self.texts[name])), bool)
        return np.asarray(passes[self.rows[name].astype(int)])

    def leave_out(self, which: Bools, reason: str) -> None:
        """Move some of `rows` to `left_out`."""
        if which.any():
            self.left_out[reason] += np.sort(self.rows["row"][which]).tolist()
            self.rows = self.rows[~which]

    def first_rows(self, name: str, which: Bools | slice = slice(None)) -> FirstRows:
        """The texts that a column still has."""
        codes, firsts = np.unique(self.rows[name][which].astype(int), return_index=True)
        numbers = self.rows["row"][which][firsts].tolist()
        return dict(zip(map(self.texts[name].__getitem__, codes.tolist()), numbers, strict=True))

    def translate(
        self, name: str, read: Callable[[str], float], which: Bools | slice = slice(None)
    ) -> None:
        """Replace a column's codes with what their texts mean."""
        meanings = {}
        errors = {}
        for text, number in self.first_rows(name, which).items():
            try:
                meanings[text] = read(text)
            except InputError as error:
                errors[text] = f"row {number}: {error}"
        if errors:
            first, *others = errors
            more = f" Other cells that cannot be read: {listed(others)}." if others else ""
            raise InputError(errors[first] + more)
        by_code = np.array([meanings.get(text, 0) for text in self.texts[name]])
        self.rows[name][which] = by_code[self.rows[name][which].astype(int)]

    def look_up(self, name: str, values: Mapping[str, float], blank: float = np.nan) -> Floats:
        """Each row's value by its text in this column."""
        by_code = np.array([values.get(text, blank) for text in self.texts[name]], float)
        return np.asarray(by_code[self.rows[name].astype(int)])

    def join(self, name: str, other: str) -> None:
        """Append another column's text to each cell of this one."""
        size = len(self.texts[other])
        pairs = self.rows[name].astype(int) * size + self.rows[other]
        distinct, self.rows[name] = np.unique(pairs, return_inverse=True)
        left = self.texts[name]
        right = self.texts[other]
        self.texts[name] = [
            f"{left[pair // size]} {right[pair % size]}".strip() for pair in distinct
        ]


def is_total(label: str) -> bool:
    """Whether a label is that of a row of totals."""
    return bool(re.fullmatch(f"{_TOTAL}:?", fold(label)))
