"""Every layout of lives as one table.

A row of it has `count` units, watched from the age `entry` on, last known to work at `lower`, and
first known to have failed at `upper`. The two are equal for a failure whose age is known, and
`upper` is infinite for a suspension.
"""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from buffer_env import InputError
from buffer_env.arrays import Bools, Floats, Ints
from buffer_lab.records import roles, words
from buffer_lab.records.cells import SUMMARY, Cells
from buffer_lab.records.formats import COARSE, ROUNDINGS, LogFormat
from buffer_lab.records.numerals import read_column
from buffer_lab.records.orders import check_span
from buffer_lab.records.periods import Clock
from buffer_lab.records.sources import Sources, named
from buffer_lab.records.spreadsheets import Table, fold
from buffer_lab.text import counted

_AGES = ("age", "entry", "lower", "upper", "meter")
_CODES = ("row", "subsystem", "machine", "event", "censored", "maintenance", "failures")
_ROW = np.dtype(
    [(name, "i4") for name in (*_CODES, "suspensions", "inspected", "place")]
    + [(name, "f8") for name in (*_AGES, "count", "period", "end", "unmetered")]
)
# The roles that each layout reads, by the one that gives its ages. The first that is there counts.
_LAYOUTS = {
    "age": "age lower entry event censored count failures suspensions inspected",
    "lower": "lower upper entry event censored count",
    "meter": "meter event censored",
    "installed": "installed removed event censored count",
    "failures": "failures suspensions",
}
_BESIDE_FAILURES = {"inspected", "suspensions"}  # With either, a row at an age has counts.
# Headings that give no role, but are too like one's to be passed over in silence.
_SUSPECTS = {
    "entry": r"\bentry\b(?! date)|trunc|(age|hours|meter).* (start|beg.n)|(start|initial) (age|h)",
    "count": r"^(units|number|anzahl|(no|number)\W* of .*)$",
}
# Headings of unused columns whose labels repeat without naming a unit.
_NO_UNITS = r"\b(cause|mode|reason|type|site|plant|remark|comment|note|cost|price|date)s?\b"
_MANY_REPEATS = 10  # So many all rise by chance once in a thousand lists.
_OPEN_ENDS = {"*", ".", "inf", "+inf", "-inf", "infinity", "\u221e"}


def read_lives(
    sources: Sources, groups: Collection[str], clock: Clock, form: LogFormat
) -> NDArray[Any]:
    """Rows with the fields `subsystem`, `entry`, `lower`, `upper` and `count`, in periods."""
    lists = []
    seen: set[str] = set()
    for part in range(len(sources.parts)):
        file = _File(sources, part, form, clock, [*groups])
        if again := next((unit for unit in file.units if unit in seen), None):
            raise InputError(
                f"row {file.units[again]}: the unit '{again}' is also in another file, and would "
                "count twice. Keep only its latest row or, if the files have other lives, pass "
                "--column machine=none."
            )
        seen |= file.units.keys() - {""}
        lists.append(file.rows)
    return np.concatenate(lists)


