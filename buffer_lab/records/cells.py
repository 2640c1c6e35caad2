"""A table's cells as codes, so that each distinct text is read once, and the rows left out."""

import contextlib
import difflib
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
from buffer_lab.records.formats import LogFormat
from buffer_lab.records.sources import ROWS_A_FILE, Account
from buffer_lab.records.spreadsheets import Table, fold
from buffer_lab.records.spreadsheets.surveys import UNCALCULATED
from buffer_lab.records.spreadsheets.tables import is_error
from buffer_lab.text import listed

FirstRows = dict[str, int]  # Each distinct text of a column, and the first row that has it.

_ROWS_AT_ONCE = 200
_TOTAL = r"(?:grand |sub-? ?)?(?:totals?|totale|totaal|sum|summe|suma|somme|gesamt\w*)"
_TOTAL_ALONE = re.compile(rf"(?:{_TOTAL}|average|mean):?", re.IGNORECASE)
SUMMARY = re.compile(rf"\b(?:{_TOTAL}|average|mean|count)\b", re.IGNORECASE)


class Cells:
    """`rows` has the field `row`, and one for each column: a code until it is translated.

    Each row of the file that is not blank is in `rows`, or left out in the `account`. A
    column that is not among `headings` is empty. The cells of `measures` seldom repeat, so each
    has a code to itself. `others` has the columns that the table's rows hold beyond its headings.
    """

    def __init__(
        self, table: Table, fields: np.dtype[Any], account: Account, measures: Collection[str] = ()
    ) -> None:
        self.table = table
        self.headings = dict(table.headings)
        self.account = account
        self.notes = account.notes
        self.texts: dict[str, list[str]] = defaultdict(lambda: [""])
        self.texts |= {name: [] for name in self.headings}
        codes: dict[str, dict[str, int]] = {n: {} for n in self.headings if n not in measures}
        columns = {name: array("i") for name in ("row", *codes)}
        self.others: dict[str, list[str]] = defaultdict(list)
        while batch := list(itertools.islice(table.rows, _ROWS_AT_ONCE)):
            numbers, rows = zip(*batch, strict=True)
            columns["row"].extend(numbers)
            by_column = zip(*rows, strict=True)
            for name, texts in zip(self.headings, by_column, strict=False):
                if name in measures:
                    self.texts[name] += texts
                else:
                    known = codes[name]
                    columns[name].extend([known.setdefault(text, len(known)) for text in texts])
            for heading, texts in dict(zip(table.others, by_column, strict=False)).items():
                self.others[heading] += texts
        self.rows = np.zeros(len(columns["row"]), fields)
        for name in "row", *self.headings:
            self.rows[name] = np.arange(len(self.rows)) if name in measures else columns[name]
        self.texts |= {name: list(known) for name, known in codes.items()}
        account.rows += len(self.rows)
        account.unused += table.others

    @property
    def machines(self) -> Ints:
        """A number for each row's machine, across subsystems."""
        return np.asarray(self.rows["subsystem"].astype(int) << 32 | self.rows["machine"])

    def leave_out_remarks(self, time: str, *labels: str) -> None:
        """Leave out repeated headers and totals, by the column `time` or one of the `labels`."""
        heading = fold(self.headings[time])
        repeats = self.where_worded(time, lambda text: text and fold(text) == heading)
        self.leave_out(repeats, "repeats the header")
        totals = self.where_worded(time, SUMMARY.search)
        for name in labels:
            totals |= self.where(name, _TOTAL_ALONE.fullmatch)
        self.leave_out(totals, "is a total")

    def translate_subsystems(self, names: Sequence[str], form: LogFormat) -> None:
        """Make `subsystem` a position among `names`, and leave out the rows of other groups.

        Without such a column the machines' names must tell, unless they can all be of one group.
        """
        chosen = words.chosen_groups(names, form.subsystem)
        read = words.subsystem_reader(names, form.sides)
        column = "subsystem" if "subsystem" in self.headings else "machine"
        self.check_errors(column)
        texts = self.first_rows(column)
        known = {}
        for text in texts if column == "subsystem" or names[1:] or form.sides else ():
            with contextlib.suppress(InputError):
                known[text] = read(text)
        if column == "machine" and not chosen[1:] and {*known.values()} <= {*chosen}:
            self.rows["subsystem"] = chosen[0]
            return
        if not (known or "subsystem" in self.headings):
            raise InputError(
                "has no column 'subsystem', and its machines are not named after the base's "
                f"{listed(names)}. Name it with --column subsystem=NAME, say with --subsystem "
                'which one the whole file is about, or place each machine with --side "M1=NAME".'
            )
        # Beside a chosen subsystem the others need no meaning, unless they may be misspelt.
        wanted = [names[number].lower() for number in chosen]
        for text in texts.keys() - known.keys() if form.subsystem else ():
            if not difflib.get_close_matches(fold(text), wanted, cutoff=0.55):
                known[text] = len(names)
        blank = self.where(column, words.is_blank)
        self.leave_out(blank, f"has no {column}")
        self.texts["subsystem"] = self.texts[column]
        self.rows["subsystem"] = self.rows[column]
        self.translate("subsystem", lambda text: known[text] if text in known else read(text))
        self.leave_out(~np.isin(self.rows["subsystem"], chosen), "is about another subsystem")
        if others := [text for text in texts if text and known.get(text) not in chosen]:
            self.notes.append(f"Left out, as of other subsystems: {listed(others)}.")

    def fill_merged(self, name: str, once: bool = False) -> None:
        """Where a file's column is often empty, an empty cell is the one above it.

        With `once`, only if no text is written twice, as in a list under subheadings.
        """
        empty = self.among(name, [""])
        files = self.rows["row"] // ROWS_A_FILE
        for file in np.unique(files[empty]):
            rows = np.flatnonzero(files == file)
            written = self.rows[name][rows][~empty[rows]]
            repeats = once and len(np.unique(written)) < len(written)
            if not empty[rows[0]] and empty[rows].mean() > 0.4 and not repeats:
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
            self.account.warn(f"from {row} on, {found} Their {name} counts as not known.")

    def where(self, name: str, test: Callable[[str], object]) -> Bools:
        """The rows whose text in this column passes the test."""
        passes = np.fromiter(map(bool, map(test, self.texts[name])), bool)
        return np.asarray(passes[self.rows[name].astype(int)])

    def where_worded(self, name: str, test: Callable[[str], object]) -> Bools:
        """The same, for a test that no text passes which starts with a digit. It is quicker."""
        return self.among(name, filter(test, {t for t in self.texts[name] if not "0" <= t < ":"}))

    def among(self, name: str, texts: Iterable[str]) -> Bools:
        """The rows whose text in this column is one of these."""
        wanted = set(texts)
        return self.where(name, wanted.__contains__) if wanted else np.zeros(len(self.rows), bool)

    def leave_out(self, which: Bools, reason: str) -> None:
        """Take these out of `rows`."""
        self.rows = self.account.without(self.rows, which, reason)

    def refuse(self, which: Bools, fault: str) -> None:
        """Name the first of these rows."""
        if which.any():
            raise InputError(f"row {self.rows['row'][which][0]}: {fault}. Correct it.")

    def set_aside(self, names: Collection[str]) -> None:
        """Count the columns of these roles among the unused."""
        for name in [name for name in self.headings if name in names]:
            self.account.unused.append(self.headings.pop(name))

    def check_any(self, records: str) -> None:
        """Refuse a table that has no rows, or of which all were left out."""
        if len(self.rows):
            return
        why = "".join(f" Its row {rows[0]} {it}." for it, rows in self.account.left_out.items())
        raise InputError(f"has no {records} left.{why} Check the file, --where and --subsystem.")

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

    def join(self, name: str, other: str, joined: Callable[[str, str], str]) -> None:
        """Make each cell of a column from its text and that of another column."""
        size = len(self.texts[other])
        pairs = self.rows[name].astype(int) * size + self.rows[other].astype(int)
        distinct, self.rows[name] = np.unique(pairs, return_inverse=True)
        left = self.texts[name]
        right = self.texts[other]
        self.texts[name] = [joined(left[pair // size], right[pair % size]) for pair in distinct]
