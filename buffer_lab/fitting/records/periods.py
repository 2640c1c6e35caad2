"""The time of each row in periods, from period numbers, running hours, or dates and times."""

import contextlib
import re
from datetime import datetime, timedelta

import numpy as np

from buffer_env import InputError
from buffer_env.errors import check_choice
from buffer_env.line.units import format_duration, read_duration
from buffer_lab.fitting.records.cells import Cells
from buffer_lab.fitting.records.cutting import period_start
from buffer_lab.fitting.records.dates import DATE_ORDERS
from buffer_lab.fitting.records.formats import LogFormat
from buffer_lab.fitting.records.hours import DAY, HOUR, WorkingHours
from buffer_lab.fitting.records.numerals import DECIMAL_MARKS, HOURS, is_number, read_numbers
from buffer_lab.fitting.records.timetable import MONTH, Timetable
from buffer_lab.fitting.records.words import is_blank
from buffer_lab.spreadsheets import fold

_MONTHS = {"month": 1, "quarter": 3, "year": 12}
_SERIAL = re.compile(r"[2-7]\d{4}(?:[.,]\d+)?")  # A spreadsheet's day numbers, 1954 to 2119.
_PLAUSIBLE_DAYS = 32_874, 51_136  # 1990 to 2040.
_COMPACT_DATE = re.compile(r"(?:19|20)\d\d[01]\d[0-3]\d(?:\d{4}|\d{6})?(?:\.0)?")
_HOURS_HEADING = re.compile(r"hours?\b|\bhrs?\b|\bh\b|stunden|heures|horas")


class Clock:
    """`hours` is a period's running time, if it is known.

    With `own_meters`, each machine has its own count of running hours, so times on two machines
    cannot be compared.
    """

    def __init__(self, form: LogFormat, period: timedelta | None) -> None:
        if form.decimal_mark not in (None, *DECIMAL_MARKS):
            raise InputError(f"The decimal mark is '.' or ',', not '{form.decimal_mark}'.")
        check_choice("date order", form.date_order, DATE_ORDERS)
        self._form, self.own_meters = form, False
        self._length = round(period.total_seconds()) if period else 0  # Seconds.
        self._name = form.period_length or format_duration(period or timedelta())
        if form.period_length is not None:
            if period and _seconds(form.period_length) != self._length:
                raise InputError(
                    f"--period-length is {form.period_length}, but the base's rates and costs are "
                    f"for a period of {format_duration(period)}. Leave it out, or change the base."
                )
            self._length = _seconds(form.period_length)
        self._week = None if form.working_hours is None else WorkingHours(form.working_hours)
        self.hours = (
            self._week.within(self._length) if self._week else self._length
        ) / HOUR or None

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
        texts = {text: row for text, row in cells.first_rows("end").items() if not is_blank(text)}
        texts |= cells.first_rows("period")
        if unit is None:
            Timetable(self._form, self._length, self._week).place(cells, texts, self._name)
            return
        numbers = read_numbers(texts, self._form.decimal_mark, whole=not unit)
        if self._week:
            raise InputError(
                "its periods are numbers, and --working-hours is for dates and times. Leave it out."
            )
        for name in "period", "end":
            cells.translate(name, lambda text: numbers.get(text, np.nan))
        if unit:
            self._place_running_time(cells, unit)

    def _unit(self, cells: Cells) -> int | None:
        """The seconds that a number counts, 0 if it counts periods, or None for dates."""
        form, texts = self._form, cells.first_rows("period")
        if form.time_unit in ("period", "periods") or not (self._length or form.time_unit):
            return 0
        if not self._length:
            raise InputError("--time-unit needs the length of a period. Give --period-length.")
        if form.time_unit:
            return _seconds(form.time_unit)
        if 2 * sum(map(is_number, texts)) <= len(texts) or all(map(_COMPACT_DATE.fullmatch, texts)):
            return None
        if _HOURS_HEADING.search(fold(cells.headings["period"])) or any(map(HOURS.search, texts)):
            return HOUR
        if all(map(_SERIAL.fullmatch, texts)):
            self._spell_out_day_numbers(cells)
            return None
        if not all(is_number(text, whole=True) for text in texts):
            return HOUR
        if not form.period_length or self._length == HOUR:
            return 0
        if not form.events and self._length > HOUR and _usual_step(cells, form.decimal_mark) == 1:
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
        sparse = not self._form.events and np.ptp(days) * DAY > 4 * self._length * len(days)
        doubtful = sparse or days[0] < _PLAUSIBLE_DAYS[0] or days[-1] > _PLAUSIBLE_DAYS[1]
        note = "periods were read as a spreadsheet's day numbers. For hours, pass --time-unit h."
        cells.notes.append(f"Warning: the {note}" if doubtful else f"The {note}")

    def _completes_dates(self, cells: Cells, name: str) -> bool:
        """Whether a column of shifts or times says when in the day the dates are."""
        if name not in cells.headings or "end" in cells.headings or self._length >= DAY:
            return False
        if name == "time" and "shift" in self._form.columns:
            return False
        texts = cells.first_rows("period")
        has_times = any(":" in text.removesuffix(" 00:00:00") for text in texts)
        return not has_times and (name == "shift" or ":" in "".join(cells.first_rows(name)))

    def _place_running_time(self, cells: Cells, unit: int) -> None:
        rows, name, self.own_meters = cells.rows, format_duration(timedelta(seconds=unit)), True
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
                rows[column] *= unit / self._length
            return
        times, machines = np.round(rows["period"] * unit).astype(int), cells.machines
        order = np.argsort(machines, kind="stable")
        for own in np.split(order, np.flatnonzero(np.diff(machines[order])) + 1):
            start = period_start(times[own], machines[own], self._length, None)
            rows["period"][own] = (times[own] - start) // self._length


def _usual_step(cells: Cells, decimal_mark: str | None) -> float:
    """The median step between the numbers of one machine's rows."""
    machines = cells.machines
    own = cells.first_rows("period", machines == machines[0])
    steps = np.diff(np.sort([*read_numbers(own, decimal_mark, whole=False).values()]))
    return float(np.median(steps)) if len(steps) else 0


def _seconds(text: str) -> int:
    """A length of time, where 'day' is 1d. A calendar month counts as MONTH."""
    if found := re.fullmatch(r"\s*([1-9]\d{0,3})?\s*([a-z]+?)s?\s*", text.lower()):
        for unit, months in _MONTHS.items():
            if unit.startswith(found[2]) and found[2] != "m":
                return int(found[1] or 1) * months * MONTH
    with contextlib.suppress(InputError):
        time = read_duration(text if re.search(r"\d", text) else f"1{text}")
        if seconds := round(time.total_seconds()):
            return seconds
    raise InputError(f"'{text}' is not a length of time. Write it as 30min, 8h, 1d, 2w or 1month.")