class _File(Cells):
    """`time` is the role that gives the ages. A row's `place` is its position in `others`."""

    def __init__(
        self, sources: Sources, part: int, form: LogFormat, clock: Clock, groups: Sequence[str]
    ) -> None:
        table, time = _read(sources, part, form)
        as_in_logs = {"installed": "period", "removed": "end"}
        headings = {as_in_logs.get(name, name): text for name, text in table.headings.items()}
        super().__init__(replace(table, headings=headings), _ROW, sources.account, measures=_AGES)
        self.notes.append(roles.said(table.headings, "lives" if "count" in headings else "a life"))
        self._form = form
        self._clock = clock
        self._declared = roles.declared(form)
        time = as_in_logs.get(time, time)
        self.rows["place"] = np.arange(len(self.rows))
        labels = next(iter(self.others.values()), [])
        worded = {text for text in labels if not text[-1:].isdigit()}
        if totals := {text for text in worded if SUMMARY.fullmatch(text.rstrip(":"))}:
            self.leave_out(np.array([text in totals for text in labels]), "is a total")
        self.leave_out_remarks(time, "subsystem", "machine", "event", "censored")
        self.fill_merged("subsystem")
        self.translate_subsystems(groups, form)
        self._leave_out_ageless(
            [time, *{"lower": ["upper"], "failures": ["suspensions"]}.get(time, [])]
        )
        self.check_any("lives")
        self.check_errors(*headings)
        self.rows["count"] = self._counts("count") if "count" in headings else 1
        self.units = self.first_rows("machine")
        self.rows["machine"][self.among("machine", [""])] = -1
        if time == "failures":
            self._from_two_columns()
        elif "failures" in headings:
            self._from_counts()
        else:
            self._from_single_lives(time)
        self._widen_rounded_ages()
        self._check_ages()

    def _leave_out_ageless(self, times: list[str]) -> None:
        ageless = np.all([self.where_worded(name, words.is_blank) for name in times], axis=0)
        others = self.headings.keys() & {"event", "censored", "count", "entry", "end", "machine"}
        is_unit = np.any([ageless & ~self.among(name, [""]) for name in {*others, *times}], axis=0)
        if is_unit.any():
            self.account.doubt(
                "blanks",
                f"no age is given in {named(self.rows['row'][is_unit])}. Without the units that "
                "still run, the life comes out too short.",
                "Give each its age so far",
            )
        self.leave_out(ageless, "has no age")

    def _from_single_lives(self, time: str) -> None:
        """A row has one kind of unit, whose end is told by a status or by an open interval."""
        rows = self.rows
        failed = self._failed()
        if time == "period":
            ends = ages = self._from_dates(failed)
        elif time == "meter":
            ends = ages = self._from_meters()
        elif time == "lower":
            lower, ends = self._ages("lower"), self._ages("upper")
            self.refuse(np.isnan(lower) & np.isnan(ends), "neither end is given")
            ages = np.where(failed, np.nan_to_num(lower), np.fmax(lower, ends))
        else:
            ends = ages = self._ages("age")
            self._ask_about_meters(ages, failed)
            if "lower" in self.headings:
                ages = np.where(failed & ~np.isnan(lower := self._ages("lower")), lower, ages)
        rows["entry"] = np.nan_to_num(self._ages("entry"))
        rows["lower"] = ages
        rows["upper"] = np.where(failed & ~np.isnan(ends), ends, np.inf)

    def _from_two_columns(self) -> None:
        failures = self._ages("failures")
        suspensions = self._ages("suspensions")
        self._split(
            (failures, failures, ~np.isnan(failures)), (suspensions, ~np.isnan(suspensions))
        )

    def _from_counts(self) -> None:
        """A row has an age, and how many of its units had failed."""
        ages = self._ages("age")
        failures = self._counts("failures")
        if "inspected" in self.headings:
            working: Floats = self._counts("inspected") - failures
            self.refuse(working < 0, "more units failed than were inspected")
            self.notes.append(
                "Each row was taken to be of other units, which were inspected once, at that age."
            )
        else:
            working = self._counts("suspensions")
        known = self._ages("lower")
        lower = np.where(np.isnan(known), ages * ("inspected" not in self.headings), known)
        self.rows["entry"] = np.nan_to_num(self._ages("entry"))
        self._split((lower, ages, failures), (ages, working))

    def _split(self, failed: tuple[Any, Any, Any], suspended: tuple[Any, Any]) -> None:
        """Make each row two: `failed` is (lower, upper, count), and `suspended` (lower, count)."""
        one, other = self.rows, self.rows.copy()
        one["lower"], one["upper"], one["count"] = failed
        other["lower"], other["count"] = suspended
        other["upper"] = np.inf
        both = np.concatenate([one, other])
        self.rows = both[both["count"] > 0]

    def _from_dates(self, failed: Bools) -> Floats:
        """The running time since each unit was installed. One with no end has not `failed`."""
        failed &= ~self.where("end", words.is_blank)
        self.rows["maintenance"] = words.CORRECTIVE * failed
        self._clock.place(self, of_jobs=True)
        check_span(self, self._form, thins_out=True)
        running = np.isnan(self.rows["end"])
        if running.any() and not self._form.until:
            raise InputError(
                f"row {self.rows['row'][running][0]}: the unit still runs, and the file does not "
                "say until when. Give the day of the list, as in --until 2026-03-31, or pass "
                "--until last if that is its latest date."
            )
        last = np.nanmax([self.rows["period"], self.rows["end"]])
        ends = np.where(running, self._clock.until or last, self.rows["end"])
        reading = partial(self._clock.running_time, self.rows["subsystem"])
        return np.asarray(reading(ends) - reading(self.rows["period"]))

    def _from_meters(self) -> Floats:
        """The running time since the unit's reading before, or since its meter stood at 0."""
        readings = self._ages("meter")
        self.refuse((self.rows["machine"] < 0) & ("machine" in self.headings), "names no machine")
        order = np.lexsort([readings, self.machines])
        goes_on = np.diff(self.machines[order], prepend=-2) == 0
        readings[order] -= np.roll(readings[order], 1) * goes_on
        self.notes.append("Each meter was taken to start at 0, and each row to make its unit new.")
        return readings

    def _ask_about_meters(self, ages: Floats, failed: Bools) -> None:
        """Refuse a unit's several ages, if their heading, order or ends suit a meter's readings.

        With no column for the machine, any unused one may name it. Readings in any order look just
        like lives, so one repeat is enough, unless a heading speaks against it. Then it takes a
        pattern: labels repeat by chance, and go with ages that rise if the list is sorted by age.
        """
        heading = self.headings["age"]
        if "age" in self._declared or re.search("life|ttf|to ", fold(heading)):
            return
        says_age = re.search(r"\bages?\b", fold(heading))
        suspects = {"": self.rows["machine"]}
        if not ("machine" in self.headings or "machine" in self._declared):
            repeating = {name: ts for name, ts in self.others.items() if len(set(ts)) < len(ts)}
            suspects = {name: _codes(ts)[self.rows["place"]] for name, ts in repeating.items()}
        for name, labels in suspects.items():
            units = self.rows["subsystem"].astype(int) << 32 | labels
            order = np.argsort(units, kind="stable")
            again = (np.diff(units[order]) == 0) & (labels[order][1:] >= 0)
            is_open = not (says_age or re.search(_NO_UNITS, fold(name)))
            if again.sum() < (min(_MANY_REPEATS, len(ages) / 5) if name and not is_open else 1):
                continue
            runs_on = ~failed[np.lexsort([ages, units])]
            ends_last = runs_on[1:][again].any() and not runs_on[:-1][again].any()
            in_turn = _is_monotone(np.diff(ages[order])[again])
            by_order = in_turn and not (name and _is_monotone(np.diff(ages)))
            if ends_last or by_order or is_open:
                raise InputError(
                    f"row {self.rows['row'][order][1:][again][0]}: its {name or 'unit'} has "
                    f"another row. If '{heading}' is a meter that runs on through failures, pass "
                    f'--column "meter={heading}{f",machine={name}" * bool(name)}". If each row is '
                    f'a life from new, pass --column "age={heading}". If a life is listed twice, '
                    "keep its later row."
                )

    def _failed(self) -> Bools:
        present = [name for name in ("event", "censored") if name in self.headings]
        for name in present:
            texts = self.first_rows(name)
            self._ask_about_status(name, texts)
            read = words.status_reader(texts, name == "censored", self._form.statuses)
            self.translate(name, read)
        if len(present) == 2:
            headings = " and ".join(repr(self.headings[name]) for name in present)
            self.refuse(self.rows["event"] != self.rows["censored"], f"{headings} disagree")
        if not present and not self.headings.keys() & {"upper", "end"}:
            self.notes.append("No column says how a life ended, so each was read as a failure.")
        return np.asarray(self.rows[present[0]] == 1) if present else np.ones(len(self.rows), bool)

    def _ask_about_status(self, name: str, texts: dict[str, int]) -> None:
        heading = self.headings[name]
        numbers = {word for text in texts if (word := words.word(text)).isdigit()}
        if self._form.statuses or not numbers:
            return
        if re.match(r"cens(or|oring)?\b", fold(heading)) and name not in self._declared:
            raise InputError(
                f"programs differ on what 1 means under '{heading}'. Say which, with --status "
                "1=failed,0=suspended or --status 1=suspended,0=failed."
            )
        if len(numbers) > 3 and (self.table.others or "count" in self.headings):
            raise InputError(
                f"'{heading}' has numbers up to {max(map(int, numbers))}. If they count the failed "
                "among the units that were inspected, pass --column inspected=NAME. If they are "
                "codes, say what each means with --status."
            )

    def _ages(self, name: str) -> Floats:
        """In periods, and NaN where none is given."""
        if name in ("lower", "upper"):
            self.texts[name] = ["" if t.lower() in _OPEN_ENDS else t for t in self.texts[name]]
        return self._clock.measure(self, name)

    def _counts(self, name: str) -> Floats:
        remedy = f"Give a number of units, or pass --column {name}=none."
        counts = read_column(self, name, self._form.decimal_mark, remedy, whole=True)
        if name != "count":
            counts = np.nan_to_num(counts)
        self.refuse(~(counts >= 0), "the count is missing or negative")
        numbers_the_rows = len(counts) > 3 and (np.diff(counts) == 1).all() and counts[0] <= 1
        if numbers_the_rows and fold(self.headings[name]) == "n" and name not in self._declared:
            self.notes.append("The column 'n' only numbers the rows, and counts no units.")
            return np.ones(len(counts))
        return counts

    def _widen_rounded_ages(self) -> None:
        """Ages that are all whole steps stand for intervals, if the user says how they were cut."""
        rows = self.rows
        exact = rows["lower"] == rows["upper"]
        numbers = rows["lower"][exact] / self._clock.periods_a_unit
        how = self._form.rounded
        if how == "no" or not exact.any() or not np.allclose(numbers, numbers.round(), 0, 1e-9):
            return
        units = int(np.gcd.reduce(numbers.round().astype(int))) or 1
        counts = rows["count"][exact]
        many_alike = 2 * len(np.unique(numbers)) < counts.sum() and np.ptp(numbers)
        if how:
            step = units * self._clock.periods_a_unit
            middles = rows["lower"] + ROUNDINGS[how] * step
            rows["upper"][exact] = middles[exact] + step / 2
            rows["lower"][exact] = np.maximum(middles[exact] - step / 2, 0)
            running = np.isinf(rows["upper"]) & (rows["lower"] > rows["entry"])
            rows["lower"][running] = np.maximum(middles, rows["entry"])[running]
        elif many_alike and counts @ numbers < COARSE * units * counts.sum():
            raise InputError(
                f"its failures are all at multiples of {units:,}, which is coarse for such short "
                "lives. Say how their ages were rounded: --rounded up (as for failures that are "
                "found at inspections), nearest or down. If they are exact, pass --rounded no."
            )

    def _check_ages(self) -> None:
        rows = self.rows
        self.refuse((rows["lower"] < 0) | (rows["entry"] < 0), "an age is negative")
        self.refuse(rows["lower"] > rows["upper"], "the interval ends before it starts")
        last = np.where(np.isinf(rows["upper"]), rows["lower"], rows["upper"])
        self.refuse(
            rows["entry"] > last * (1 + 1e-12),
            "the entry is past the age. Both count from new, and the entry is the age at which "
            "records began",
        )
        rows["entry"] = np.minimum(rows["entry"], last)
        rows["lower"] = np.maximum(rows["lower"], rows["entry"])
        self.leave_out(rows["count"] == 0, "counts no unit")
        if (at_once := self.rows["upper"] == 0).any():
            self.account.warn(
                f"{counted(int(at_once.sum()), 'row')} with a failure at age 0 had to be "
                "left out, as no Weibull life ends there. If those units ran, give their ages."
            )
        self.leave_out(at_once, "failed at age 0")
        unwatched = (self.rows["lower"] == self.rows["entry"]) & np.isinf(self.rows["upper"])
        self.leave_out(unwatched, "was suspended before it was seen to run")
        self.check_any("lives")


