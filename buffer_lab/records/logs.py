"""Reading a log of inspections or jobs into numbers, with a reason for every row left out."""

import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from buffer_env import InputError
from buffer_env.arrays import Bools, Ints
from buffer_lab.records import orders, roles, words
from buffer_lab.records.cells import Cells
from buffer_lab.records.dated_periods import period_start
from buffer_lab.records.formats import LogFormat
from buffer_lab.records.numerals import unit_of
from buffer_lab.records.periods import Clock
from buffer_lab.records.sources import ROWS_A_FILE, Part, Sources
from buffer_lab.records.spreadsheets import PERCENT, Table, fold
from buffer_lab.records.wide import lengthen
from buffer_lab.text import counted, listed

_OF_JOBS_ALONE = ("end", "end_time", "duration", "meter", "status")
_PM_IN_A_NAME = re.compile(r"(?<![a-z])(?:pms?|planned)(?![a-z])|prevent|servic|wartung|overhaul")
_TICKS = 10**6  # To a period.
_CODES = "row subsystem machine condition maintenance shift time end_time duration meter status"
_ROW = np.dtype(
    [(name, "i4") for name in _CODES.split()]
    + [(name, "f8") for name in ("period", "end", "load", "unmetered", "until")]
)


class Log(Cells):
    """Cells that are all translated, and sorted by subsystem, machine and period.

    `rows` are the inspections, and `jobs` the work orders. `groups` gives each group's number of
    conditions, or 0 if it has no grades, and a row's `subsystem` is a position in it. An
    inspection's `period` is whole. A job's `period` and `end` may be fractions, and an `end` that
    is not given is NaN. Both count running time, so a job lasts `unmetered` periods longer, which
    is NaN if its length is not known. Its machine's records go on `until` some time. Where the
    clock has `meters`, all times are still those of the calendar.
    """

    def __init__(
        self, sources: Sources, groups: Mapping[str, int], clock: Clock, form: LogFormat
    ) -> None:
        self._groups = groups
        self._form = form
        self.clock = clock
        super().__init__(self._read_all(sources), _ROW, sources.account)
        self._keep_records()
        self._translate_all()
        self._check_files_follow()
        self._set_jobs_apart()
        self._sort_and_settle_conflicts()
        kinds = {"a job" if of_jobs else "an inspection" for of_jobs in self._of_jobs}
        self.notes.insert(0, roles.said(self.headings, " or ".join(sorted(kinds))))

    def in_running_time(self, jobs: NDArray[Any]) -> NDArray[Any]:
        """Some of `jobs`, without the time in which the calendar stops their machines."""
        timed = jobs.copy()
        for name in "period", "end", "until":
            timed[name] = self.clock.running_time(jobs["subsystem"], jobs[name])
        stopped = (jobs["end"] - jobs["period"]) - (timed["end"] - timed["period"])
        timed["unmetered"] += np.nan_to_num(stopped)
        return timed

    def _read_all(self, sources: Sources) -> Table:
        """The one table that all files make. Each has either jobs or inspections."""
        form = self._form
        groups = self._groups
        parts = sources.parts
        tables = [_read(sources, part, form) for part in range(len(parts))]
        notes = sources.account.notes
        if form.wide:
            grade = words.condition_reader(max(groups.values()), form.grades)
            tables = [lengthen(table, grade, [*groups, *form.sides], notes) for table in tables]
        of_jobs = ["condition" not in table.headings for table in tables]
        if form.events and not any(of_jobs):
            of_jobs = [True] * len(tables)
        elif not form.events and all(of_jobs):
            raise InputError(f"has no column 'condition'. {roles.remedy(['condition'])}")
        declared = roles.declared(form)
        for name, heading in declared.items() if parts[1:] else ():
            if heading and not any(name in table.headings for table in tables):
                raise InputError(f"no file has a column '{heading}'. Check --column.")
        # Inspections and jobs must go by one clock, and a job's length by one column.
        unread = {*["meter"] * (not all(of_jobs))}
        for i, table in enumerate(tables):
            twice = ["end" if declared.get("duration") else "duration"]
            twice *= {"end", "duration"} <= table.headings.keys()
            tables[i] = roles.without(table, {*unread, *twice} if of_jobs[i] else _OF_JOBS_ALONE)
        _check_alike([part.name for part in parts], tables, of_jobs)

        chosen = words.chosen_groups(list(groups), form.subsystem)
        constants = [{"subsystem": "" if chosen[1:] else list(groups)[chosen[0]]} for _ in tables]
        for part, table, constant in itertools.compress(
            zip(parts, tables, constants, strict=True), of_jobs
        ):
            kind = next((name for name in (part.name, part.label) if name in form.work), None)
            lacking = ["machine", *["maintenance"] * (kind is None)]
            roles.ask_about(
                part.name, table, [r for r in lacking if r not in {*table.headings, *declared}]
            )
            if "maintenance" not in table.headings:
                constant["maintenance"] = kind or "corrective"
                notes.append(_on_kind_of_jobs(part, table, kind and form.work[kind], parts))
        if not any("machine" in table.headings for table in tables):
            note = "he log has no machine column, so all its rows were read as one machine's."
            in_doubt = "machine" not in declared and any(table.others for table in tables)
            notes.append(f"Warning: t{note} See --column machine=NAME." if in_doubt else f"T{note}")
        if len(set(of_jobs)) > 1:
            orders = listed([part.name for part in itertools.compress(parts, of_jobs)])
            notes.append(f"With no column of conditions, {orders} gave work orders.")
        self._of_jobs = np.array(of_jobs)
        self.inspections_show_work = any(
            {"condition", "maintenance"} <= table.headings.keys() for table in tables
        )
        return _joined(tables, constants)

    def _is_job(self) -> Bools:
        return np.asarray(self._of_jobs[np.maximum(self.rows["row"] // ROWS_A_FILE - 1, 0)])

    def _keep_records(self) -> None:
        """Leave out what is no record of the chosen groups."""
        form = self._form
        self.leave_out_remarks("period", "subsystem", "machine")
        orders.leave_out_cancelled(self, form)
        for name in "machine", "subsystem", *["period"] * (not self._of_jobs.all()):
            self.fill_merged(name, once=all(self._of_jobs))
        for name in filter(self.headings.__contains__, ("subsystem", "machine", "period")):
            if (blank := self.where_worded(name, words.is_blank)).any():
                orders.check_blanks(self, form, name, blank & self._is_job())
                self.leave_out(blank, f"has no {name}")
            if name == ("subsystem" if "subsystem" in self.headings else "machine"):
                self.translate_subsystems(list(self._groups), form)
        if not self.headings.keys() & {"subsystem", "machine"}:
            self.translate_subsystems(list(self._groups), form)
        self.check_any("jobs" if self._of_jobs.any() else "inspections")

    def _translate_all(self) -> None:
        form = self._form
        self.check_errors("period", "end", "machine", "maintenance", "duration", "meter")
        self._translate_machines()
        self.translate("maintenance", words.maintenance_reader(form.work))
        if not self._of_jobs.all():
            self.check_errors("condition", "load")
            self._translate_loads()
            self._translate_conditions()
        self.clock.place(self, any(self._of_jobs))
        if self._of_jobs.any():
            if not (self.clock.separate_meters or "meter" in self.headings):
                orders.check_span(self, form, thins_out=form.scrapped)
            orders.settle_ends(self, form, self.clock, self._is_job())
        if "meter" in self.headings:
            orders.count_by_meters(self, self.clock)
            self.clock.separate_meters = True
            self.clock.meters = []

    def _translate_machines(self) -> None:
        spellings: dict[str, list[str]] = {}
        for text in self.first_rows("machine"):
            spellings.setdefault(words.machine_key(text), []).append(text)
        for number in np.unique(self.rows["subsystem"]) if "machine" in self.headings else ():
            keys = map(
                words.machine_key, self.first_rows("machine", self.rows["subsystem"] == number)
            )
            names = sorted(" = ".join(spellings[key]) for key in set(keys))
            group = list(self._groups)[number]
            self.notes.append(f"{group} has {counted(len(names), 'machine')}: {listed(names)}.")
        numbers = {text: i for i, texts in enumerate(spellings.values()) for text in texts}
        self.translate("machine", numbers.__getitem__)

    def _translate_conditions(self) -> None:
        inspected = ~self._is_job()
        for number in np.unique(self.rows["subsystem"][inspected]):
            name, conditions = list(self._groups.items())[number]
            if not conditions:
                raise InputError(no_grades(name))
            grade = words.condition_reader(conditions, self._form.grades)
            self.translate("condition", grade, inspected & (self.rows["subsystem"] == number))

    def _translate_loads(self) -> None:
        in_percent = bool(re.search(PERCENT, fold(self.headings.get("load", ""))))
        # A cell that a spreadsheet shows as 50% holds 0.5, whatever its header says.
        bare = [text for text in self.first_rows("load") if re.fullmatch(r"\d+([.,]\d*)?", text)]
        if in_percent and bare and max(float(t.replace(",", ".")) for t in bare) <= words.MAX_LOAD:
            in_percent = False
            self.notes.append("The loads are too small for percentages, so 1 was read as 100%.")
        self.translate("load", lambda text: words.read_load(text, in_percent))
        if len(above := self.rows["row"][self.rows["load"] > 1 + 1e-9]):
            self.notes.append(
                f"A load above the nominal rate counts as 1 ({counted(len(above), 'row')}, such as "
                f"row {above[0]})."
            )
        if self.rows["load"].max() == 0:
            self.account.warn(
                "every load is 0. If they are formulas, recalculate the spreadsheet "
                "(Ctrl+Shift+F9 in LibreOffice), and save it again."
            )
        self.rows["load"] = np.minimum(self.rows["load"], 1)

    def _check_files_follow(self) -> None:
        """With no machine column, files of the same time may each be about another machine."""
        if "machine" in self.headings or len(self._of_jobs) == 1:
            return
        files = self.rows["row"] // ROWS_A_FILE
        failed = self._is_job() & (self.rows["maintenance"] == words.CORRECTIVE)
        order = np.lexsort([files, self.rows["period"], self.rows["subsystem"]])
        in_time = files[order][failed[order]]
        if np.count_nonzero(np.diff(in_time)) >= len(self._of_jobs):
            self.account.warn(
                "several files have failures in the same stretch of time. If each is "
                "about another machine, give each a column `machine`."
            )

    def _set_jobs_apart(self) -> None:
        is_job = self._is_job()
        beside_inspections = self.rows[is_job & ~is_job.all()]
        if 2 * np.sum(beside_inspections["maintenance"] == words.NONE) > len(beside_inspections):
            raise InputError(
                f"row {beside_inspections['row'][0]}: its file has no column 'condition', and most "
                "of its rows are no jobs. Give the files the same headings."
            )
        if not is_job.all() and (is_job.any() or self.clock.separate_meters or self.clock.meters):
            self._cut_into_periods(is_job)
        until = self._form.until or ("each" if self.clock.separate_meters else "last")
        _, machine = np.unique(self.machines * (until == "each"), return_inverse=True)
        last = np.full(len(machine), -np.inf)
        np.maximum.at(last, machine, np.fmax(self.rows["period"], self.rows["end"]))
        self.rows["until"] = last[machine] if self.clock.until is None else self.clock.until
        # Jobs may overlap, and a failure comes before what else was done.
        jobs = self.rows[is_job]
        keys = -jobs["maintenance"], jobs["period"], jobs["machine"], jobs["subsystem"]
        self.jobs = jobs[np.lexsort(keys)]
        self.rows = self.rows[~is_job]

    def _cut_into_periods(self, is_job: Bools) -> None:
        """Make all times whole, in the periods that the inspections show."""
        machines = self.machines
        clocks = machines if self.clock.separate_meters else np.zeros_like(machines)
        order = np.argsort(clocks, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(clocks[order])) + 1):
            guides = rows if is_job[rows].all() else rows[~is_job[rows]]
            ticks = np.round(self.rows["period"][guides] * _TICKS).astype(int)
            start = period_start(ticks, machines[guides], _TICKS, 0 if self.clock.meters else None)
            if self.clock.meters and 2 * start > _TICKS:  # It is the calendar's next period.
                start -= _TICKS
            for name in "period", "end":
                self.rows[name][rows] = (np.round(self.rows[name][rows] * _TICKS) - start) // _TICKS

    def _sort_and_settle_conflicts(self) -> None:
        rule = self._form.on_conflict
        place = ["subsystem", "machine", "period"]
        self.rows = self.rows[np.lexsort([self.rows[name] for name in reversed(place)])]
        if rule == "last":
            self.rows = self.rows[::-1]
        opens = np.ones(len(self.rows), bool)
        opens[1:] = self.rows[place][1:] != self.rows[place][:-1]
        group: Ints = np.cumsum(opens) - 1
        kept = np.flatnonzero(opens)[group]
        differs = np.zeros(len(kept), bool)
        for name in "condition", "maintenance", "load":
            differs |= self.rows[name] != self.rows[name][kept]
        if differs.any() and rule is None:
            one = self.rows["row"][kept[differs][0]]
            other = self.rows["row"][differs][0]
            raise InputError(
                f"row {one} and row {other} differ, but are about one machine and period. Correct "
                "one, or choose with --on-conflict first, last or drop."
                + " A shorter --period-length may part them." * bool(self.clock.hours)
                + " So may wider --working-hours." * bool(self._form.working_hours)
            )
        if rule == "drop":  # They stay as a break in the machine's history.
            disputed = np.isin(group, group[differs])
            self.rows["condition"][disputed] = words.UNKNOWN
            differs = disputed & ~opens
        self.leave_out(differs, "conflicts with another row for its machine and period")
        self.leave_out(~opens[~differs], "repeats another row")
        if rule == "last":
            self.rows = self.rows[::-1]


def no_grades(group: str) -> str:
    """Why a base with a Weibull life cannot take a fit by grades, and the remedy."""
    return (
        f"the base gives {group} a Weibull life, which has no grades. For a fit by grades, use a "
        "base with an operating_cost for each grade, and a wear without shape."
    )


def _read(sources: Sources, part: int, form: LogFormat) -> Table:
    """One of several files may hold either inspections or jobs."""
    required = ["period"]
    unread: list[str] = []
    if form.wide:
        unread = [*_OF_JOBS_ALONE, "machine", "maintenance", "condition", "load"]
    elif len(sources.parts) == 1:
        required += ["condition"] * (not form.events)
        unread = ["condition", "load"] if form.events else [*_OF_JOBS_ALONE]
    return roles.read_roles(sources, part, form, required, unread)


def _on_kind_of_jobs(part: Part, table: Table, kind: str | None, parts: Sequence[Part]) -> str:
    """The note on a file with no maintenance column. Its names must not speak of PM."""
    if kind:
        return f"Each row of {part.name} was read as a {kind} job."
    option = f'--work "{part.label}=preventive"'
    names = [part.sheet or "", table.headings["period"], part.label * (len(parts) > 1)]
    if _PM_IN_A_NAME.search(" ".join(names).lower()):
        raise InputError(
            f"{part.name}: has no column 'maintenance'. Say what its rows are, with {option} or "
            f'--work "{part.label}=corrective".'
        )
    note = "has no maintenance column, so each row was read as a failure."
    unlike = len({re.sub(r"\d", "", each.label) for each in parts}) > 1  # Not yearly exports.
    if unlike and not re.search("fail|break|repair|correct", part.label.lower()):
        return f"Warning: {part.name} {note} If they are PM, pass {option}."
    return f"{part.name} {note}"


def _check_alike(paths: Sequence[str], tables: Sequence[Table], of_jobs: Sequence[bool]) -> None:
    """Refuse files whose cells would mean other things in one table than they do apart."""
    files = list(zip(paths, tables, of_jobs, strict=True))
    for (path, table, has_jobs), (other_path, other, other_has_jobs) in itertools.permutations(
        files, 2
    ):
        shared = ["machine", *["maintenance"] * (not has_jobs and not other_has_jobs)]
        for name in shared:
            if name in other.headings and name not in table.headings:
                raise InputError(f"{path}: has no column '{name}', and {other_path} has. Add it.")
        for name in "period", "load", "duration", "meter":
            headings = [each.headings[name] for each in (table, other) if name in each.headings]
            if len({(unit_of(text), not re.search(PERCENT, fold(text))) for text in headings}) > 1:
                raise InputError(
                    f"{path}: has '{headings[0]}' where {other_path} has '{headings[1]}'. Give "
                    "both one unit and one heading."
                )


def _joined(tables: Sequence[Table], constants: Sequence[Mapping[str, str]]) -> Table:
    """A file that lacks a column of another's has its constant there, or else an empty cell."""
    headings = {name: text for table in reversed(tables) for name, text in table.headings.items()}
    if any("maintenance" in constant for constant in constants):
        headings.setdefault("maintenance", "")

    def widened(table: Table, constant: Mapping[str, str]) -> Iterator[tuple[int, list[str]]]:
        if list(table.headings) == list(headings):
            return table.rows
        rows = ((n, dict(zip(table.headings, cells, strict=True))) for n, cells in table.rows)
        return ((n, [row.get(k, constant.get(k, "")) for k in headings]) for n, row in rows)

    others = dict.fromkeys(heading for table in tables for heading in table.others)
    rows = itertools.chain(*map(widened, tables, constants))
    return replace(tables[0], headings=headings, others=list(others), rows=rows)
