"""What a user may say about a log's form."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from buffer_env import InputError
from buffer_env.errors import check_choice
from buffer_env.files import PathLike

DECIMAL_MARKS = (".", ",")
DATE_ORDERS = {"day-first": (2, 1, 0), "month-first": (2, 0, 1), "year-first": (0, 1, 2)}
CONFLICT_RULES = ("first", "last", "drop")
ROUNDINGS = {"up": -0.5, "nearest": 0.0, "down": 0.5, "no": 0.0}  # To a step's middle, in steps.
COARSE = 8  # Rounding matters to lives of fewer steps than this, on average.
CHECKS = ("blanks", "dates", "repaired", "trend", "shape", "grades", "gaps")


@dataclass(frozen=True, kw_only=True)
class LogFormat:
    """How to read a log that differs from the standard one. All of it is optional.

    Attributes:
        events: a row is a job (a work order), and not an inspection.
        scrapped: with `events`, a unit ends at its failure.
        lives: a row is a unit, with its age at failure or suspension.
        wide: each machine has a column of conditions.
        columns: the log's own name for a column, as in {"period": "Date"}, or "none".
        where: read only the rows that pass each of these, as in ("Line=L1,L2", "Order!=9*").
        grades: the log's words for conditions, as in {"good": "1", "broken": "D"}.
        work: its words for maintenance, as in {"service": "preventive"}. A file's name stands for
            all its jobs, if it has no such column.
        statuses: its words for a life's end, as in {"worn": "suspended"}, or for an order that is
            "done" or "cancelled".
        sides: its words for subsystems, or its machines', as in {"press*": "upstream"}.
        subsystem: read this stage or group alone. The log of one group needs no such column.
        period_length: such as "8h", for dates, times or running hours. Default: the base's period.
        working_hours: when the machines run, as in "Mon-Fri 06:00-22:00, Sat 06:00-14:00". Default:
            by the base's calendar, or else always.
        holidays: a file of dates and ranges of dates on which they stand still.
        shifts: the shifts' names in the order of a day, as in ("night", "early", "late").
        time_unit: what a plain number counts: "period", a unit such as "h", or as a date
            "spreadsheet" (days) or "unix" (seconds).
        use_per_period: the kilometres or cycles in a period, for ages that count those.
        rounded: whole ages were rounded "up", "down", to the "nearest", or "no".
        until: the date or meter reading at which the records end: that of their "last" row, or of
            "each" machine's.
        longest_job: such as "7d". An end that is later than that counts as not known.
        date_order: "day-first", "month-first" or "year-first".
        decimal_mark: "." or ",", when a period such as 1.000 could be read both ways.
        on_conflict: of different rows for one machine and period, keep the "first" or the "last",
            or "drop" them all.
        sheet: a workbook's sheet, or several that are one log.
        accept: the checks that only warn, of "blanks", "dates", "repaired", "trend", "shape",
            "grades" and "gaps". A refusal names its own.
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
    sheet: str | Sequence[str] | None = None
    encoding: str | None = None
    where: Sequence[str] = ()
    use_per_period: float | None = None
    rounded: str | None = None
    until: str | None = None
    longest_job: str | None = None
    accept: Sequence[str] = ()

    @property
    def last_time(self) -> str | None:
        """`until`, if it is a date or a reading."""
        return None if self.until in (None, "last", "each") else str(self.until)


def check_format(form: LogFormat) -> None:
    """Refuse unknown words, and options that belong to another kind of record."""
    check_choice("conflict rule", form.on_conflict, CONFLICT_RULES)
    check_choice("date order", form.date_order, DATE_ORDERS)
    check_choice("decimal mark", form.decimal_mark, DECIMAL_MARKS)
    check_choice("rounding", form.rounded, ROUNDINGS)
    if isinstance(form.accept, str) or isinstance(form.where, str):
        raise InputError("`accept` and `where` take a list of texts. Put yours in brackets.")
    for check in form.accept:
        check_choice("check", check, CHECKS)
    if form.use_per_period is not None and not 0 < form.use_per_period < 1e15:
        raise InputError(f"--use-per-period must be above 0, not {form.use_per_period}.")
    if form.events + form.lives + form.wide > 1:
        raise InputError("--events, --lives and --wide are three kinds of record. Pass one.")
    for option, value, kinds in (
        ("--scrapped", form.scrapped, ["events"]),
        ("--rounded", form.rounded, ["lives"]),
        ("--until", form.until, ["events", "lives"]),
    ):
        if value and not any(getattr(form, kind) for kind in kinds):
            raise InputError(f"{option} is not for this kind. Add --{kinds[0]}, or leave it out.")
    for option, words in ("--grade", form.grades), ("--work", form.work), ("--shifts", form.shifts):
        if form.lives and words:
            raise InputError(f"{option} is for a log, and --lives for a list of ages. Pass one.")
