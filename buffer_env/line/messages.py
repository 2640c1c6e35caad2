"""Pydantic's findings about a line, as sentences that name the key and the remedy."""

import re
from typing import Any

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from buffer_env.errors import suggest
from buffer_env.line.demand import Backlog, Demand
from buffer_env.line.parameters import NO_LAST_BUFFER, Line
from buffer_env.line.parts import (
    JOBS,
    TABLE_OR_WORD,
    Buffer,
    Group,
    Inspection,
    Maintenance,
    Stage,
    Wear,
)
from buffer_env.line.spelling import TABLES, Table, Unfit, group_names, plain, tables
from buffer_env.line.timetable import Calendar, Overtime
from buffer_env.line.units import read_share

_MOST_SHOWN = 5
_SHARES = ("sudden", "success", "restores", "misgrading", "chances")
_TABLES: dict[str, Any] = {"buffer": Buffer, "wear": Wear} | dict.fromkeys(JOBS, Maintenance)
_TABLES["inspection"] = Inspection
_OF_THE_LINE: dict[str, Any] = {"calendar": Calendar, "overtime": Overtime}
_OF_THE_LINE |= {"demand": Demand, "backlog": Backlog}


def explain(error: ValidationError, data: Table) -> str:
    """`data` is what was validated, in the inner shape of `spelling`."""
    problems = [found for found in error.errors() if found["type"] != "default_factory_not_called"]
    # A table whose entries all failed also counts as empty, and a bad period as none.
    causes = [problem for problem in problems if problem["loc"] == ("period",)]
    causes = causes or [problem for problem in problems if problem["type"] != "too_short"]
    causes = causes or problems
    if all(isinstance(problem["input"], Unfit) for problem in causes):
        keys = "\n  ".join(_describe(problem, data) for problem in causes)
        return f"some keys of the base no longer fit. Give them too:\n  {keys}"
    causes = [problem for problem in causes if not isinstance(problem["input"], Unfit)]
    # A misspelt key also makes the right one missing: put the cause first.
    causes.sort(key=lambda problem: problem["type"] != "extra_forbidden")
    messages = list(dict.fromkeys(_describe(problem, data) for problem in causes))
    hidden = len(messages) - _MOST_SHOWN
    return "\n".join(messages[:_MOST_SHOWN] + [f"... and {hidden} more."] * (hidden > 0))


