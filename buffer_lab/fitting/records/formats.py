"""What a user may say about a log's form."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

COLUMNS = ("period", "subsystem", "machine", "condition", "maintenance", "load", "end", "shift")
CONFLICT_RULES = ("first", "last", "drop")


@dataclass(frozen=True, kw_only=True)
class LogFormat:
    """How to read a log that differs from the standard one. All of it is optional.

    Attributes:
        events: a row is a job (a work order), and not an inspection.
        wide: each machine has a column of conditions.
        columns: the log's own name for a column, as in {"period": "Date"}.
        grades: the log's words for conditions, as in {"good": "1", "broken": "D"}.
        work: its words for maintenance, as in {"service": "preventive"}.
        sides: its words for subsystems, as in {"press": "upstream"}.
        subsystem: read this stage or group alone. The log of one group needs no such column.
        period_length: such as "8h", for dates, times or running hours. Default: the base's period.
        working_hours: when the machines run, as in "Mon-Fri 06:00-22:00, Sat 06:00-14:00".
        shifts: the shifts' names in the order of a day, as in ("night", "early", "late").
        time_unit: what a plain number counts: "period", or a unit such as "h".
        date_order: "day-first", "month-first" or "year-first".
        decimal_mark: "." or ",", when a period such as 1.000 could be read both ways.
        on_conflict: of different rows for one machine and period, keep the "first" or the "last",
            or "drop" them all.
    """

    events: bool = False
    wide: bool = False
    columns: Mapping[str, str] = field(default_factory=dict)
    grades: Mapping[Any, Any] = field(default_factory=dict)
    work: Mapping[str, str] = field(default_factory=dict)
    sides: Mapping[str, str] = field(default_factory=dict)
    subsystem: str | None = None
    period_length: str | None = None
    working_hours: str | None = None
    shifts: Sequence[str] = ()
    time_unit: str | None = None
    date_order: str | None = None
    decimal_mark: str | None = None
    on_conflict: str | None = None
    sheet: str | None = None
    encoding: str | None = None
