"""The roles that columns have, and the headings that fill them.

Headings are patterns, for text in lower case with spaces for its punctuation. A role goes to the
heading that --column declares, or else to that of the earliest tier. Contents give no role.
"""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from buffer_env import InputError
from buffer_env.errors import check_choice
from buffer_lab.records.formats import LogFormat
from buffer_lab.records.sources import Sources
from buffer_lab.records.spreadsheets import UNITS, USE, Columns, Table, fold
from buffer_lab.text import listed

Tiers = Sequence[Mapping[str, str]]

_COUNTER = f"(hours|hrs|days|weeks|months|years|periods|{USE})"
_UNIT = rf"(\s(in\s)?({'|'.join(UNITS)}|{_COUNTER}))?"
_MACHINE = "asset|equipment|maschine|(machine|asset|equipment) (id|no|nr|num|number|code)"
_METER = f"(hour )?meter( reading)?{_UNIT}"


def _named(names: str) -> dict[str, str]:
    return {name: fold(name) for name in names.split()}


LIVES: Tiers = (
    _named("age event censored entry count subsystem machine lower upper meter installed removed")
    | _named("failures suspensions inspected"),
    {
        "age": "(age|time|life|lives|life (time|span)|ttf|time to (failure|event)|age at failure|"
        f"failure (age|time)|(event|survival) time|service life|{_COUNTER} to failure){_UNIT}",
        "event": "(is |has )?failed|failure|event observed|f (or )?s",
        "censored": "cens(or|oring( code)?)?|(is|right) censored|suspended|suspension",
        "entry": f"((entry|truncation)( age| time)?|(age|time|{_COUNTER}) at (entry|start)|"
        f"start age|left truncation( time)?|tl){_UNIT}",
        "count": "counts|quantity|qty|number (of units|of events|in state)",
        "subsystem": "group|stage",
        "machine": _MACHINE,
        "lower": f"(last (inspected|inspection|seen working|ok)|lower( bound| end)?){_UNIT}",
        "upper": f"((first )?(seen|found) failed|upper( bound| end)?){_UNIT}",
        "meter": f"{_METER}|odometer{_UNIT}",
        "installed": "(install(ation|ed)?|fitted|commissioned|start) (date|on)|date (in|installed)",
        "removed": "(fail(ure|ed)|remov(al|ed)|end) (date|on)|date (out|removed|failed|of failure)",
        "failures": f"(failures|failure times|number (failed|of failures)){_UNIT}",
        "suspensions": f"(suspensions|suspension times|number (suspended|of suspensions)){_UNIT}",
        "inspected": "(number |units )?(inspected|tested)",
    },
    {
        "age": "(t|times|ages|duration|(run|running|operating|state end) time|time in service)"
        f"{_UNIT}|(run |running |operating )?{_COUNTER}",
        "event": "status|state( f or s)?|outcome|observed",
        "count": "n|freq(uency)?",
        "machine": "unit( id| no)?|serial( no| number)?|tag",
        "lower": f"(l|left|start){_UNIT}",
        "upper": f"(u|r|right|end|stop){_UNIT}",
    },
    {"event": "e|category"},
)
LOGS: Tiers = (
    _named("period subsystem machine condition maintenance load shift status")
    | {"end": "end date", "duration": f"duration{_UNIT}"},
    {
        "period": "date( time)?|time stamp|failure date",
        "end": "end",
        "machine": _MACHINE,
        "subsystem": "stage",
        "maintenance": "(work|order|job|maintenance|wo|work order) type|auftragsart",
        "duration": f"(down time|repair time|time to repair|ttr){_UNIT}",
        "status": "(order|wo|job|system) stat(us|e)",
    },
    {
        "period": "(act(ual)? )?start( date( time)?)?|started|malfunct start|(pm|breakdown) date",
        "end": "(act(ual)? )?(end|finish)( date( time)?)?|ended|finished|malfunct end",
        "machine": "(machine|asset|equipment) (name|tag)|tag|serial( no| number)?",
        "maintenance": "type|kind( of work)?",
    },
    {"period": "opened|reported|report date|malfunction start", "end": "closed|completed"},
    # With no column of dates these hold the whole moment, and beside one its time of day.
    {
        "period": f"((act(ual)? )?start )?time|{_METER}|(running|operating) hours",
        "end": "(act(ual)? )?(end|finish) time|malfunction end",
    },
    {
        "time": "(act(ual)? )?start( time)?|time|malfunction start|start malfn t",
        "end_time": "(act(ual)? )?(end|finish)( time)?|malfunction end",
        "meter": _METER,
        "status": ".* status|state",
    },
)
# Of a list of lives, any of these columns can tell the ages.
TIMES_OF_LIVES = ("age", "lower", "meter", "installed", "failures")