def _codes(texts: list[str]) -> Ints:
    """A number for each distinct text, and -1 for an empty one."""
    known = {text: number for number, text in enumerate(dict.fromkeys(texts))} | {"": -1}
    return np.fromiter(map(known.__getitem__, texts), int)


def _is_monotone(steps: Floats) -> bool:
    return bool((steps >= 0).all() or (steps <= 0).all())


def _read(sources: Sources, part: int, form: LogFormat) -> tuple[Table, str]:
    """The table with the columns of one layout, and the role that gives its ages."""
    table = roles.read_roles(sources, part, form, ["age"], ())
    given = roles.declared(form)
    name = sources.parts[part].name
    table = roles.without(table, _vague_ends(name, table.headings, given))
    headings = _with_counts(table.headings)
    times = [
        role for role in _LAYOUTS if role in headings and (role != "lower" or "upper" in headings)
    ]
    if not (time := next((role for role in times if given.get(role)), next(iter(times), None))):
        raise InputError(f"{name}: has no column 'age'. {roles.remedy(['age'])}")
    read = {*_LAYOUTS[time].split(), "subsystem", "machine"}
    if time == "age" and not ("failures" in headings and headings.keys() & _BESIDE_FAILURES):
        read -= {"failures", *_BESIDE_FAILURES}
    table = roles.without(replace(table, headings=headings), headings.keys() - read)
    _ask(name, table, time, given)
    return table, time


