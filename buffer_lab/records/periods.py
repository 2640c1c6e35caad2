"""Times and lengths of time in periods, from period numbers, running hours, or dates and times."""

import re
from datetime import datetime, timedelta

import numpy as np

from buffer_env import InputError, Line
from buffer_env.arrays import Floats, Ints
from buffer_env.line.hours import DAY, HOUR, WEEK
from buffer_env.line.units import format_duration, read_duration
from buffer_lab.records.cells import Cells
from buffer_lab.records.dated_periods import DatedPeriods
from buffer_lab.records.dates import ANY_DATE
from buffer_lab.records.formats import LogFormat
from buffer_lab.records.meters import Meters
from buffer_lab.records.numerals import is_number, read_column, read_seconds, unit_in, unit_of
from buffer_lab.records.spreadsheets import USE, fold

# Numbers that may be dates: how they look (from 1954 and from 2001 on), their origin and unit.
_NUMBERED_DATES = {
    "spreadsheet": (re.compile(r"[2-7]\d{4}(?:[.,]\d+)?"), datetime(1899, 12, 30), DAY),
    "unix": (re.compile(r"[1-3]\d{9}(?:\d{3})?(?:[.,]\d+)?"), datetime(1970, 1, 1), 1),
}
_FROM_1904 = timedelta(days=1462)
_COMPACT_DATE = re.compile(r"(?:19|20)\d\d[01]\d[0-3]\d(?:\d{4}|\d{6})?(?:\.0)?")
_TIME_OF_DAY = re.compile(r"([01]?\d|2[0-4])[:.h]\d\d(:\d\d(\.\d+)?)?( ?[^\W\d][\w.]*)?")
_THREE_DECIMALS = re.compile(r"\d+\.\d{3}|0|")


