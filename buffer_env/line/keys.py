"""A line's dotted keys: the value of each, and the several spellings that one may have."""

from collections.abc import Iterable
from datetime import timedelta
from typing import Any

from pydantic import BaseModel

from buffer_env.errors import InputError, suggest
from buffer_env.line.parameters import Line
from buffer_env.line.spelling import plain
from buffer_env.line.units import format_as_typed


def standard_key(line: Line, key: str) -> str:
    """The key as `line.groups` and `line.buffers` spell it: 'press.buffer' may be 'buffer'."""
    aliases = {f"{line.stages[0].name}.buffer": "buffer"} if "buffer" in line.buffers else {}
    for stage in line.stages:
        if len(stage.groups) == 1:
            aliases[f"{stage.name}.{stage.groups[0].name or 1}"] = stage.name
    parts = key.split(".")
    head = ".".join(parts[:2])
    return ".".join([aliases.get(head, head), *parts[2:]])


def check_distinct(line: Line, keys: Iterable[str]) -> None:
    """Refuse two spellings of one key, since only one of their values could hold."""
    seen: dict[str, str] = {}
    for key in keys:
        if (other := seen.setdefault(standard_key(line, key), key)) != key:
            raise InputError(f"{other} and {key} are the same key. Give it once.")


def is_capacity(key: str) -> bool:
    """Whether the key is some buffer's capacity."""
    return key.split(".")[-2:] == ["buffer", "capacity"]


def value_at(line: Line, key: str) -> Any:
    """The value of a key as plain data: as it was written, or as other keys make it."""
    values = values_of(line)
    if (standard := standard_key(line, key)) not in values:
        raise InputError(f"{key} is not a key of this line. {suggest(key, values)}")
    return values[standard]


def values_of(line: Line) -> dict[str, Any]:
    """`value_at` every standard key."""
    values = _values(line, "")
    for stage in line.stages:
        values[f"{stage.name}.can_pause"] = stage.can_pause
    for name, part in (line.groups | line.buffers).items():
        values |= _values(part, f"{name}.")
    return values


def _values(table: BaseModel, prefix: str) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for key, field in type(table).model_fields.items():
        if (value := getattr(table, key)) is None or key == "stages" or field.exclude:
            continue
        if isinstance(value, BaseModel):
            values |= _values(value, f"{prefix}{key}.")
        else:
            is_time = isinstance(value, timedelta)
            values[prefix + key] = format_as_typed(value) if is_time else plain(value)
    return values
