"""A table's cells as codes, so that each distinct text is read once, and the rows left out."""

import itertools
import re
from array import array
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from buffer_env import InputError
from buffer_env.arrays import Bools, Floats, Ints
from buffer_lab.records import words
from buffer_lab.records.formats import COLUMNS
from buffer_lab.records.sources import ROWS_A_FILE
from buffer_lab.records.spreadsheets import Table, fold
from buffer_lab.records.spreadsheets.surveys import UNCALCULATED
from buffer_lab.records.spreadsheets.tables import is_error
from buffer_lab.text import listed

FirstRows = dict[str, int]  # Each distinct text of a column, and the first row that has it.

_ROWS_AT_ONCE = 200
_FRACTIONAL = ("period", "end", "load")
_LOG_ROW = np.dtype(
    [(name, "f8" if name in _FRACTIONAL else "i4") for name in ("row", "time", *COLUMNS)]
)
_TOTAL = r"(?:grand |sub-? ?)?(?:totals?|totale|totaal|sum|summe|suma|somme|gesamt\w*)"
_TOTAL_ALONE = re.compile(rf"(?:{_TOTAL}|average|mean):?", re.IGNORECASE)
SUMMARY = re.compile(rf"\b(?:{_TOTAL}|average|mean|count)\b", re.IGNORECASE)


class Cells:
    """`rows` has the field `row`, and one for each column: a code until it is translated.

    Each row of the file that is not blank is in `rows`, or in `left_out` under its reason. A
    column that is not among `headings` is empty. The cells of `measures` seldom repeat, so each
    has a code to itself.
    """

    def __init__(
        self, table: Table, fields: np.dtype[Any] = _LOG_ROW, measures: Collection[str] = ()
    ) -> None:
        self.headings = dict(table.headings)
        self.unused = list(table.others)
        self.left_out: dict[str, list[int]] = defaultdict(list)
        self.notes: list[str] = []
        self.texts: dict[str, list[str]] = defaultdict(lambda: [""])
        self.texts |= {name: [] for name in self.headings}
        codes: dict[str, dict[str, int]] = {n: {} for n in self.headings if n not in measures}
        columns = {name: array("i") for name in ("row", *codes)}
        while batch := list(itertools.islice(table.rows, _ROWS_AT_ONCE)):
            numbers, rows = zip(*batch, strict=True)
            columns["row"].extend(numbers)
            for name, texts in zip(self.headings, zip(*rows, strict=True), strict=True):
                if name in measures:
                    self.texts[name] += texts
                else:
                    known = codes[name]
                    columns[name].extend([known.setdefault(text, len(known)) for text in texts])
        self.rows = np.zeros(len(columns["row"]), fields)
        for name in "row", *self.headings:
            self.rows[name] = np.arange(len(self.rows)) if name in measures else columns[name]
        self.texts |= {name: list(known) for name, known in codes.items()}
        self.total = len(self.rows)

    @property
    def machines(self) -> Ints:
        """A number for each row's machine, across subsystems."""
        return np.asarray(self.rows["subsystem"].astype(int) << 32 | self.rows["machine"])

    def leave_out_remarks(self, time: str, *labels: str) -> None:
        """Leave out repeated headers, totals, and rows with nothing in the column `time`.

        A total may also stand in one of the `labels`. Cells that were merged are filled first.
        """
        # In the order of characters, these are the texts that do not start with a digit.
        worded = {text for text in self.texts[time] if not "0" <= text < ":"}
        repeats = (text for text in worded if text and fold(text) == fold(self.headings[time]))
        self.leave_out(self.among(time, repeats), "repeats the header")
        totals = self.among(time, filter(SUMMARY.search, worded))
        for name in labels:
            totals |= self.where(name, _TOTAL_ALONE.fullmatch)
        self.leave_out(totals, "is a total")
        for name in filter(self.headings.__contains__, ("machine", "period", "subsystem")):
            self.fill_merged(name)
        self.leave_out(self.among(time, filter(words.is_blank, worded)), f"has no {time}")

    def translate_subsystems(
        self, names: Sequence[str], chosen: Sequence[int], sides: Mapping[str, str]
    ) -> None:
        """Make `subsystem` a position among `names`, and leave out the groups not `chosen`."""
        self.check_errors("subsystem")
        if "subsystem" in self.headings:
            self.translate("subsystem", words.subsystem_reader(names, sides))
            self.leave_out(~np.isin(self.rows["subsystem"], chosen), "is about another subsystem")
        elif len(chosen) == 1:
            self.rows["subsystem"] = chosen[0]
        else:
            raise InputError(
                "does not say which subsystem a machine is in. Pass --subsystem, or put the "
                f"subsystem before each machine's name, as in '{names[0]} M1'."
            )

    def fill_merged(self, name: str) -> None:
        """Where a file's column is often empty, an empty cell is the one above it."""
        empty = self.among(name, [""])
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
            if " in " not in "".join(self.texts[name]):  # Each error has its place.
                continue
            texts = self.first_rows(name)
            if not (errors := sorted(filter(is_error, texts), key=texts.__getitem__)):
                continue
            row = f"row {texts[errors[0]]}"
            found = f"the {name} column has cells with errors: {listed(errors, 5)}."
            if any(error.startswith(UNCALCULATED) for error in errors):
                raise InputError(
                    f"{row}: {found} Such a formula has no calculated value. Open the file in a "
                    "spreadsheet, recalculate it (Ctrl+Shift+F9 in LibreOffice), and save it."
                )
            if name not in ("condition", "load"):
                raise InputError(f"{row}: {found} Mend them in the spreadsheet, and save it again.")
            self.notes.append(f"Warning: from {row} on, {found} Their {name} counts as not known.")

    def where(self, name: str, test: Callable[[str], object]) -> Bools:
        """The rows whose text in this column passes the test."""
        passes = np.fromiter(map(bool, map(test, self.texts[name])), bool)
        return np.asarray(passes[self.rows[name].astype(int)])

    def among(self, name: str, texts: Iterable[str]) -> Bools:
        """The rows whose text in this column is one of these."""
        wanted = set(texts)
        return self.where(name, wanted.__contains__) if wanted else np.zeros(len(self.rows), bool)

    def leave_out(self, which: Bools, reason: str) -> None:
        """Move some of `rows` to `left_out`."""
        if which.any():
            self.left_out[reason] += np.sort(self.rows["row"][which]).tolist()
            self.rows = self.rows[~which]

    def check_any(self, records: str) -> None:
        """Refuse a table that has no rows, or of which all were left out."""
        if len(self.rows):
            return
        why = "".join(f" Its row {rows[0]} {reason}." for reason, rows in self.left_out.items())
        raise InputError(f"has no {records} below its header.{why} Check the file and --subsystem.")

    def first_rows(self, name: str, which: Bools | slice = slice(None)) -> FirstRows:
        """The texts that a column still has."""
        codes, firsts = np.unique(self.rows[name][which].astype(int), return_index=True)
        numbers = self.rows["row"][which][firsts].tolist()
        first_rows: FirstRows = {}
        for code, number in zip(codes.tolist(), numbers, strict=True):
            first_rows.setdefault(self.texts[name][code], number)
        return first_rows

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

    def by_code(self, name: str, values: Floats) -> Floats:
        """Each row's value, from one for each of the column's `texts`."""
        return np.asarray(values[self.rows[name].astype(int)])

    def look_up(self, name: str, values: Mapping[str, float], blank: float = np.nan) -> Floats:
        """Each row's value by its text in this column."""
        return self.by_code(name, np.array([values.get(t, blank) for t in self.texts[name]], float))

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
