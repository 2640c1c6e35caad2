"""The roles that columns have, and the headings that fill them.

Headings are patterns, for text in lower case with spaces for its punctuation. A role goes to the
heading that --column declares, or else to that of the earliest tier. Contents give no role.
"""

import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

from buffer_env import InputError
from buffer_env.errors import check_choice
from buffer_lab.records.formats import LogFormat
from buffer_lab.records.numerals import UNITS
from buffer_lab.records.spreadsheets import Columns, Table, fold, read_table
from buffer_lab.records.spreadsheets.tables import MissingColumn
from buffer_lab.text import listed

Tiers = Sequence[Mapping[str, str]]

_COUNTER = "(hours|hrs|days|weeks|months|years|periods|cycles|km|miles)"
_IN_A_UNIT = rf"(\s(in\s)?({'|'.join(UNITS)}|{_COUNTER}))?"
_OTHER_NAMES = {"status": "event", "group": "subsystem"}  # That --column takes.
_OTHER_REMEDIES = {
    "subsystem": ", or say with --subsystem which one the whole file is about",
    "condition": ", or pass --events if each row is a job, --lives if each is a unit's age, or "
    "--wide if each machine has a column",
}
# Without these columns, all rows are of one machine, or all are failures. That is not assumed
# beside a heading that may well be the column under another name.
_LIKE = {
    "machine": r"\b(machines?|asset|equipment|unit|tag|serial|device|component|maschine|anlage)\b",
    "maintenance": r"\b(maintenance|type|kind|category|action|activity|event|condition|failed|pm|"
    r"planned)\b|^(work|job|status|art|typ)$",
}


def _named(names: str) -> dict[str, str]:
    return {name: name for name in names.split()}


LIVES: Tiers = (
    _named("age event censored entry count subsystem"),
    {
        "age": "(age|time|life|lives|life (time|span)|ttf|time to (failure|event)|age at failure|"
        f"failure (age|time)|(event|survival) time|service life|{_COUNTER} to failure){_IN_A_UNIT}",
        "event": "(is |has )?failed|failure|event observed|f (or )?s",
        "censored": "cens(or|oring( code)?)?|(is|right) censored|suspended|suspension",
        "entry": "(entry( age| time)?|age at (entry|start)|start age|(left )?truncation( time)?|tl)"
        + _IN_A_UNIT,
        "count": "counts|quantity|qty|number (of units|of events|in state)",
        "subsystem": "group|stage",
    },
    {
        "age": "(t|times|ages|duration|(run|running|operating|state end) time|time in service)"
        f"{_IN_A_UNIT}|(run |running |operating )?{_COUNTER}",
        "event": "status|state( f or s)?|outcome|observed",
        "count": "n|freq(uency)?",
    },
)
LOGS: Tiers = (
    _named("period subsystem machine condition maintenance load end shift time"),
    {"period": "date( time)?|time stamp|failure date"},
)


def read_roles(
    path: Path,
    form: LogFormat,
    tiers: Tiers,
    required: Sequence[str],
    optional: Collection[str],
    needs_declared: bool = True,
) -> Table:
    """The file's table, with these roles for its columns. Declared columns must be there."""
    declared = {_OTHER_NAMES.get(name, name): text for name, text in form.columns.items()}
    for name in declared:
        check_choice("column", name, tiers[0])
    if len({*map(fold, declared.values())}) < len(declared):
        raise InputError("--column gives two columns the same header. Name each its own.")
    roles = list(dict.fromkeys([*required, *optional]))
    if needs_declared:
        required = [name for name in roles if name in required or name in declared]
    # Either of the two tells how a life ended, so declaring one sets the other aside.
    settled = {*declared, *["event", "censored"] * bool(declared.keys() & {"event", "censored"})}
    patterns = [{name: re.escape(fold(declared[name])) for name in roles if name in declared}]
    for tier in tiers:
        open_roles = (name for name in roles if name in tier and name not in settled)
        patterns.append({name: tier[name].replace(" ", " ?") for name in open_roles})
    columns = Columns(required, patterns, labels=declared, exact=["load"])
    with_others = form.wide or form.lives
    try:
        table = read_table(path, columns, with_others, form.sheet, form.encoding)
    except MissingColumn as error:
        missing = [*error.roles, *_misnamed(error.others, roles, form.events)]
        raise InputError(f"{error} {remedy(missing)}") from None
    lacking = [name for name in roles if name not in table.headings]
    if missing := _misnamed(table.others, lacking, "condition" not in table.headings):
        raise InputError(
            f"{path}: has no column {' or '.join(map(repr, missing))}. Its other columns are: "
            f"{listed(table.others, 20)}. {remedy(missing)}"
        )
    return table


def remedy(missing: Sequence[str]) -> str:
    """What to do about roles that no column has."""
    names = ",".join(f"{name}=NAME" for name in missing)
    others = "".join(_OTHER_REMEDIES.get(name, "") for name in missing)
    return f"Name your own with --column {names}{others}."


def _misnamed(others: Sequence[str], lacking: Collection[str], of_jobs: bool) -> list[str]:
    """The roles that are lacking, but seem to be among the other headings."""
    return [
        name
        for name in ("machine", *["maintenance"] * of_jobs)
        if name in lacking and any(re.search(_LIKE[name], fold(heading)) for heading in others)
    ]
