"""A line as plain data: the two shapes that a file may have, and laying one file over another.

Inside, data has one shape: a list `stages`, each with a list `groups`. A file may write a lone
group's keys in its stage, and may address a stage or a group by its name. The paper's shape is the
case of the names `upstream` and `downstream`. Whatever is malformed is left for validation to name.

A change may outdate some values of the base. Unless given again, they too fail validation.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from pydantic import BaseModel

from buffer_env.errors import InputError, suggest
from buffer_env.line.fields import NONE
from buffer_env.line.parts import JOBS, OTHER_SPELLING, TRANSLATIONS, Group, Stage
from buffer_env.line.units import read_duration
from buffer_env.two_stage import SIDES

Table = dict[str, Any]

TABLES = "calendar", "demand"  # Of the line itself.
MAX_DEPTH = 12  # Of tables within tables, and so of the parts of a dotted key.
TOO_DEEP = f"has more than the limit of {MAX_DEPTH} parts. Check its dots."

# A file's key also replaces these keys of its base, which could not stand beside it.
_RIVALS = OTHER_SPELLING | {"mtbf": "scale", "scale": "mtbf", "shape": "sudden", "sudden": "shape"}
_RIVALS |= {"rate": "rates", "rates": "rate", "chances": "rate"}

_OF_A_WHOLE_GROUP = {key for key, field in Group.model_fields.items() if field.is_required()}
_FORMAT_1_LINE = {"name", "revenue_per_item", "buffer", *SIDES}
_FORMAT_1_GROUP = {
    *("machines", "nominal_rate", "max_rate", "operating_cost", "wear_loaded", "wear_idle", *JOBS)
}
_AMOUNTS = {
    *("nominal_rate", "max_rate", "rate", "rates"),
    *("operating_cost", "holding_cost", "callout_cost", "cost"),
}
_CHANCES = {"success", "wear_loaded", "wear_idle"}  # Both kinds count per period.
_MALFORMED = (LookupError, TypeError, ValueError)  # Validation names that.


def plain(value: Any, depth: int = 0) -> Any:
    """A deep copy made of dicts, lists and Python's own numbers."""
    if depth > MAX_DEPTH:
        raise InputError("its tables or lists are nested too deeply. Check the brackets.")
    if isinstance(value, BaseModel):
        return plain(value.model_dump(exclude_unset=True), depth)
    if isinstance(value, Mapping):
        return {key: plain(entry, depth + 1) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [entry if type(entry) is float else plain(entry, depth + 1) for entry in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def nested(changes: Mapping[str, Any]) -> Table:
    """Dotted keys as tables within tables."""
    tables: Table = {}
    for key, value in changes.items():
        if key.count(".") >= MAX_DEPTH:
            raise InputError(f"the key {key:.40}... {TOO_DEEP}")
        value = plain(value)
        for part in reversed(key.split(".")):
            value = {part: value}
        tables = _merge(tables, value, replace_spelling=False)
    return tables


def overlay(base: Table, changes: Table) -> Table:
    """`changes`, in either shape, laid over `base`, which has the inner shape or is empty."""
    line = dict(_for_period(base, changes.get("period")))
    changes = dict(changes)
    in_papers_shape = [key for key in ("buffer", *SIDES) if key in changes]
    if "stages" in changes:
        if in_papers_shape:
            raise InputError(
                f"stages and {in_papers_shape[0]} belong to the two shapes of a line. Use either "
                "[[stages]], or upstream, buffer and downstream."
            )
        line["stages"] = _overlay_list("stages", line.get("stages"), changes.pop("stages"), _stage)
    elif in_papers_shape and "stages" not in line:
        line["stages"] = [{"name": name, "groups": [{}]} for name in SIDES]
    names = [stage.get("name") for stage in tables(line.get("stages"))]
    if "buffer" in changes and names:
        if len(names) > 2:
            keys = ", ".join(f"{name}.buffer" for name in names[:-1])
            raise InputError(
                f"buffer: the line has {len(names) - 1} buffers. Name it by its stage: {keys}."
            )
        line["stages"] = _patched(line["stages"], 0, {"buffer": changes.pop("buffer")}, _stage)
    for key, value in changes.items():
        if key in names and isinstance(value, dict):
            line["stages"] = _patched(line["stages"], names.index(key), value, _stage)
        elif key in SIDES and key not in names and names:
            raise InputError(f"{key} is not a stage of this line. {suggest(key, map(str, names))}")
        else:
            line = _merge(line, {key: value}) if key in TABLES else line | {key: value}
    return line


def as_given(line: Table, groups: Iterable[Group]) -> Table:
    """The dump of a line's fields as a file, with each key in the spelling that was given."""
    pairs = list(zip(groups_of(line), groups, strict=True))
    for table, group in pairs:
        for part in table, *(table[job] for job in group.jobs):
            for key in part.keys() & TRANSLATIONS:
                part.pop(TRANSLATIONS[key], None)
        if group.phases:
            table.pop("wear_idle", None)
        if not group.has_pm:  # Left out, it would be inherited when the dump is laid over a base.
            table["preventive"] = NONE
    if "rate" in line.get("demand", ()):
        line["demand"] = {k: v for k, v in line["demand"].items() if _RIVALS.get(k) != "rate"}
    if format_version(line) == 1:
        for table, group in pairs:  # Format 1 has no default for it.
            table.setdefault("wear_idle", plain(group.wear_idle))
    return _written(line)


def _written(line: Table) -> Table:
    """Valid data of the inner shape as a file has it: in the paper's shape, if it has its names."""
    stages = []
    for stage in line["stages"]:
        first, *others = stage["groups"]
        lone = not others and "name" not in first
        stages.append({k: v for k, v in stage.items() if k != "groups"} | first if lone else stage)
    top = {key: value for key, value in line.items() if key != "stages"}
    if tuple(stage["name"] for stage in stages) != SIDES:
        return top | {"stages": stages}
    buffer = stages[0].pop("buffer")
    return top | {"buffer": buffer} | {stage.pop("name"): stage for stage in stages}


def format_version(line: Table) -> int:
    """The earliest format that holds valid data of the inner shape."""
    parts = line, *line["stages"], *groups_of(line)
    if any(part.keys() & {*TABLES, "hours", "doubt"} for part in parts):
        return 4
    if any(map(_needs_format_3, groups_of(line))):
        return 3
    data = _written(line)
    holds = data.keys() <= _FORMAT_1_LINE and all(
        data[side].keys() <= _FORMAT_1_GROUP
        and all(data[side][job].keys() == {"success", "cost"} for job in JOBS)
        for side in SIDES
    )
    return 1 if holds else 2


def _needs_format_3(group: Table) -> bool:
    wear = group.get("wear", {})
    new_wear = "shape" in wear or wear.get("sudden") == 1
    return new_wear or "inspection" in group or group["preventive"] == NONE


def tables(value: Any) -> list[Table]:
    """A list of tables, or none if the value is anything else."""
    return value if isinstance(value, list) and all(isinstance(v, dict) for v in value) else []


def groups_of(line: Table) -> Iterator[Table]:
    """The tables of all groups in data of the inner shape."""
    for stage in tables(line.get("stages")):
        yield from tables(stage.get("groups"))


def group_names(stage: Table) -> list[str]:
    """A group without a name goes by its position."""
    groups = tables(stage.get("groups"))
    return [str(group.get("name") or i) for i, group in enumerate(groups, start=1)]


def _stage(base: Table, changes: Table) -> Table:
    own = Stage.model_fields.keys() - group_names(base)  # An older file may call a group "hours".
    stage = _merge(base, {k: v for k, v in changes.items() if k in own and k != "groups"})
    rest = {key: value for key, value in changes.items() if key not in own}
    name = stage.get("name", "a stage")
    if "groups" in changes:
        if rest:
            raise InputError(
                f"{name} has both groups and {next(iter(rest))}. A stage has either groups, or the "
                "keys of one group: move the key into a group."
            )
        groups = _overlay_list(f"{name}.groups", base.get("groups"), changes["groups"], _group)
        return stage | {"groups": groups}
    stage.setdefault("groups", [{}])
    names = group_names(stage)
    for key in [key for key in rest if key in names and isinstance(rest[key], dict)]:
        stage["groups"] = _patched(stage["groups"], names.index(key), rest.pop(key), _group)
    if rest and len(names) > 1:
        key = next(iter(rest))
        raise InputError(
            f"{name}.{key}: the stage has the groups {', '.join(names)}. Name one of them and its "
            f"key, as in {name}.{names[0]}.machines."
        )
    return stage | {"groups": _patched(stage["groups"], 0, rest, _group)} if names else stage


def _group(base: Table, changes: Table) -> Table:
    group = _merge(_for_group(base, changes), changes)
    if isinstance(idle := group.get("wear_idle"), str) and idle.strip().lower() == "none":
        del group["wear_idle"]
    return group


def _overlay_list(key: str, base: Any, changes: Any, lay: Callable[[Table, Table], Table]) -> Any:
    """Whole stages or groups replace the base's list. Partial ones change those of their names."""
    if not tables(changes):
        return changes
    names = [entry.get("name") for entry in tables(base)]
    all_known = all(entry.get("name") in names for entry in changes)
    # An entry that lacks only `preventive` takes it from the base, if the base has such an entry.
    needed = _OF_A_WHOLE_GROUP | {"preventive"} if all_known else _OF_A_WHOLE_GROUP
    if not names or all(_has_keys(entry, needed) for entry in changes):
        return [lay({}, entry) for entry in changes]
    for entry in changes:
        if entry.get("name") not in names:
            raise InputError(
                f"{key}: the base has no '{entry.get('name')}' to change. It has: "
                f"{', '.join(map(str, names))}. To replace these, write every entry in full."
            )
        base = _patched(base, names.index(entry.get("name")), entry, lay)
    return base


def _has_keys(table: Table, keys: set[str]) -> bool:
    groups = tables(table.get("groups")) or [table]
    return all(group.keys() >= keys for group in groups)


def _patched(
    entries: list[Table], position: int, changes: Table, lay: Callable[[Table, Table], Table]
) -> list[Table]:
    return [lay(entry, changes) if i == position else entry for i, entry in enumerate(entries)]


def _merge(base: Table, changes: Table, replace_spelling: bool = True) -> Table:
    given = [key for key, value in changes.items() if value is not None and replace_spelling]
    merged = {key: value for key, value in base.items() if _RIVALS.get(key) not in given}
    for key, value in changes.items():
        if isinstance(value, dict):
            old = merged.get(key)
            value = _merge(old if isinstance(old, dict) else {}, value, replace_spelling)
        merged[key] = value
    return merged


@dataclass(frozen=True)
class Unfit:
    """Stands for an outdated value: why it cannot stay, and what to type instead, if we know."""

    reason: str
    suggestion: str = "..."


def _for_period(base: Table, period: object) -> Any:
    """The base for a line with this period."""
    with suppress(*_MALFORMED):
        if (ratio := read_duration(period) / read_duration(base["period"])) != 1:
            return _per_period("", base, ratio, f"The base's is for a period of {base['period']}.")
    return base


def _per_period(key: str, value: Any, ratio: float, reason: str) -> Any:
    if key in ("stages", "groups"):
        return [_per_period("", part, ratio, reason) for part in value]
    if isinstance(value, dict) and key != "inspection":  # Its cost is that of a reading.
        return {inner: _per_period(inner, entry, ratio, reason) for inner, entry in value.items()}
    if key == "lasts" and isinstance(value, int | float):
        return Unfit(reason, f"{value / ratio:.12g}")
    amounts = value if isinstance(value, list) else [value]
    if key not in _AMOUNTS | _CHANCES or not any(amounts) or _never_wears(value):
        return value
    with suppress(*_MALFORMED):
        if key in _AMOUNTS:
            typed = ", ".join(f"{float(amount) * ratio:.12g}" for amount in amounts)
            return Unfit(reason, f"[{typed}]" if amounts is value else typed)
    return Unfit(reason)


def _for_group(base: Table, changes: Table) -> Table:
    """A base's group for these changes, which may give it another rate or another life."""
    group = dict(base)
    rate = changes.get("nominal_rate")
    if base.get("max_rate") and rate not in (None, base.get("nominal_rate"), base["max_rate"]):
        group["max_rate"] = Unfit("The base's would cap the new nominal_rate.", str(rate))
    is_outdated = changes.get("wear") and "wear" not in base
    with suppress(*_MALFORMED):  # A new matrix by which rest would wear more than work.
        stays_new = base["wear_loaded"][0][0], base["wear_idle"][0][0], changes["wear_loaded"][0][0]
        is_outdated = stays_new[0] <= stays_new[1] < stays_new[2]
    if is_outdated and not _never_wears(base.get("wear_idle") or []):
        group["wear_idle"] = Unfit("The base's wear at rest belongs to its own life.", '"none"')
    if isinstance(changes.get("wear"), dict) and "shape" in changes["wear"]:
        group.pop("wear_idle", None)  # A Weibull life counts running time alone.
    return group


def _never_wears(matrix: Any) -> bool:
    with suppress(*_MALFORMED):
        return all(row[i] == 1 for i, row in enumerate(matrix))
    return False
