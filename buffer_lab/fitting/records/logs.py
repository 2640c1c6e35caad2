"""Reading a log of inspections or jobs into numbers, with a reason for every row left out."""

import re
from collections.abc import Mapping
from dataclasses import replace
from datetime import timedelta
from typing import Any

import numpy as np
from numpy.typing import NDArray

from buffer_env import InputError
from buffer_env.arrays import Ints
from buffer_env.errors import check_choice
from buffer_env.files import PathLike
from buffer_lab.fitting.records import words
from buffer_lab.fitting.records.cells import Cells
from buffer_lab.fitting.records.formats import COLUMNS, CONFLICT_RULES, LogFormat
from buffer_lab.fitting.records.periods import Clock
from buffer_lab.fitting.records.wide import lengthen
from buffer_lab.spreadsheets import MissingColumn, Table, fold, read_table
from buffer_lab.spreadsheets.headers import PERCENT
from buffer_lab.text import counted, listed

_OTHER_REMEDIES = {
    "subsystem": ", or say with --subsystem which one the whole log is about",
    "machine": ", or pass --wide if each machine has a column",
    "condition": ", or pass --events if each row is a job",
}


class Log(Cells):
    """Cells that are all translated, with the rows sorted by subsystem, machine and period.

    `groups` gives each group's number of conditions, and a row's `subsystem` is a position in it.
    An inspection's `period` is whole. A job's `period` and `end` may be fractions, and an `end`
    that is not given is NaN. `period` is the base's, and `clock` knows the one that was used.
    """

    def __init__(
        self, path: PathLike, groups: Mapping[str, int], period: timedelta | None, form: LogFormat
    ) -> None:
        check_choice("conflict rule", form.on_conflict, CONFLICT_RULES)
        for name in form.columns:
            check_choice("column", name, COLUMNS)
        if form.events and form.wide:
            raise InputError("--wide is for inspections, and --events for jobs. Pass one of them.")
        self._form, self._groups, self.clock = form, groups, Clock(form, period)
        self._chosen = _chosen_groups(list(groups), form.subsystem)
        table = self._read(path)
        try:
            notes: list[str] = []
            if form.wide:
                grade = words.condition_reader(max(groups.values()), form.grades)
                table, *notes = lengthen(table, grade, [*groups, *form.sides])
            super().__init__(table)
            self.notes += notes
            self.tidy(form.columns.get("period", "period"))
            self._translate_all()
            self._sort_and_settle_conflicts()
        except InputError as error:
            if str(error).startswith(str(path)):
                raise
            raise InputError(f"{path}{', ' if str(error)[:4] == 'row ' else ': '}{error}") from None
        if self.unused:
            self.notes.append(
                f"Columns that were not used: {listed(self.unused, 40)}. To read one, use --column."
            )

    def rows_of(self, group: int) -> NDArray[Any]:
        """The rows of the group at this position."""
        return self.rows[slice(*np.searchsorted(self.rows["subsystem"], [group, group + 1]))]

    def _read(self, path: PathLike) -> Table:
        """The table, with our names for its columns."""
        form = self._form
        if form.wide:
            needed, optional = ["period"], ["subsystem"]
        elif form.events:
            needed, optional = ["period", "machine", "maintenance"], ["subsystem", "end"]
        else:
            needed = ["period", "machine", "condition"]
            optional = ["subsystem", "maintenance", "load"]
        optional += ["shift", "time"]
        if len(self._chosen) > 1 and not form.wide:
            needed.insert(1, "subsystem")
        needed += [name for name in optional if name in form.columns and name not in needed]
        # A header that the user gave to one column cannot be another's by default.
        taken = {*map(fold, form.columns.values())}
        optional = [name for name in optional if name not in (*needed, *taken)]
        ours = {form.columns.get(name, name): name for name in needed}
        if len(ours) < len(needed):
            raise InputError("--column gives two columns the same header. Name each its own.")
        try:
            table = read_table(
                path,
                list(ours),
                optional,
                with_others=form.wide,
                sheet=form.sheet,
                encoding=form.encoding,
            )
        except MissingColumn as error:
            names = ",".join(f"{ours[own]}=NAME" for own in error.columns)
            apt = [own for own in error.columns if not (form.events and own == "machine")]
            others = "".join(_OTHER_REMEDIES.get(own, "") for own in apt)
            raise InputError(f"{error} Name your own with --column {names}{others}.") from None
        return replace(table, headings={ours.get(k, k): own for k, own in table.headings.items()})

    def _translate_all(self) -> None:
        form, names = self._form, list(self._groups)
        self.check_errors("subsystem")
        if "subsystem" in self.headings:
            self.translate("subsystem", words.subsystem_reader(names, form.sides))
            other = "the other" if len(names) == 2 else "another"
            is_other = ~np.isin(self.rows["subsystem"], self._chosen)
            self.leave_out(is_other, f"is about {other} subsystem")
        elif len(self._chosen) == 1:
            self.rows["subsystem"] = self._chosen[0]
        else:
            raise InputError(
                "does not say which subsystem a machine is in. Pass --subsystem, or put the "
                f"subsystem before each machine's name, as in '{names[0]} M1'."
            )
        if not len(self.rows):
            what = "jobs" if form.events else "inspections"
            raise InputError(f"has no {what} below its header. Check the file and --subsystem.")

        self.check_errors("period", "end", "machine", "maintenance", "condition", "load")
        machines: dict[str, int] = {}
        self.translate("machine", lambda text: machines.setdefault(words.word(text), len(machines)))
        self.translate("maintenance", words.maintenance_reader(form.work))
        self._translate_loads()
        for number in np.unique(self.rows["subsystem"]):
            grade = words.condition_reader(self._groups[names[number]], form.grades)
            self.translate("condition", grade, self.rows["subsystem"] == number)
        self.clock.place(self)
        if form.events:
            self._settle_ends()

    def _settle_ends(self) -> None:
        """An end is the first period back at work, unless jobs end in the period they start."""
        if len(early := self.rows["row"][self.rows["end"] < self.rows["period"]]):
            raise InputError(f"row {early[0]}: the job ends before it starts. Correct it.")
        known = ~np.isnan(self.rows["end"]) & (self.rows["maintenance"] != words.NONE)
        start, end = self.rows["period"][known], self.rows["end"][known]
        if known.any() and not np.any([start % 1, end % 1]) and np.mean(start == end) > 0.05:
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
        self.rows["load"] = np.minimum(self.rows["load"], 1)

    def _sort_and_settle_conflicts(self) -> None:
        rule, place = self._form.on_conflict, ["subsystem", "machine", "period"]
        if self._form.events:  # Jobs may overlap, and a failure comes before what else was done.
            keys = [-self.rows["maintenance"], *(self.rows[name] for name in reversed(place))]
            self.rows = self.rows[np.lexsort(keys)]
            return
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
            one, other = self.rows["row"][kept[differs][0]], self.rows["row"][differs][0]
            raise InputError(
                f"row {one} and row {other} differ, but are about one machine and period. Correct "
                "one, or choose with --on-conflict first, last or drop."
                + " A shorter --period-length may part them." * bool(self.clock.hours)
                + " So may wider --working-hours." * bool(self._form.working_hours)
            )
        if rule == "drop":  # They stay as a break in the machine's history.
            disputed = np.isin(group, group[differs])
            self.rows["condition"][disputed], differs = words.UNKNOWN, disputed & ~opens
        self.leave_out(differs, "conflicts with another row for its machine and period")
        self.leave_out(~opens[~differs], "repeats another row")
        if rule == "last":
            self.rows = self.rows[::-1]


def _chosen_groups(names: list[str], choice: str | None) -> list[int]:
    """The positions of the groups that a stage's or a group's name means."""
    stages = [name.partition(".")[0] for name in names]
    check_choice("subsystem", choice, dict.fromkeys([*stages, *names]))
    return [i for i, own in enumerate(zip(names, stages, strict=True)) if choice in (None, *own)]
