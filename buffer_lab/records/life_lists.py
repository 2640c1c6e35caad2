"""Reading a list of lives: a row for each unit, with its age at failure or suspension."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from buffer_env import InputError
from buffer_env.arrays import Bools
from buffer_env.errors import check_choice
from buffer_env.line.units import format_duration
from buffer_lab.records import words
from buffer_lab.records.cells import SUMMARY, Cells, FirstRows
from buffer_lab.records.formats import LogFormat
from buffer_lab.records.life_headings import ALIASES, NAMES, doubts_about, unit_of
from buffer_lab.records.numerals import (
    NotANumber,
    plain_numbers,
    read_numbers,
    read_seconds,
    read_times,
    unit_in,
)
from buffer_lab.records.periods import period_seconds
from buffer_lab.records.sources import RowsByReason, Sources
from buffer_lab.records.spreadsheets import Columns, MissingColumn, Table, fold, read_table
from buffer_lab.records.subsystems import chosen_groups, translate_subsystems
from buffer_lab.text import counted

_ROW = np.dtype(
    [(name, "i4") for name in ("row", "subsystem", "event", "censored")]
    + [(name, "f8") for name in ("age", "entry", "count")]
)
_THREE_DECIMALS = re.compile(r"\d+\.\d{3}|0")


class LifeList:
    """`rows` has the fields `subsystem`, `age` and `entry` in periods, `event` and `count`.

    `event` is 1 for a failure. A period lasts `seconds`, or 0 if that is not known, which are
    `hours`. Of the files' `total` rows, the others are in `left_out`.
    """

    def __init__(
        self, sources: Sources, groups: Sequence[str], period: timedelta | None, form: LogFormat
    ) -> None:
        for name in form.columns:
            check_choice("column", name, NAMES)
        chosen = chosen_groups(groups, form.subsystem)
        self.seconds = period_seconds(form, period)
        files: list[_File] = []
        with sources.blamed():
            for number, path in enumerate(sources.paths):
                table = sources.numbered(number, _read(path, form, len(chosen) > 1))
                files.append(_File(table, form, self.seconds, groups, chosen))
                self.seconds = files[-1].seconds
            if len({file.has_unit for file in files}) > 1:
                raise InputError("only some files give their ages a unit. Pass --time-unit.")
        self.hours = self.seconds / 3600 or None
        self.rows: NDArray[Any] = np.concatenate([file.rows for file in files])
        self.total = sum(file.total for file in files)
        self.unused = list(dict.fromkeys(heading for file in files for heading in file.unused))
        self.notes = list(dict.fromkeys(note for file in files for note in file.notes))
        self.left_out: RowsByReason = {}
        for file in files:
            for reason, numbers in file.left_out.items():
                self.left_out.setdefault(reason, []).extend(numbers)


class _File(Cells):
    def __init__(
        self,
        table: Table,
        form: LogFormat,
        seconds: int,
        groups: Sequence[str],
        chosen: Sequence[int],
    ) -> None:
        super().__init__(table, _ROW, measures=("age", "entry"))
        self._form = form
        self._by_commas = table.by_commas
        self.seconds = seconds
        self.has_unit = False
        self._tidy()
        translate_subsystems(self, groups, chosen, form.sides)
        self.check_errors("age", "entry", "count", "event", "censored")
        self._translate_counts()
        self._translate_statuses()
        self._translate_ages()
        self._leave_out_what_tells_nothing()
        self.check_any("lives")
        roles = (f"the {name} from '{text}'" for name, text in self.headings.items() if text)
        self.notes.insert(0, f"Each row was read as a life: {', '.join(roles) or 'its age'}.")
        self.notes += doubts_about(self.headings, self.unused)

    def _tidy(self) -> None:
        # In the order of characters, these are the texts that do not start with a digit.
        worded = {text for text in self.texts["age"] if not "0" <= text < ":"}
        heading = fold(self.headings["age"])
        for reason, texts in (
            ("has no age", set(filter(words.is_blank, worded))),
            ("repeats the header", {text for text in worded if fold(text) == heading}),
            ("is a total", set(filter(SUMMARY.search, worded))),
        ):
            self.leave_out(self.among("age", texts), reason)
        if ageless := self.left_out.get("has no age"):
            self.notes.append(
                f"Warning: {counted(len(ageless), 'row')} had no age, such as row {ageless[0]}. A "
                "unit that has not failed needs its age so far, or the life comes out too short."
            )
        for name in "subsystem", "event", "censored":
            self.leave_out(self.where(name, SUMMARY.fullmatch), "is a total")
        if "subsystem" in self.headings:
            self.fill_merged("subsystem")

    def _translate_counts(self) -> None:
        if "count" not in self.headings:
            self.rows["count"] = 1
            return
        try:
            texts = self.first_rows("count")
            numbers = read_numbers(texts, "count", self._form.decimal_mark, whole=True)
        except NotANumber as error:
            raise InputError(f"{error} Give the number of units that the row stands for.") from None
        counts = self.rows["count"] = self.look_up("count", numbers)
        self._refuse(counts < 0, "the count is negative")
        numbers_the_rows = len(counts) > 3 and (np.diff(counts) == 1).all() and counts[0] <= 1
        if numbers_the_rows and fold(self.headings["count"]) == "n":
            self.unused.append(self.headings.pop("count"))
            self.rows["count"] = 1

    def _translate_statuses(self) -> None:
        present = [name for name in ("event", "censored") if name in self.headings]
        for name in present:
            texts = self.first_rows(name)
            self.translate(
                name, words.status_reader(texts, name == "censored", self._form.statuses)
            )
        if len(present) == 2:
            headings = " and ".join(repr(self.headings[name]) for name in present)
            self._refuse(self.rows["event"] != self.rows["censored"], f"{headings} disagree")
        self.rows["event"] = self.rows[present[0]] if present else 1

    def _translate_ages(self) -> None:
        unit = self._translate_times("age", 0)
        if "entry" in self.headings and self._translate_times("entry", unit) and not unit:
            raise InputError("its entry has a unit of time, and its age none. Pass --time-unit.")
        self._refuse((self.rows["age"] < 0) | (self.rows["entry"] < 0), "an age is negative")
        self._refuse(
            self.rows["entry"] > self.rows["age"] * (1 + 1e-12),
            "the entry is past the age. Both count from new, and the entry is the age at which "
            "records began",
        )
        self.rows["entry"] = np.minimum(self.rows["entry"], self.rows["age"])

    def _translate_times(self, name: str, usual_unit: int) -> int:
        """Make the column periods. Return the seconds that its numbers count, or 0 for periods."""
        if (plain := plain_numbers(self.texts[name], self._form.decimal_mark, False)) is not None:
            unit = self._unit(name, {}, usual_unit)
            numbers = np.nan_to_num(self.by_code(name, plain))
        else:
            texts = {t: row for t, row in self.first_rows(name).items() if not words.is_blank(t)}
            unit = self._unit(name, texts, usual_unit)
            numbers = self.look_up(name, self._numbers(name, texts, unit), blank=0)
        self.rows[name] = numbers * self._periods_in(unit)
        return unit

    def _unit(self, name: str, texts: FirstRows, otherwise: int) -> int:
        declared = self._form.time_unit
        if declared:
            return 0 if declared in ("period", "periods") else read_seconds(declared)
        if by_heading := unit_of(self.headings[name]):
            return by_heading
        units = {text: unit for text in texts if (unit := unit_in(text))}
        bare = (text for text in texts if text not in units and text.strip("0.,"))
        if len(set(units.values())) > 1 and (text := next(bare, None)):
            raise InputError(
                f"row {texts[text]}: the {name} '{text:.60}' has no unit, and the others have "
                "several. Add it, or pass --time-unit."
            )
        return min(units.values(), default=otherwise)

    def _numbers(self, name: str, texts: FirstRows, unit: int) -> dict[str, float]:
        mark = self._form.decimal_mark
        if self._by_commas and all(map(_THREE_DECIMALS.fullmatch, texts)):
            mark = mark or "."
        try:
            return read_times(texts, name, mark, unit) if unit else read_numbers(texts, name, mark)
        except NotANumber as error:
            raise InputError(
                f"{error} Give a running time, such as 1200 or 50d. For dates, pass --events."
            ) from None

    def _periods_in(self, unit: int) -> float:
        if not unit:
            return 1
        if not self.seconds:
            self.seconds = unit
            self.notes.append(
                f"The base has no period, so one was taken to be {_spelt(unit)}, the unit of the "
                "ages. Its rates and costs must be for that long (see --period-length)."
            )
        self.has_unit = True
        self.notes.append(f"Ages were read in units of {_spelt(unit)} (see --time-unit).")
        return unit / self.seconds

    def _leave_out_what_tells_nothing(self) -> None:
        self.leave_out(self.rows["count"] == 0, "counts no unit")
        at_once = (self.rows["age"] == 0) & (self.rows["event"] == 1)
        if at_once.any():
            self.notes.append(
                f"Warning: {counted(int(at_once.sum()), 'row')} with a failure at age 0 had to be "
                "left out, as no Weibull life ends there. If those units ran, give their ages."
            )
        self.leave_out(at_once, "failed at age 0")
        unwatched = (self.rows["age"] == self.rows["entry"]) & (self.rows["event"] == 0)
        self.leave_out(unwatched, "was suspended before it was seen to run")

    def _refuse(self, which: Bools, fault: str) -> None:
        if which.any():
            raise InputError(f"row {self.rows['row'][which][0]}: {fault}. Correct it.")


def _read(path: Path, form: LogFormat, needs_group: bool) -> Table:
    """The table, with our names for its columns."""
    given = {NAMES[name]: heading for name, heading in form.columns.items()}
    if len({*map(fold, given.values())}) < len(given):
        raise InputError("--column gives two columns the same header. Name each its own.")
    needed = list(dict.fromkeys(["age", *["subsystem"] * needs_group, *given]))
    # A header that the user gave to one column cannot be another's by default.
    barred = {*map(fold, given.values())}
    barred |= {"event", "censored"} if given.keys() & {"event", "censored"} else set()
    optional = [n for n in dict.fromkeys(NAMES.values()) if n not in needed and n not in barred]
    ours = {given.get(name, name): name for name in (*needed, *optional)}
    aliases = [{n: tier[n] for n in tier if n not in given} for tier in ALIASES]
    headings = list(ours)
    columns = Columns(headings[: len(needed)], optional, aliases, remarks=True)
    try:
        table = read_table(
            path, columns, with_others=True, sheet=form.sheet, encoding=form.encoding
        )
    except MissingColumn as error:
        names = ",".join(f"{ours[heading]}=NAME" for heading in error.columns)
        other = ", or say with --subsystem which one the whole list is about"
        raise InputError(
            f"{error} Name your own with --column {names}{other * ('subsystem' in error.columns)}."
        ) from None
    named = {ours[name]: text for name, text in table.headings.items()}
    rows = _with_totals_marked(table) if table.others else table.rows
    return replace(table, headings=named, rows=rows)


def _with_totals_marked(table: Table) -> Iterator[tuple[int, list[str]]]:
    """The rows without their other cells. A label such as 'Total' among those replaces the age."""
    width = len(table.headings)
    for number, cells in table.rows:
        if SUMMARY.fullmatch(label := cells[width].rstrip(":")):
            cells[0] = label
        yield number, cells[:width]


def _spelt(seconds: int) -> str:
    return "1d" if seconds == 86_400 else format_duration(timedelta(seconds=seconds))
