"""Which columns a log's files have, and the one table that they make together."""

import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from buffer_env import InputError
from buffer_lab.records import roles, words
from buffer_lab.records.formats import LogFormat
from buffer_lab.records.numerals import unit_of
from buffer_lab.records.sources import Part, Sources
from buffer_lab.records.spreadsheets import PERCENT, Table, fold
from buffer_lab.records.wide import lengthen
from buffer_lab.text import listed

_OF_JOBS_ALONE = ("end", "end_time", "duration", "meter", "status")
_PM_IN_A_NAME = re.compile(r"(?<![a-z])(?:pms?|planned)(?![a-z])|prevent|servic|wartung|overhaul")


@dataclass(frozen=True)
class LogTable:
    """The rows of all files, with our names for the columns.

    `of_jobs` says for each file whether its rows are jobs, and not inspections.
    """

    table: Table
    of_jobs: list[bool]
    inspections_show_work: bool
    notes: list[str]


def read_log_table(sources: Sources, form: LogFormat, groups: Mapping[str, int]) -> LogTable:
    """`groups` gives each group's conditions."""
    parts = sources.parts
    tables = [_read(sources, part, form) for part in range(len(parts))]
    notes: list[str] = []
    if form.wide:
        grade = words.condition_reader(max(groups.values()), form.grades)
        lengthened = [lengthen(table, grade, [*groups, *form.sides]) for table in tables]
        tables = [table for table, _ in lengthened]
        notes += dict.fromkeys(note for _, note in lengthened)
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
    show_work = any({"condition", "maintenance"} <= table.headings.keys() for table in tables)
    return LogTable(_joined(tables, constants), of_jobs, show_work, list(dict.fromkeys(notes)))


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