def _describe(problem: ErrorDetails, data: Table) -> str:
    owner, rest = _owner(list(problem["loc"]), data)
    keys = [part for part in rest if isinstance(part, str) and part not in TABLE_OR_WORD]
    positions = [part + 1 for part in rest if isinstance(part, int)]
    words = ("row", "entry") if keys and keys[-1].startswith("wear") else ("entry",)
    place = " ".join([".".join(owner + keys), *map("{} {}".format, words, positions)])
    given = f"{plain(problem['input'])!r:.60}"
    store = "stages", len(_stage_names(data)) - 1, "buffer"
    match problem["type"]:
        case _ if isinstance(unfit := problem["input"], Unfit):
            return f"{place} = {unfit.suggestion}  # {unfit.reason}"
        case _ if problem["loc"][:3] == store and not isinstance(data.get("demand"), dict):
            return f"{owner[0]}.buffer: {NO_LAST_BUFFER}"
        case _ if keys[:1] == ["lot_size"] and problem["type"] != "value_error":
            return f'lot_size must be a number above 0 or "auto", not {given}.'
        case "extra_forbidden" if keys[-1] in _stage_names(data) and not owner:
            return f"{place} must be a table with the keys {_listed([], data)}."
        case "extra_forbidden" if (
            owner and owner[0] in TABLES and keys[0] in _known(owner[:1], True, data)
        ):
            return f"{place}: a stage has the name '{owner[0]}', which hides that key. Rename it."
        case "extra_forbidden":
            known = _known(keys[:-1], bool(owner), data)
            homes = [
                f"{name}.{keys[0]}" for name in _TABLES if keys[0] in _known([name], True, data)
            ]
            hint = f"Write it as {' or '.join(homes)}." if owner and homes else None
            what = "a key" if owner or len(keys) > 1 else "a key or a stage"
            return f"{place} is not {what} of this line. {hint or suggest(keys[-1], known)}"
        case "missing" if keys[:1] == ["inspection"]:
            return f"{place} is missing. Add the price of a reading, or cost = 0 for a sensor."
        case "missing" if len(keys) > 1 and keys[-2] in _OF_THE_LINE:
            meaning = _OF_THE_LINE[keys[-2]].model_fields[keys[-1]].description.replace("`", "")
            return f"{place} is missing. Add it: {meaning[0].lower()}{meaning[1:]}"
        case "missing":
            return f'{place} is missing. Add it, or inherit it from a base, as in base = "paper".'
        case "value_error":
            place = "lot_size" if keys[:1] == ["lot_size"] else place
            return f"{place}: {problem['ctx']['error']}".removeprefix(": ")
        case "literal_error" if keys == ["inspection"]:
            return (
                f'{place} must be "always", "never" or a table such as '
                f"{{ cost = 5, misgrading = 0.1 }}, not {given}."
            )
        case "model_type" if keys == ["preventive"]:
            return f'{place} must be "none", or a table with the keys {_listed(keys, data)}.'
        case "model_type":
            return f"{place} must be a table with the keys {_listed(keys, data)}."
        case "too_short":
            return f"{place} is empty. Give at least one."
        case "too_long":
            return f"{place} has more than the limit of {problem['ctx']['max_length']} entries."
        case "tuple_type":
            rule = "must be a list in square brackets"
        case "less_than_equal" if words[0] == "row":
            rule = "must be a probability, from 0 to 1"
        case _:
            rule = problem["msg"].replace("Input should", "must").split(", ")[0]
    return f"{place} {rule}, not {given}.{_remedy(problem, keys)}"


def _remedy(problem: ErrorDetails, keys: list[str]) -> str:
    """For the usual slips: a bare percentage, a word for no limit, a unit or a comma."""
    kind = problem["type"]
    given = problem["input"]
    if "misgrading" in keys and kind == "less_than" and read_share(given) == 1:
        return ' Where readings tell nothing, write inspection = "never".'
    if kind.startswith("less_than") and keys[-1] in _SHARES and isinstance(given, int | float):
        return f' For a percentage, write "{given:g}%".' * (1 < given < 100)
    if keys == ["inspection", "cost"] and kind == "greater_than_equal":
        return " Give the price of a reading, or 0 for a sensor."
    if keys == ["crews"]:
        return ' For no limit, write "unlimited".'
    if kind in ("float_parsing", "int_parsing") and re.search(r"\d", str(given)):
        return " Write it with no unit, and with no mark but a decimal point."
    return ""


def _owner(place: list[Any], data: Table) -> tuple[list[str], list[Any]]:
    """The stage and the group that a place lies in, as a person names them, and the rest of it."""
    stages = tables(data.get("stages"))
    if place[:1] != ["stages"] or len(place) < 2 or not stages:
        return [], place
    stage = stages[place[1]]
    rest = place[2:]
    owner = [str(stage.get("name") or f"stage {place[1] + 1}")]
    if rest[:1] == ["buffer"] and len(stages) == 2 and place[1] == 0:
        return [], rest
    if rest[:1] == ["groups"] and len(rest) > 1 and (names := group_names(stage)):
        return owner + [names[rest[1]]] * (len(names) > 1), rest[2:]
    return owner, rest


def _listed(keys: list[str], data: Table) -> str:
    return ", ".join(_known(keys, True, data))


def _known(keys: list[str], in_stage: bool, data: Table) -> list[str]:
    if keys and (table := (_TABLES | _OF_THE_LINE).get(keys[-1])):
        return [key for key in table.model_fields if key != "period"]
    if in_stage:
        return [key for key in Group.model_fields | Stage.model_fields if key != "period"]
    return [*_stage_names(data), *Line.model_fields, "buffer", "base", "format_version"]


def _stage_names(data: Table) -> list[str]:
    return [str(stage.get("name")) for stage in tables(data.get("stages"))]
