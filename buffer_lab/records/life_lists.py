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
from buffer_env.line.units import format_duration
from buffer_lab.records import roles, words
from buffer_lab.records.cells import SUMMARY, Cells
from buffer_lab.records.formats import LogFormat
from buffer_lab.records.numerals import NotANumber, read_column, read_seconds, unit_in, unit_of
from buffer_lab.records.periods import period_seconds
from buffer_lab.records.sources import Sources, merged
from buffer_lab.records.spreadsheets import Table, fold
from buffer_lab.text import counted

_ROW = np.dtype(
    [(name, "i4") for name in ("row", "subsystem", "event", "censored")]
    + [(name, "f8") for name in ("age", "entry", "count")]
)
_THREE_DECIMALS = re.compile(r"\d+\.\d{3}|0|")


class LifeList:
    """`rows` has the fields `subsystem`, `age` and `entry` in periods, `event` and `count`.

    `event` is 1 for a failure. A period lasts `seconds`, or 0 if that is not known, which are
    `hours`. Of the files' `total` rows, the others are in `left_out`.
    """

    def __init__(
        self, sources: Sources, groups: Sequence[str], period: timedelta | None, form: LogFormat
    ) -> None:
        chosen = words.chosen_groups(groups, form.subsystem)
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
        self.left_out = merged(file.left_out for file in files)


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
        self.translate_subsystems(groups, chosen, form.sides)
        self.check_errors("age", "entry", "count", "event", "censored")
        self._translate_counts()
        self._translate_statuses()
        self._translate_ages()
        self._leave_out_what_tells_nothing()
        self.check_any("lives")
        read = (f"the {name} from '{text}'" for name, text in self.headings.items() if text)
        self.notes.insert(0, f"Each row was read as a life: {', '.join(read) or 'its age'}.")
        self._note_doubts()

    def _note_doubts(self) -> None:
        """On what the headings leave open."""
        headings = self.headings
        if not headings.keys() & {"event", "censored"}:
            note = "o column says how a life ended, so each was read as a failure."
            remedy = "To name one, pass --column event=NAME or censored=NAME."
            self.notes.append(f"Warning: n{note} {remedy}" if self.unused else f"N{note}")
        if fold(headings.get("censored", "")) in ("censor", "cens", "censoring"):
            self.notes.append(
                f"Programs differ on what 1 means under '{headings['censored']}'. Here it is a "
                "suspension. For the reverse, pass --status 1=failed,0=suspended."
            )
        if re.search(r"[(\[]", headings["age"]) and not unit_of(headings["age"]):
            self.notes.append(
                f"'{headings['age']}' names no unit of time, so its ages count periods unless "
                "--time-unit says otherwise."
            )
        for text in self.unused:
            if re.search(r"entry|trunc|censor|suspen|weight|^(age|time|life)\b", fold(text)):
                self.notes.append(f"Warning: the column '{text}' was not used: see --column.")

    def _tidy(self) -> None:
        self.leave_out_remarks("age", "subsystem", "event", "censored")
        if ageless := self.left_out.get("has no age"):
            self.notes.append(
                f"Warning: {counted(len(ageless), 'row')} had no age, such as row {ageless[0]}. A "
                "unit that has not failed needs its age so far, or the life comes out too short."
            )

    def _translate_counts(self) -> None:
        if "count" not in self.headings:
            self.rows["count"] = 1
            return
        try:
            counts = read_column(self, "count", self._form.decimal_mark, whole=True)
        except NotANumber as error:
            raise InputError(f"{error} Give the number of units that the row stands for.") from None
        self.rows["count"] = counts
        self._refuse(~(counts >= 0), "the count is missing or negative")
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
        unit = self._unit(name, usual_unit)
        mark = self._form.decimal_mark
        if self._by_commas and all(map(_THREE_DECIMALS.fullmatch, self.texts[name])):
            mark = mark or "."
        try:
            numbers = np.nan_to_num(read_column(self, name, mark, unit))
        except NotANumber as error:
            raise InputError(
                f"{error} Give a running time, such as 1200 or 50d. For dates, pass --events."
            ) from None
        self.rows[name] = numbers * self._periods_in(unit)
        return unit

    def _unit(self, name: str, otherwise: int) -> int:
        if declared := self._form.time_unit:
            return 0 if declared in ("period", "periods") else read_seconds(declared)
        if by_heading := unit_of(self.headings[name]):
            return by_heading
        if not re.search(r"[^\d.,]", "".join(self.texts[name])):
            return otherwise
        texts = self.first_rows(name)
        units = {text: unit for text in texts if (unit := unit_in(text))}
        bare = (text for text in texts if text not in units and re.search("[1-9]", text))
        if len(set(units.values())) > 1 and (text := next(bare, None)):
            raise InputError(
                f"row {texts[text]}: the {name} '{text:.60}' has no unit, and the others have "
                "several. Add it, or pass --time-unit."
            )
        return min(units.values(), default=otherwise)

    def _periods_in(self, unit: int) -> float:
        if not unit:
            return 1
        name = format_duration(timedelta(seconds=unit))
        if not self.seconds:
            self.seconds = unit
            self.notes.append(
                f"The base has no period, so one was taken to be {name}, the unit of the "
                "ages. Its rates and costs must be for that long (see --period-length)."
            )
        self.has_unit = True
        self.notes.append(f"Ages were read in units of {name} (see --time-unit).")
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
    required = ["age", *["subsystem"] * needs_group]
    table = roles.read_roles(path, form, roles.LIVES, required, roles.LIVES[0])
    return replace(table, rows=_with_totals_marked(table)) if table.others else table


def _with_totals_marked(table: Table) -> Iterator[tuple[int, list[str]]]:
    """The rows without their other cells. A label such as 'Total' among those replaces the age."""
    width = len(table.headings)
    for number, cells in table.rows:
        if SUMMARY.fullmatch(label := cells[width].rstrip(":")):
            cells[0] = label
        yield number, cells[:width]