_OTHER_REMEDIES = {
    "subsystem": ", or say with --subsystem which one the whole file is about",
    "condition": ", or pass --events if each row is a job, --lives if each is a unit's age, or "
    "--wide if each machine has a column",
}
_WITHOUT = {
    "status": "every unit failed",
    "count": "each row is one unit",
    "entry": "every unit was watched from new",
    "age": "the failures and suspensions are ages, and not counts",
    "machine": "all rows are of one machine",
    "maintenance": "every row is a failure",
}


def declared(form: LogFormat) -> dict[str, str | None]:
    """The heading that --column gives each role, or None if it says that there is none."""
    tiers = LIVES if form.lives else LOGS
    other_names = {"group": "subsystem"} | ({"status": "event"} if form.lives else {})
    given = {other_names.get(name, name): text for name, text in form.columns.items()}
    for name in given:
        check_choice("column", name, {k: k for tier in tiers for k in tier})
    headings = {name: None if fold(text) == "none" else text for name, text in given.items()}
    if headings.get("subsystem") == headings.get("machine", ""):
        headings["subsystem"] = None  # A machine's name tells its subsystem anyway.
    if headings.keys() & {"event", "censored"}:  # Either tells how a life ended.
        headings = {"event": None, "censored": None} | headings
    named = [fold(text) for text in headings.values() if text]
    if len(set(named)) < len(named):
        raise InputError("--column gives two columns the same header. Name each its own.")
    return headings


def read_roles(
    sources: Sources, part: int, form: LogFormat, required: Sequence[str], unread: Collection[str]
) -> Table:
    """A file's table, with all roles but the `unread`. Of several, each may have its headings."""
    given = declared(form)
    named = {name: text for name, text in given.items() if text and name not in unread}
    several = len(sources.parts) > 1
    settled = {*unread, *(name for name in given if not (several and given[name]))}
    patterns = [{name: re.escape(fold(text)) for name, text in named.items()}]
    for tier in LIVES if form.lives else LOGS:
        patterns.append({k: tier[k].replace(" ", " ?") for k in tier if k not in settled})
    required = list(dict.fromkeys([*required, *(() if several else named)]))
    stand_ins = TIMES_OF_LIVES if form.lives and "age" not in named else ()
    return sources.read(part, Columns(required, patterns, named, ["load"], stand_ins, remedy))


def remedy(missing: Sequence[str]) -> str:
    """What to do about roles that are needed, and that no column has."""
    names = ",".join(f"{name}=NAME" for name in missing)
    others = "".join(_OTHER_REMEDIES.get(name, "") for name in missing)
    return f"Name your own with --column {names}{others}."


def without(table: Table, names: Collection[str]) -> Table:
    """The table with the columns of these roles among the unused."""
    kept = [i for i, name in enumerate(table.headings) if name not in names]
    if len(kept) == (width := len(table.headings)):
        return table
    return replace(
        table,
        headings={name: text for name, text in table.headings.items() if name not in names},
        others=[*table.others, *(text for name, text in table.headings.items() if name in names)],
        rows=((n, [cells[i] for i in kept] + cells[width:]) for n, cells in table.rows),
    )


def ask_about(name: str, table: Table, lacking: Sequence[str]) -> None:
    """Refuse a table that lacks these roles, if an unused column or another sheet may have them."""
    if not lacking or not (table.others or table.other_sheets):
        return
    unused = [f"the columns {listed(table.others, 30)}"] * bool(table.others)
    unused += [f"the sheets {listed(table.other_sheets)} (see --sheet)"] * bool(table.other_sheets)
    remedies = (
        f"Name the {role} with --column {role}=NAME or, if {_WITHOUT[role]}, pass --column "
        f"{role}=none."
        for role in lacking
    )
    raise InputError(
        f"{name}: has no column for the {' or the '.join(lacking)}, and these are not used: "
        f"{'; '.join(unused)}. {' '.join(remedies)}"
    )


def said(headings: Mapping[str, str], record: str) -> str:
    """The note on which column took which role."""
    read = [f"the {name.replace('_', ' ')} from '{t}'" for name, t in headings.items() if t]
    return f"Each row was read as {record}{': ' * bool(read)}{', '.join(read)}."
