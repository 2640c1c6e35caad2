"""The headings that people give the columns of a life list."""

import re
from collections.abc import Mapping, Sequence

from buffer_lab.records.numerals import read_seconds
from buffer_lab.records.spreadsheets import fold

# What --column takes, and the column that each means.
NAMES = {name: name for name in ("age", "event", "censored", "entry", "count", "subsystem")}
NAMES |= {"time": "age", "life": "age", "failed": "event", "status": "event", "group": "subsystem"}

_UNITS = {
    spelling: read_seconds(unit)
    for unit, spellings in {
        "second": "s sec seconds",
        "minute": "min mins minutes",
        "hour": "h hr hrs hour hours stunden heures horas",
        "day": "d day days tage jours",
        "week": "wk weeks",
        "month": "months",
        "year": "y yr yrs year years jahre",
    }.items()
    for spelling in spellings.split()
}
_MEASURES = (*_UNITS, "periods", "cycles", "km", "miles")
_COUNTERS = ("hours", "hrs", "days", "weeks", "months", "years", "periods", "cycles", "km", "miles")


def _listed(texts: str) -> set[str]:
    """Each heading, also with hyphens or nothing between its words."""
    return {text.replace(" ", link) for text in texts.split(",") for link in (" ", "-", "")}


def _measured(texts: str) -> set[str]:
    """Each heading, also with a unit after it."""
    endings = ["", *(f"{link}{measure}" for link in (" ", " in ", "/") for measure in _MEASURES)]
    return {text + ending for text in _listed(texts) for ending in endings}


ALIASES = (
    {
        "age": _measured(
            "age,time,life,lives,life time,life span,ttf,time to failure,time to event,"
            "age at failure,failure age,failure time,event time,survival time,service life"
        )
        | {f"{counter} to failure" for counter in _COUNTERS},
        "event": _listed("failed,failure,is failed,has failed,event observed,f/s,f or s"),
        "censored": _listed(
            "censor,censoring,cens,is censored,right censored,censoring code,suspended,suspension"
        ),
        "entry": _measured(
            "entry,entry age,entry time,age at entry,start age,age at start,left truncation,"
            "truncation,truncation time,tl"
        ),
        "count": _listed("counts,quantity,qty,number of units,number of events,number in state"),
        "subsystem": _listed("group,stage"),
    },
    {
        "age": _measured(
            "t,times,ages,duration,running time,run time,operating time,time in service,"
            "state end time"
        )
        | {
            f"{how}{counter}"
            for how in ("", "run ", "running ", "operating ")
            for counter in _COUNTERS
        },
        "event": _listed("status,state,outcome,observed,state f or s"),
        "count": _listed("n,frequency,freq"),
    },
)
_TELLING = re.compile(r"entry|trunc|censor|suspen|weight")


def unit_of(heading: str) -> int | None:
    """The seconds of the unit that a heading names, as 'Age (h)' and 'life_days' do."""
    if re.search(r"\d", heading):  # As in 'Age (1000 h)'.
        return None
    return next((_UNITS[w] for w in re.findall(r"\w+", fold(heading)) if w in _UNITS), None)


def doubts_about(headings: Mapping[str, str], unused: Sequence[str]) -> list[str]:
    """Notes on what the headings leave open."""
    notes = []
    if not headings.keys() & {"event", "censored"}:
        note = "o column says how a life ended, so each was read as a failure."
        remedy = "To name one, pass --column event=NAME or censored=NAME."
        notes.append(f"Warning: n{note} {remedy}" if unused else f"N{note}")
    if fold(headings.get("censored", "")) in ("censor", "cens", "censoring"):
        notes.append(
            f"Programs differ on what 1 means under '{headings['censored']}'. Here it is a "
            "suspension. For the reverse, pass --status 1=failed,0=suspended."
        )
    if re.search(r"[(\[]", headings["age"]) and not unit_of(headings["age"]):
        notes.append(
            f"'{headings['age']}' names no unit of time, so its ages count periods unless "
            "--time-unit says otherwise."
        )
    for heading in unused:
        if _TELLING.search(fold(heading)) or fold(heading) in ALIASES[0]["age"]:
            notes.append(f"Warning: the column '{heading}' was not used. To read it, use --column.")
    return notes
