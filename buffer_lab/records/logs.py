"""Reading a log of inspections or jobs into numbers, with a reason for every row left out."""

import re
from collections.abc import Mapping
from dataclasses import replace
from datetime import timedelta

import numpy as np

from buffer_env import InputError
from buffer_env.arrays import Bools, Ints
from buffer_env.errors import check_choice
from buffer_lab.records import words
from buffer_lab.records.cells import Cells
from buffer_lab.records.formats import CONFLICT_RULES, LogFormat
from buffer_lab.records.log_tables import read_log_table
from buffer_lab.records.periods import Clock
from buffer_lab.records.sources import ROWS_A_FILE, Sources
from buffer_lab.records.spreadsheets import PERCENT, fold
from buffer_lab.records.timetable import period_start
from buffer_lab.text import counted

_TICKS = 10**6  # To a period.


class Log(Cells):
    """Cells that are all translated, and sorted by subsystem, machine and period.

    `rows` are the inspections, and `jobs` the work orders. `groups` gives each group's number of
    conditions, or 0 if it has no grades, and a row's `subsystem` is a position in it. An
    inspection's `period` is whole. A job's `period` and `end` may be fractions, and an `end` that
    is not given is NaN. `period` is the base's. The one that was used lasts `seconds`, or 0 if
    that is not known, and has `hours` of running.
    """

    def __init__(
        self, sources: Sources, groups: Mapping[str, int], period: timedelta | None, form: LogFormat
    ) -> None:
        check_choice("conflict rule", form.on_conflict, CONFLICT_RULES)
        self._groups = groups
        self._chosen = words.chosen_groups(list(groups), form.subsystem)
        only_group = None if self._chosen[1:] else list(groups)[self._chosen[0]]
        self.clock = Clock(form, period)
        self.seconds = self.clock.seconds
        self.hours = self.clock.hours
        with sources.blamed():
            read = read_log_table(sources, form, groups, only_group)
            self._form = replace(form, events=any(read.of_jobs))
            self._of_jobs = np.array(read.of_jobs)
            super().__init__(read.table)
            self.notes += read.notes
            self.inspections_show_work = read.inspections_show_work
            self.leave_out_remarks("period", "subsystem", "machine")
            self._translate_all()
            self._check_files_follow()
            self._set_jobs_apart()
            self._sort_and_settle_conflicts()

    def _is_job(self) -> Bools:
        return np.asarray(self._of_jobs[np.maximum(self.rows["row"] // ROWS_A_FILE - 1, 0)])

    def _translate_all(self) -> None:
        form = self._form
        if "machine" in self.headings:  # A machine may be called anything, even '-'.
            self.leave_out(self.among("machine", [""]), "has no machine")
        if "subsystem" in self.headings:
            self.leave_out(self.where("subsystem", words.is_blank), "has no subsystem")
        self.translate_subsystems(list(self._groups), self._chosen, form.sides)
        self.check_any("jobs" if form.events else "inspections")

        self.check_errors("period", "end", "machine", "maintenance")
        machines: dict[str, int] = {}
        self.translate("machine", lambda text: machines.setdefault(words.word(text), len(machines)))
        self.translate("maintenance", words.maintenance_reader(form.work))
        if not self._of_jobs.all():
            self.check_errors("condition", "load")
            self._translate_loads()
            self._translate_conditions()
        if not form.events and "end" in self.headings:
            self.unused.append(self.headings.pop("end"))
            self.rows["end"] = 0
            self.texts["end"] = [""]
        ends_as_written = self._ends_at_start()
        self.clock.place(self, form.events)
        if form.events:
            self._settle_ends(ends_as_written)

    def _translate_conditions(self) -> None:
        inspected = ~self._is_job()
        for number in np.unique(self.rows["subsystem"][inspected]):
            name, conditions = list(self._groups.items())[number]
            if not conditions:
                raise InputError(no_grades(name))
            grade = words.condition_reader(conditions, self._form.grades)
            self.translate("condition", grade, inspected & (self.rows["subsystem"] == number))

    def _ends_at_start(self) -> Bools | bool:
        """Where closed hours can leave a job no length: the rows that end as they start."""
        if not (self._form.events and (self._form.working_hours or self._form.holidays)):
            return True
        codes = {text: code for code, text in enumerate(self.texts["period"])}
        return np.asarray(self.look_up("end", codes) == self.rows["period"])

    def _settle_ends(self, ends_as_written: Bools | bool) -> None:
        """An end is the first period back at work, unless jobs end in the period they start."""
        if len(early := self.rows["row"][self.rows["end"] < self.rows["period"]]):
            raise InputError(f"row {early[0]}: the job ends before it starts. Correct it.")
        known = (
            ~np.isnan(self.rows["end"]) & self._is_job() & (self.rows["maintenance"] != words.NONE)
        )
        is_whole = not any((self.rows[name][known] % 1).any() for name in ("period", "end"))
        at_once = (self.rows["period"] == self.rows["end"]) & ends_as_written
        if known.any() and is_whole and at_once[known].mean() > 0.05:
            self.rows["end"] += 1
            self.notes.append(
                "Jobs often end in the period in which they start, so `end` was read as a job's "
                "last period, and not as the first after it."
            )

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
            self.notes.append(
                "Warning: every load is 0. If they are formulas, recalculate the spreadsheet "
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
            self.notes.append(
                "Warning: several files have failures in the same stretch of time. If each is "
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
        if not is_job.all() and (is_job.any() or self.clock.separate_meters):
            self._cut_into_periods(is_job)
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
            start = period_start(ticks, machines[guides], _TICKS, None)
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