def _with_counts(headings: dict[str, str]) -> dict[str, str]:
    """'Failed' and 'Censored' mark a life's end, but beside some they hold counts or ages."""
    renamed = {"censored": "suspensions"} if "failures" in headings else {}
    if headings.keys() & _BESIDE_FAILURES:
        renamed["event"] = "failures"
    elif "age" in headings and "censored" not in headings:
        renamed = {"failures": "event"}
    renamed = {old: new for old, new in renamed.items() if new not in headings}
    return {renamed.get(role, role): text for role, text in headings.items()}


def _vague_ends(name: str, headings: dict[str, str], given: dict[str, str | None]) -> list[str]:
    """The roles of an interval's ends, where their headings need not mean that."""
    ends = {role: headings[role] for role in ("lower", "upper") if role in headings}
    vague: list[str] = [
        role
        for role, text in ends.items()
        if role not in given and re.match(r"([lur]|left|right|start|end|stop)\b", fold(text))
    ]
    if len(ends) < 2:
        return vague
    lower, upper = ends.values()
    from_start = bool(vague) and fold(lower).startswith("start")
    if "age" in headings and not from_start and not given.keys() & {"age", "lower"}:
        raise InputError(
            f"{name}: '{lower}' and '{upper}' tell when each unit failed, so what is "
            f"'{headings['age']}'? For the age when records began, pass --column "
            f'"entry={headings["age"]}". To pass it over, pass --column age=none.'
        )
    if from_start and headings.keys() - {"subsystem"} != {*ends, "count"} and "age" not in headings:
        raise InputError(
            f"{name}: '{lower}' and '{upper}' can mean three things. If each unit failed between "
            f'these ages, pass --column "lower={lower},upper={upper}". If it was watched from one '
            f'age to the other, pass --column "entry={lower},age={upper}". If it was new at the '
            f'first, pass --column "installed={lower},removed={upper}".'
        )
    return vague * (from_start and "age" in headings)


def _ask(name: str, table: Table, time: str, given: dict[str, str | None]) -> None:
    """Refuse a layout that is not whole, or whose unused columns may change its meaning."""
    headings = table.headings
    if time == "installed" and "removed" not in headings:
        raise InputError(f"{name}: has no column 'removed'. {roles.remedy(['removed'])}")
    ends_told = headings.keys() & {"event", "censored", "upper", "failures"}
    lacking = ["status"] * (not ends_told and "fail" not in fold(headings.get("removed", "")))
    lacking += ["machine"] * (time == "meter" and "machine" not in headings)
    may_count = time == "failures" and not re.search(
        "right|time", fold(" ".join(headings.values()))
    )
    lacking += ["age"] * (may_count and bool(table.others))
    for role, like in _SUSPECTS.items():
        suspect = any(re.search(like, fold(text)) for text in table.others)
        lacking += [role] * (suspect and role in _LAYOUTS[time] and role not in headings)
    settled = {"status" if role == "event" else role for role in given}
    roles.ask_about(name, table, [role for role in lacking if role not in settled])
