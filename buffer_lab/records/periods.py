"""The time of each row in periods, from period numbers, running hours, or dates and times."""

import re
from datetime import datetime, timedelta

import numpy as np

from buffer_env import InputError
from buffer_env.errors import check_choice
from buffer_env.line.units import format_duration
from buffer_lab.records.cells import Cells, FirstRows
from buffer_lab.records.cutting import period_start
from buffer_lab.records.dates import DATE_ORDERS
from buffer_lab.records.formats import LogFormat
from buffer_lab.records.holidays import Holidays
from buffer_lab.records.hours import DAY, HOUR, WorkingHours
from buffer_lab.records.numerals import (
    DECIMAL_MARKS,
    DURATION,
    NotANumber,
    is_number,
    plain_numbers,
    read_numbers,
    read_seconds,
    read_times,
    unit_in,
)
from buffer_lab.records.spreadsheets import fold
from buffer_lab.records.timetable import Timetable
from buffer_lab.records.words import is_blank

HOURS_HEADING = re.compile(r"hours?\b|\bhrs?\b|\bh\b|stunden|heures|horas")

_SERIAL = re.compile(r"[2-7]\d{4}(?:[.,]\d+)?")  # A spreadsheet's day numbers, 1954 to 2119.
_PLAUSIBLE_DAYS = 32_874, 51_136  # 1990 to 2040.
_COMPACT_DATE = re.compile(r"(?:19|20)\d\d[01]\d[0-3]\d(?:\d{4}|\d{6})?(?:\.0)?")


def period_seconds(form: LogFormat, period: timedelta | None) -> int:
    """A period's length by the base's `period` and the format, or 0 if neither gives it."""
    if form.decimal_mark not in (None, *DECIMAL_MARKS):
        raise InputError(f"The decimal mark is '.' or ',', not '{form.decimal_mark}'.")
    of_base = round(period.total_seconds()) if period else 0
    if form.period_length is None:
        return of_base
    if period and read_seconds(form.period_length) != of_base:
        raise InputError(
            f"--period-length is {form.period_length}, but the base's rates and costs are "
            f"for a period of {format_duration(period)}. Leave it out, or change the base."
        )
    return read_seconds(form.period_length)


