"""An observed policy as tables of text, for a terminal and for the report. A header comes first."""

from collections.abc import Sequence

from buffer_env import Line
from buffer_lab.studies.observed import Cycle, Habit
from buffer_lab.text import running_time, span

Table = list[list[str]]


def habit_tables(line: Line, habits: Sequence[Habit]) -> dict[str, Table]:
    """By group: a row for each band of levels."""
    tables: dict[str, Table] = {}
    for habit in habits:
        group = line.groups[habit.subsystem]
        stage = next(each for each in line.stages if habit.subsystem in each.named_groups)
        grades = range(group.grades if group.inspection != "never" else 0)
        kind = "read as" if group.hidden else "condition"
        header = [
            habit.buffer or "",
            *(f"{kind} {grade + 1}" for grade in grades),
            *["pauses"] * stage.can_pause,
        ]
        shares = [*(habit.pm_chances[grade] for grade in grades), *[habit.pauses] * stage.can_pause]
        levels = span(habit.first_level, habit.last_level) if habit.buffer else "always"
        tables.setdefault(habit.subsystem, [header]).append([levels, *map(_share, shares)])
    return tables


def cycle_table(line: Line, cycles: Sequence[Cycle]) -> Table:
    """A row for each hidden group."""
    table = [["", "lives ended by PM", "usual age at PM", "8 in 10 between", "an inspection every"]]
    for cycle in cycles:
        low, usual, high = [running_time(age, line.period) for age in cycle.pm_ages] or ["-"] * 3
        interval = cycle.running_between_inspections
        inspections = "-" if interval is None else running_time(interval, line.period)
        between = "-" if low == high else f"{low} and {high}"
        table.append([cycle.subsystem, _share(cycle.ended_by_pm), usual, between, inspections])
    return table


def _share(share: float | None) -> str:
    return "-" if share is None else f"{share:.0%}"
