"""Which columns a log's files have, and the one table that they make together."""

import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from buffer_env import InputError
from buffer_lab.records import roles, words
from buffer_lab.records.formats import LogFormat
from buffer_lab.records.numerals import unit_of
from buffer_lab.records.sources import Sources
from buffer_lab.records.spreadsheets import PERCENT, Table, fold
from buffer_lab.records.wide import lengthen
from buffer_lab.text import listed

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


def read_log_table(
    sources: Sources, form: LogFormat, groups: Mapping[str, int], only_group: str | None
) -> LogTable:
    """`groups` gives each group's conditions. A log of the `only_group` need not name it."""
    tables = [
        sources.numbered(file, _read(path, form, only_group is None, len(sources.paths) > 1))
        for file, path in enumerate(sources.paths)
    ]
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
    for name, heading in form.columns.items() if sources.paths[1:] else ():
        if not any(name in table.headings for table in tables):
            raise InputError(f"no file has a column '{heading}'. Check --column.")

    constants = [{"subsystem": only_group or ""} for _ in tables]
    for path, table, constant in itertools.compress(
        zip(sources.paths, tables, constants, strict=True), of_jobs
    ):
        if "maintenance" not in table.headings:
            constant["maintenance"], note = _kind_of_jobs(path, table, form, sources.paths)
            notes.append(note)
    if not any("machine" in table.headings for table in tables):
        notes.append(_one_machine(tables))
    if len(set(of_jobs)) > 1:
        orders = listed([str(path) for path in itertools.compress(sources.paths, of_jobs)])
        notes.append(f"With no column of conditions, {orders} gave work orders.")
    _check_alike(sources.paths, tables, of_jobs)
    show_work = any({"condition", "maintenance"} <= table.headings.keys() for table in tables)
    return LogTable(_joined(tables, constants), of_jobs, show_work, list(dict.fromkeys(notes)))


def _read(path: Path, form: LogFormat, needs_subsystem: bool, one_of_several: bool) -> Table:
    """One of several files may hold either inspections or jobs."""
    required = ["period", *["subsystem"] * (needs_subsystem and not form.wide)]
    optional = ["subsystem", "shift", "time", *["machine", "maintenance"] * (not form.wide)]
    if not form.wide and (one_of_several or not form.events):
        optional += ["condition", "load"]
        required += ["condition"] * (not one_of_several)
    optional += ["end"] * (not form.wide and (one_of_several or form.events))
    return roles.read_roles(path, form, roles.LOGS, required, optional, not one_of_several)


def _kind_of_jobs(
    path: Path, table: Table, form: LogFormat, paths: Sequence[Path]
) -> tuple[str, str]:
    """The maintenance of a file that has no such column, and a note."""
    if kind := next((name for name in (str(path), path.name) if name in form.work), None):
        return kind, f"Each row of {path} was read as a {form.work[kind]} job."
    option = f'--work "{path.name}=preventive"'
    if paths[1:] and _PM_IN_A_NAME.search(path.stem.lower()):
        raise InputError(
            f"{path}: has no column 'maintenance'. Say what its rows are, with {option} or "
            f'--work "{path.name}=corrective".'
        )
    note = "has no maintenance column, so each row was read as a failure."
    if table.others:
        return "corrective", f"Warning: {path} {note} To name one, pass --column maintenance=NAME."
    if len({re.sub(r"\d", "", each.stem) for each in paths}) > 1:  # Not yearly exports.
        return "corrective", f"Warning: {path} {note} If they are PM, pass {option}."
    return "corrective", f"The log {note}"


def _one_machine(tables: Sequence[Table]) -> str:
    note = "he log has no machine column, so all its rows were read as one machine's."
    if any(table.others for table in tables):
        return f"Warning: t{note} To name one, pass --column machine=NAME."
    return f"T{note}"


def _check_alike(paths: Sequence[Path], tables: Sequence[Table], of_jobs: Sequence[bool]) -> None:
    """Refuse files whose cells would mean other things in one table than they do apart."""
    files = list(zip(paths, tables, of_jobs, strict=True))
    for (path, table, has_jobs), (other_path, other, other_has_jobs) in itertools.permutations(
        files, 2
    ):
        shared = ["machine", *["maintenance"] * (not has_jobs and not other_has_jobs)]
        for name in shared:
            if name in other.headings and name not in table.headings:
                raise InputError(f"{path}: has no column '{name}', and {other_path} has. Add it.")
        for name in "period", "load":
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
        headings.setdefault("maintenance", "maintenance")

    def widened(table: Table, constant: Mapping[str, str]) -> Iterator[tuple[int, list[str]]]:
        if list(table.headings) == list(headings):
            return table.rows
        rows = ((n, dict(zip(table.headings, cells, strict=True))) for n, cells in table.rows)
        return ((n, [row.get(k, constant.get(k, "")) for k in headings]) for n, row in rows)

    others = dict.fromkeys(heading for table in tables for heading in table.others)
    return Table(headings, list(others), itertools.chain(*map(widened, tables, constants)))
