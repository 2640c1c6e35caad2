"""What a user may say about a log's form."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from buffer_env import InputError
from buffer_env.files import PathLike

COLUMNS = ("period", "subsystem", "machine", "condition", "maintenance", "load", "end", "shift")
CONFLICT_RULES = ("first", "last", "drop")


@dataclass(frozen=True, kw_only=True)
class LogFormat:
    """How to read a log that differs from the standard one. All of it is optional.

    Attributes:
        events: a row is a job (a work order), and not an inspection.
        scrapped: with `events`, a unit ends at its failure.
        lives: a row is a unit, with its age at failure or suspension.
        wide: each machine has a column of conditions.
        columns: the log's own name for a column, as in {"period": "Date"}.
        grades: the log's words for conditions, as in {"good": "1", "broken": "D"}.
        work: its words for maintenance, as in {"service": "preventive"}. A file's name stands for
            all its jobs, if it has no such column.
        statuses: a life list's words for how a life ended, as in {"worn": "suspended"}.
        sides: its words for subsystems, as in {"press": "upstream"}.
        subsystem: read this stage or group alone. The log of one group needs no such column.
        period_length: such as "8h", for dates, times or running hours. Default: the base's period.
        working_hours: when the machines run, as in "Mon-Fri 06:00-22:00, Sat 06:00-14:00".
        holidays: a file of dates and ranges of dates on which they stand still.
        shifts: the shifts' names in the order of a day, as in ("night", "early", "late").
        time_unit: what a plain number counts: "period", or a unit such as "h".
        date_order: "day-first", "month-first" or "year-first".
        decimal_mark: "." or ",", when a period such as 1.000 could be read both ways.
        on_conflict: of different rows for one machine and period, keep the "first" or the "last",
            or "drop" them all.
    """

    events: bool = False
    scrapped: bool = False
    lives: bool = False
    wide: bool = False
    columns: Mapping[str, str] = field(default_factory=dict)
    grades: Mapping[Any, Any] = field(default_factory=dict)
    work: Mapping[str, str] = field(default_factory=dict)
    statuses: Mapping[Any, str] = field(default_factory=dict)
    sides: Mapping[str, str] = field(default_factory=dict)
    subsystem: str | None = None
    period_length: str | None = None
    working_hours: str | None = None
    holidays: PathLike | None = None
    shifts: Sequence[str] = ()
    time_unit: str | None = None
    date_order: str | None = None
    decimal_mark: str | None = None
    on_conflict: str | None = None
    sheet: str | None = None
    encoding: str | None = None


def check_kind(form: LogFormat) -> None:
    """Refuse options that belong to another kind of record."""
    if form.events and form.wide:
        raise InputError("--wide is for inspections, and --events for jobs. Pass one of them.")
    if form.scrapped and not form.events:
        raise InputError("--scrapped is for work orders. Add --events, or leave it out.")
    if form.statuses and not form.lives:
        raise InputError("--status is for a life list. Add --lives, or leave it out.")
    for name in "events", "wide", "grades", "work", "working_hours", "holidays", "shifts":
        if form.lives and getattr(form, name):
            option = "grade" if name == "grades" else name.replace("_", "-")
            raise InputError(f"--{option} is for a log, and --lives for a list of ages. Pass one.")
