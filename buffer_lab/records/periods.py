"""The time of each row in periods, from period numbers, running hours, or dates and times."""

import re
from datetime import datetime, timedelta

import numpy as np

from buffer_env import InputError
from buffer_env.errors import check_choice
from buffer_env.line.units import format_duration
from buffer_lab.records.cells import Cells
from buffer_lab.records.dates import DATE_ORDERS
from buffer_lab.records.formats import LogFormat
from buffer_lab.records.hours import DAY, HOUR
from buffer_lab.records.numerals import (
    DECIMAL_MARKS,
    DURATION,
    NotANumber,
    is_number,
    read_column,
    read_seconds,
    unit_in,
    unit_of,
)
from buffer_lab.records.timetable import Timetable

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
        self._timetable = Timetable(form, self.seconds)
        self._name = form.period_length or format_duration(period or timedelta())
        self.hours = self._timetable.working / HOUR or None

    def place(self, cells: Cells, of_jobs: bool) -> None:
        """Translate the columns `period` and `end`."""
        self._of_jobs = of_jobs
        unit = self._unit(cells)
        for name in "time", "shift":
            if unit is None and self._completes_dates(cells, name):
                cells.check_errors(name)
                cells.texts["period"] = [t.removesuffix(" 00:00:00") for t in cells.texts["period"]]
                cells.join("period", name)
            elif name in cells.headings:
                cells.unused.append(cells.headings[name])
        if unit is None:
            self._timetable.place(cells, self._name, of_jobs)
            return
        self._translate_numbers(cells, unit)
        if self._form.working_hours or self._form.holidays:
            option = "--working-hours" if self._form.working_hours else "--holidays"
            raise InputError(
                f"its periods are numbers, and {option} is for dates and times. Leave it out."
            )
        if unit:
            self._place_running_time(cells, unit)

    def _translate_numbers(self, cells: Cells, unit: int) -> None:
        try:
            for name in "period", "end":
                cells.rows[name] = read_column(cells, name, self._form.decimal_mark, unit, not unit)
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
        in_hours = unit_of(cells.headings["period"]) == HOUR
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
        if not self._of_jobs and self.seconds > HOUR and _usual_step(cells, form.decimal_mark) == 1:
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
        sparse = not self._of_jobs and np.ptp(days) * DAY > 4 * self.seconds * len(days)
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
        name = format_duration(timedelta(seconds=unit))
        self.separate_meters = True
        cells.notes.append(
            f"The periods were read as running time in units of {name} (see "
            f"--time-unit), and cut into periods of {self._name}."
        )
        if self._of_jobs:
            cells.notes.append(
                "Meters do not show where the log ends, so each machine's last life is not used. "
                "With few lives on each machine, that makes the mean life too short."
            )
        for column in "period", "end":
            cells.rows[column] *= unit / self.seconds


def _usual_step(cells: Cells, decimal_mark: str | None) -> float:
    """The median step between the numbers of one machine's rows."""
    numbers = read_column(cells, "period", decimal_mark)
    steps = np.diff(np.unique(numbers[cells.machines == cells.machines[0]]))
    return float(np.median(steps)) if len(steps) else 0