class Clock:
    """`seconds` is a period's length by the base's `period` or the format, or else 0.

    With `separate_meters`, each machine has its own count of running hours, so times on two
    machines cannot be compared. `until` is when the records end, if the user said so. A number in
    the column that was read last is `periods_a_unit`. If dates were placed on the base's calendar,
    `meters` has each group's hours. Otherwise times count running time, and it is empty.
    """

    def __init__(self, form: LogFormat, base: Line) -> None:
        period = base.period
        of_base = round(period.total_seconds()) if period else 0
        self.seconds = read_seconds(form.period_length) if form.period_length else of_base
        if period and self.seconds != of_base:
            raise InputError(
                f"--period-length is {form.period_length}, but the base's rates and costs are "
                f"for a period of {format_duration(period)}. Leave it out, or change the base."
            )
        self.separate_meters = False
        self.until: float | None = None
        self.periods_a_unit = 1.0
        self.meters: list[Meters] = []
        self._form = form
        self._base = base
        self._dated = DatedPeriods(form, self.seconds, base)
        self._name = form.period_length or format_duration(period or timedelta())
        self._unit: int | None = None  # Of the first column of numbers, which later ones share.

    @property
    def hours(self) -> float | None:
        """A period's running time, if it is known."""
        return (self._dated.working or self.seconds) / HOUR or None

    def place(self, cells: Cells, of_jobs: bool) -> None:
        """Translate the columns `period` and `end`."""
        has_dates = self._holds_dates(cells)
        self.meters = self._dated.meters if has_dates else []
        if has_dates:
            self._complete_dates(cells, of_jobs)
            self.until = self._dated.place(cells, self._name, of_jobs)
        else:
            cells.set_aside({"time", "shift", "end_time"})
            for name in "period", "end":
                cells.rows[name] = self.measure(cells, name)
            self.separate_meters = bool(self._unit)
            if self._form.working_hours or self._form.holidays:
                option = "--working-hours" if self._form.working_hours else "--holidays"
                raise InputError(
                    f"its periods are numbers, and {option} is for dates. Leave it out."
                )
            if self._dated.meters and not self._unit:
                cells.account.warn(
                    "the periods are numbers, so each was taken to be one in which machines run "
                    "and jobs go on. If they count nights or weekends too, give dates: the base's "
                    "calendar then takes those out."
                )
        if self.until is not None:
            a_day = DAY / self.seconds if has_dates else 0
            cells.refuse(cells.rows["period"] > self.until + a_day, "lies after --until")

    def running_time(self, groups: Ints, times: Floats) -> Floats:
        """The times that were placed, in the running time of each one's group."""
        running = times.copy()
        for number, meters in enumerate(self.meters):
            running[groups == number] = meters.running.at(times[groups == number])
        return running

    def measure(self, cells: Cells, name: str) -> Floats:
        """A column of ages, readings or lengths of time, in periods. A blank is NaN."""
        if name not in cells.headings:
            return np.full(len(cells.rows), np.nan)
        form = self._form
        unit = self._named_unit(cells, name)
        unit = self._plain_unit(cells, name) if unit is None else unit
        if unit and self._unit == 0 and self.seconds != HOUR and name != "duration":
            raise InputError(f"only '{cells.headings[name]}' has a unit. Pass --time-unit.")
        if self._unit is None and name != "duration":
            self._unit = unit
        if unit and self._dated.meters:
            self._check_days(cells, name, unit)
        mark = form.decimal_mark
        if (
            form.lives
            and cells.table.by_commas
            and all(map(_THREE_DECIMALS.fullmatch, cells.texts[name]))
        ):
            mark = mark or "."
        is_time = name in ("period", "end")
        remedy = "Give a time, such as 1200 or 50d. For dates of failures, pass --events."
        if is_time:
            remedy = "Check --time-unit. For dates, give --period-length, such as 1d or 8h."
        numbers = read_column(cells, name, mark, remedy, unit, whole=is_time and not unit)
        self.periods_a_unit = 1 / (form.use_per_period or 1)
        if unit:
            spelt = format_duration(timedelta(seconds=unit))
            cells.notes.append(f"'{cells.headings[name]}' was read in units of {spelt}.")
            if not self.seconds:
                self.seconds = unit
                cells.notes.append(
                    f"The base has no period, so one was taken to be {spelt}. Its rates and costs "
                    "must be for that long (see --period-length)."
                )
            self.periods_a_unit = unit / (self._dated.working or self.seconds)
        elif self.seconds:
            counts = f"{form.use_per_period:g} to a period" if form.use_per_period else "periods"
            cells.notes.append(f"'{cells.headings[name]}' was read as {counts} of {self._name}.")
        if name in ("period", "meter") and form.last_time:
            if not re.fullmatch(r"\d{1,15}(\.\d+)?", form.last_time):
                raise InputError(f"its times are numbers, so --until takes one, not {form.until}.")
            self.until = float(form.last_time) * self.periods_a_unit
        return numbers * self.periods_a_unit

    def _check_days(self, cells: Cells, name: str, unit: int) -> None:
        """Refuse days and longer units, where the calendar stops what they measure."""
        said_in_hours = name != "duration" and re.search(r"\d\s*h", self._form.time_unit or "")
        named = [unit_in(text) or 0 for text in set(cells.texts[name])]
        if (longest := max(0 if said_in_hours else unit, *named)) < DAY:
            return
        time = read_duration(f"{longest / DAY:g}d" if longest % WEEK else f"{longest // WEEK}w")
        timetable = self._base.timetable
        for number in np.unique(cells.rows["subsystem"]):
            runs = self._dated.meters[number].running.during
            during = timetable.usual_hours if name == "duration" else runs
            if refusal := timetable.ambiguity(f"'{cells.headings[name]}'", time, during):
                can_say = name != "duration" and max(named) < DAY
                raise InputError(refusal + " You may give that as --time-unit." * can_say)

    def _named_unit(self, cells: Cells, name: str) -> int | None:
        """The seconds that the user, the heading or the cells give a number, or 0 for periods."""
        form = self._form
        by_heading = unit_of(cells.headings[name])
        is_worded = re.search(r"[^\d.,]", "".join(cells.texts[name]))
        if form.use_per_period and name != "duration":
            cells.texts[name] = [re.sub(rf"(?i) ?({USE})$", "", text) for text in cells.texts[name]]
            return 0
        if form.time_unit and form.time_unit not in _NUMBERED_DATES:
            declared = (
                0 if form.time_unit in ("period", "periods") else read_seconds(form.time_unit)
            )
            return (name == "duration" and by_heading) or declared
        texts = cells.first_rows(name) if is_worded and not by_heading else {}
        units = {text: unit for text in texts if (unit := unit_in(text))}
        bare = (text for text in texts if text not in units and re.search("[1-9]", text))
        if len(set(units.values())) > 1 and (text := next(bare, None)):
            raise InputError(
                f"row {texts[text]}: the {name} '{text:.60}' has no unit, and the others have "
                "several. Add it, or pass --time-unit."
            )
        return by_heading or min(units.values(), default=None)

    def _plain_unit(self, cells: Cells, name: str) -> int:
        """The same for bare numbers, where only one unit is plausible."""
        heading = fold(cells.headings[name])
        if not self.seconds:
            return 0
        if use := re.search(rf"\b({USE})\b", f"{heading} {fold(cells.texts[name][0])}"):
            raise InputError(
                f"'{cells.headings[name]}' counts {use[1]}, and the line counts time. Say how many "
                f"make a period of {self._name} at full load, with --use-per-period NUMBER."
            )
        if self._unit is not None:
            return self._unit
        is_periods = "period" in heading and (self._form.lives or not self._form.period_length)
        if name == "period":
            numbers = read_column(cells, name, self._form.decimal_mark, "Correct it.")
            if (numbers % 1).any():
                return HOUR
            steps = np.diff(np.unique(numbers[cells.machines == cells.machines[0]]))
            each_period = "condition" in cells.headings and len(steps) and np.median(steps) == 1
            is_periods |= bool(each_period) and self.seconds > HOUR
        # A remark, as in 'Age (1000 h)', may be a unit. A job's length is as often in minutes.
        if is_periods or (self.seconds == HOUR and name != "duration" and "(" not in heading):
            return 0
        raise InputError(
            f"'{cells.headings[name]}' names no unit, and a period lasts {self._name}. Say what it "
            "counts: --time-unit period, or --time-unit h (or min, d, ...)."
        )

    def _holds_dates(self, cells: Cells) -> bool:
        """Whether `period` does. Dates that are numbers are spelt out."""
        kind = self._form.time_unit
        heading = cells.headings["period"]
        is_unix = not kind and _NUMBERED_DATES["unix"][0].fullmatch(cells.texts["period"][0])
        if not (self.seconds or is_unix or kind in _NUMBERED_DATES):
            return False
        texts = list(cells.first_rows("period"))
        texts = texts[:: len(texts) // 1000 + 1]
        if 2 * sum(bool(is_number(text) or unit_in(text)) for text in texts) <= len(texts):
            return True
        if not kind and unit_of(heading) != HOUR:
            # Up to 24:00, a duration could as well be a time of day.
            if all(
                _COMPACT_DATE.fullmatch(t) or (":" in t and _TIME_OF_DAY.fullmatch(t))
                for t in texts
            ):
                return True
            kinds = (k for k, how in _NUMBERED_DATES.items() if all(map(how[0].fullmatch, texts)))
            if (kind := next(kinds, None)) and not re.search(
                "dat[eu]|day|stamp|install", fold(heading)
            ):
                raise InputError(
                    f"a number such as {texts[0]} under '{heading}' could be a date or a running "
                    f"time. Say which: --time-unit {kind} for dates, --time-unit h for hours, or "
                    "--time-unit period."
                )
        if kind in _NUMBERED_DATES:
            self._spell_out(cells, str(kind))
        return kind in _NUMBERED_DATES

    def _spell_out(self, cells: Cells, kind: str) -> None:
        if not self.seconds:
            raise InputError("dates need the length of a period. Give --period-length.")
        pattern, origin, unit = _NUMBERED_DATES[kind]
        origin += _FROM_1904 * (kind == "spreadsheet" and cells.table.from_1904)

        def spelt(text: str) -> str:
            number = float(text.replace(",", "."))
            seconds = number / 1000 if number > 1e12 else number * unit
            return str(origin + timedelta(seconds=round(seconds)))

        for name in "period", "end":
            cells.texts[name] = [spelt(t) if pattern.fullmatch(t) else t for t in cells.texts[name]]
        how = "a spreadsheet's day numbers" if unit == DAY else "seconds since 1970, in UTC"
        cells.notes.append(f"The dates were read as {how} (see --time-unit).")

    def _complete_dates(self, cells: Cells, of_jobs: bool) -> None:
        """Add the time of day or the shift, from columns of their own, to dates that lack it."""
        by_clock = "shift" not in self._form.columns and ":" in "".join(cells.texts["time"])
        first = "time" if by_clock or "end" in cells.headings else "shift"
        unused = {"time", "shift", "end_time"}
        for name, other in ("period", first), ("end", "end_time"):
            timed = any(":" in text.removesuffix(" 00:00:00") for text in cells.texts[name])
            if other in cells.headings and (of_jobs or self.seconds < DAY) and not timed:
                cells.check_errors(other)
                cells.join(name, other, _with_time_of_day)
                unused.remove(other)
        cells.set_aside(unused)
        if any(map(_TIME_OF_DAY.fullmatch, cells.texts["end"])):
            cells.join("end", "period", _on_the_day_of)
            self._dated.ends_may_wrap = True


def _with_time_of_day(date: str, time: str) -> str:
    """A time that has a date of its own stands alone, unless that is a spreadsheet's day 0."""
    time = re.sub(r"^(1899|1900|1904)-\d\d-\d\d ", "", time)
    if ":" in time and ANY_DATE.search(time):
        return time
    return f"{date.removesuffix(' 00:00:00')} {time}".strip() if date else ""


def _on_the_day_of(end: str, start: str) -> str:
    """An end that is only a time of day, with the date of its start."""
    date = ANY_DATE.search(start)
    return f"{date[0]} {end}" if date and _TIME_OF_DAY.fullmatch(end) else end
