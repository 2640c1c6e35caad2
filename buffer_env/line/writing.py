"""Writing a line as a commented TOML file. Each key is explained where it first appears."""

import json
import textwrap
from collections.abc import Iterator
from typing import Any

from buffer_env.files import PathLike, write_text
from buffer_env.line.demand import Demand
from buffer_env.line.hours import ALWAYS
from buffer_env.line.parameters import Line
from buffer_env.line.parts import Buffer, Group, Stage
from buffer_env.line.reading import FORMAT_VERSION
from buffer_env.line.spelling import Table
from buffer_env.line.timetable import Calendar
from buffer_env.line.units import legible

_PREFIXES: dict[Any, str] = dict.fromkeys([Line, Stage, Buffer, Group], "")
_PREFIXES |= {Calendar: "calendar.", Demand: "demand."}
_COMMENTS = {
    prefix + key: textwrap.wrap((field.description or "").replace("`", ""), 98)
    for table, prefix in _PREFIXES.items()
    for key, field in table.model_fields.items()
    if key != "name" and not field.exclude
}
_LAST = {"buffer": 1, "doubt": 2}  # A buffer comes after its stage's machines, as in the line.


def save_line(line: Line, path: PathLike, *, comment: str = "") -> None:
    """Write a complete line file atomically: JSON if the name ends in .json, else TOML."""
    data = {"format_version": line.format_version} | line.to_dict()
    data.pop("name", None)
    if str(path).lower().endswith(".json"):
        write_text(path, json.dumps(data, indent=2) + "\n")
        return
    if line.period and not line.short_jobs:  # So that an edit cannot add a short job in silence.
        data["format_version"] = FORMAT_VERSION
    flow = " -> buffer -> ".join(stage.name for stage in line.stages)
    flow += " -> store -> customers" * bool(line.demand)
    heading = [*comment.splitlines(), f"A production line: {flow}. All money is in one unit."]
    rows = [f"# {''.join(filter(str.isprintable, text))}" for text in heading]
    keys = list(_table(data, "", dict(_COMMENTS)))
    top = keys.index("")
    write_text(path, "\n".join([*rows, *keys[:top], *_examples(line), *keys[top:], ""]))


def _examples(line: Line) -> list[str]:
    """Of a calendar and of demand, as comments, where the line has none."""
    rate = legible(line.lot * min(line.capacities(stage)[-1] for stage in range(len(line.stages))))
    overtime = {"hours": ALWAYS, "cost": 100}
    backlog = {"capacity": round(10 * rate), "cost": 0}
    examples = {
        "calendar": {"production": "Mon-Fri 06:00-22:00", "overtime": overtime},
        "demand": {"rate": rate, "lost_sale_cost": 0, "backlog": backlog},
    }
    rows = [f"# {key} = {_value(keys)}" for key, keys in examples.items() if not getattr(line, key)]
    return ["# For shifts or customers, take away the # and edit:", *rows] if rows else []


def _table(table: Table, path: str, comments: dict[str, list[str]]) -> Iterator[str]:
    """Its own keys, then the tables under it. A comment leaves `comments` once it is used."""
    below = [
        key
        for key, value in table.items()
        if key in ("stages", "groups") or (not path and isinstance(value, dict))
    ]
    for key, value in sorted(table.items(), key=lambda entry: _LAST.get(entry[0], 0)):
        if key not in below:
            explained = path + key if path + key in _COMMENTS else key
            yield from (f"# {text}" for text in comments.pop(explained, ()))
            if key == "doubt":  # Long, and not for reading: a row for each of its lists.
                yield from (f"doubt.{name} = {json.dumps(each)}" for name, each in value.items())
            else:
                yield f"{key} = {_value(value)}"
    for key in below:
        listed = isinstance(table[key], list)
        for entry in table[key] if listed else [table[key]]:
            yield ""
            yield from (f"# {text}" for text in comments.pop(key, ()) if listed)
            yield f"[[{path}{key}]]" if listed else f"[{key}]"
            yield from _table(entry, f"{path}{key}.", comments)


def _value(value: Any) -> str:
    match value:
        case dict():
            pairs = ", ".join(f"{key} = {_value(entry)}" for key, entry in value.items())
            return f"{{ {pairs} }}"
        case [list(), *_]:
            return "[\n" + "".join(f"  {_value(row)},\n" for row in value) + "]"
        case list():
            return f"[{', '.join(map(_value, value))}]"
        case str() | bool():
            return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
    return repr(value).removesuffix(".0")