class Clock:
    """`seconds` is a period's length, or 0. `hours` is its running time, if it is known.

    With `separate_meters`, each machine has its own count of running hours, so times on two
    machines cannot be compared.
    """

    def __init__(self, form: LogFormat, period: timedelta | None) -> None:
        check_choice("date order", form.date_order, DATE_ORDERS)
        self._form = form
        self.separate_meters = False
        self.seconds = period_seconds(form, period)
        self._name = form.period_length or format_duration(period or timedelta())
        self._week = None if form.working_hours is None else WorkingHours(form.working_hours)
        self._holidays = None if form.holidays is None else Holidays(form.holidays, form)
        running = self._week.within(self.seconds) if self._week else self.seconds
        self.hours = running / HOUR or None

    def place(self, cells: Cells) -> None:
        """Translate the columns `period` and `end`."""
        unit = self._unit(cells)
        for name in "time", "shift":
            if unit is None and self._completes_dates(cells, name):
                cells.check_errors(name)
                cells.texts["period"] = [t.removesuffix(" 00:00:00") for t in cells.texts["period"]]
                cells.join("period", name)
            elif name in cells.headings:
                cells.unused.append(cells.headings[name])
        if unit is None:
            timetable = Timetable(self._form, self.seconds, self._week, self._holidays)
            timetable.place(cells, _times_in(cells), self._name)
            return
        self._translate_numbers(cells, unit)
        if self._week or self._holidays:
            option = "--working-hours" if self._week else "--holidays"
            raise InputError(
                f"its periods are numbers, and {option} is for dates and times. Leave it out."
            )
        if unit:
            self._place_running_time(cells, unit)

    def _translate_numbers(self, cells: Cells, unit: int) -> None:
        starts = cells.texts["period"]
        plain = plain_numbers(starts + cells.texts["end"], self._form.decimal_mark, whole=not unit)
        if plain is not None:
            cells.rows["period"] = cells.by_code("period", plain)
            cells.rows["end"] = cells.by_code("end", plain[len(starts) :])
            return
        numbers = self._numbers(_times_in(cells), unit)
        for name in "period", "end":
            cells.rows[name] = cells.look_up(name, numbers)

    def _numbers(self, texts: FirstRows, unit: int) -> dict[str, float]:
        try:
            if unit:
                return read_times(texts, "period", self._form.decimal_mark, unit)
            return read_numbers(texts, "period", self._form.decimal_mark, whole=True)
        except NotANumber as error:
            remedy = (
                "Correct it, or check --time-unit."
                if unit
                else "If the column holds dates, times or running hours, give --period-length, "
                "such as 1d or 8h."
            )
            raise InputError(f"{error} {remedy}") from None

    def _unit(self, cells: Cells) -> int | None:
        """The seconds that a number counts, 0 if it counts periods, or None for dates."""
        form = self._form
        if form.time_unit in ("period", "periods") or not (self.seconds or form.time_unit):
            return 0
        if not self.seconds:
            raise InputError("--time-unit needs the length of a period. Give --period-length.")
        if form.time_unit:
            return read_seconds(form.time_unit)
        texts = cells.first_rows("period")
        in_hours = HOURS_HEADING.search(fold(cells.headings["period"]))
        units = {text: unit for text in texts if (unit := unit_in(text))}
        # Up to 24:00, a duration could as well be a time of day.
        hours = [int(found[1]) for text in units if (found := DURATION.fullmatch(text))]
        if hours and max(hours) <= 24 and not in_hours:
            return None
        numbers = len(units) + sum(map(is_number, texts))
        if 2 * numbers <= len(texts) or all(map(_COMPACT_DATE.fullmatch, texts)):
            return None
        if in_hours or units:
            return HOUR if in_hours else min(units.values())
        if all(map(_SERIAL.fullmatch, texts)):
            self._spell_out_day_numbers(cells)
            return None
        if not all(is_number(text, whole=True) for text in texts):
            return HOUR
        if not form.period_length or self.seconds == HOUR:
            return 0
        if not form.events and self.seconds > HOUR and _usual_step(cells, form.decimal_mark) == 1:
            return 0
        raise InputError(
            "its periods are plain numbers. Say what they count: --time-unit period, or "
            "--time-unit h for running hours."
        )

    def _spell_out_day_numbers(self, cells: Cells) -> None:
        days = np.sort([float(text.replace(",", ".")) for text in cells.first_rows("period")])
        origin = datetime(1899, 12, 30, 0, 0, 0, 500_000)  # Half a second, to round.
        for name in "period", "end":
            cells.texts[name] = [
                f"{origin + timedelta(float(text.replace(',', '.'))):%Y-%m-%d %H:%M:%S}"
                if _SERIAL.fullmatch(text)
                else text
                for text in cells.texts[name]
            ]
        sparse = not self._form.events and np.ptp(days) * DAY > 4 * self.seconds * len(days)
        doubtful = sparse or days[0] < _PLAUSIBLE_DAYS[0] or days[-1] > _PLAUSIBLE_DAYS[1]
        note = "periods were read as a spreadsheet's day numbers. For hours, pass --time-unit h."
        cells.notes.append(f"Warning: the {note}" if doubtful else f"The {note}")

    def _completes_dates(self, cells: Cells, name: str) -> bool:
        """Whether a column of shifts or times says when in the day the dates are."""
        if name not in cells.headings or "end" in cells.headings or self.seconds >= DAY:
            return False
        if name == "time" and "shift" in self._form.columns:
            return False
        texts = cells.first_rows("period")
        has_times = any(":" in text.removesuffix(" 00:00:00") for text in texts)
        return not has_times and (name == "shift" or ":" in "".join(cells.first_rows(name)))

    def _place_running_time(self, cells: Cells, unit: int) -> None:
        rows = cells.rows
        name = format_duration(timedelta(seconds=unit))
        self.separate_meters = True
        cells.notes.append(
            f"The periods were read as running time in units of {name} (see "
            f"--time-unit), and cut into periods of {self._name}."
        )
        if self._form.events:
            cells.notes.append(
                "Meters do not show where the log ends, so each machine's last life is not used. "
                "With few lives on each machine, that makes the mean life too short."
            )
            for column in "period", "end":
                rows[column] *= unit / self.seconds
            return
        times = np.round(rows["period"] * unit).astype(int)
        machines = cells.machines
        order = np.argsort(machines, kind="stable")
        for meter in np.split(order, np.flatnonzero(np.diff(machines[order])) + 1):
            start = period_start(times[meter], machines[meter], self.seconds, None)
            rows["period"][meter] = (times[meter] - start) // self.seconds


def _times_in(cells: Cells) -> FirstRows:
    """The texts of the columns `end` and `period`."""
    ends = {text: row for text, row in cells.first_rows("end").items() if not is_blank(text)}
    return ends | cells.first_rows("period")


def _usual_step(cells: Cells, decimal_mark: str | None) -> float:
    """The median step between the numbers of one machine's rows."""
    machines = cells.machines
    texts = cells.first_rows("period", machines == machines[0])
    steps = np.diff(np.sort([*read_numbers(texts, "period", decimal_mark).values()]))
    return float(np.median(steps)) if len(steps) else 0
