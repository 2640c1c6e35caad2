"""Pydantic's dumps and schemas of a line, in the shape of a line file rather than of its fields."""

from collections.abc import Iterable, Mapping
from typing import Any

from pydantic import BaseModel, GetJsonSchemaHandler, SerializationInfo, TypeAdapter

from buffer_env.line import spelling
from buffer_env.line.parts import Buffer, Group
from buffer_env.line.spelling import Table
from buffer_env.two_stage import SIDES

_PLAIN_DATA: TypeAdapter[Any] = TypeAdapter(Any)


def as_a_file(fields: Table, groups: Iterable[Group], info: SerializationInfo) -> Table:
    """The dump of a line's fields, with each key in the spelling that was given."""
    fields["stages"] = [stage | {"groups": list(stage["groups"])} for stage in fields["stages"]]
    tables = list(zip(spelling.groups_of(fields), groups, strict=True))
    for table, group in tables:
        for part in table, *(table[job] for job in group.jobs):
            for key in part.keys() & {"duration", "job_cost", "wear"}:
                part.pop(spelling.OTHER_SPELLING[key], None)
        if group.phases:
            table.pop("wear_idle", None)
        if not group.has_pm:  # Left out, it would be inherited when the dump is laid over a base.
            table["preventive"] = spelling.NO_PM
    if spelling.format_version(fields) == 1:
        mode: Any = info.mode
        for table, group in tables:  # Format 1 has no default for it.
            table.setdefault("wear_idle", _PLAIN_DATA.dump_python(group.wear_idle, mode=mode))
    return spelling.written(fields)


def selection(line: BaseModel, info: SerializationInfo) -> Any:
    """The part of a line's dump that `include` and `exclude` choose, by the keys of a file."""
    whole = line.model_dump(
        mode=info.mode,
        exclude_unset=info.exclude_unset,
        exclude_defaults=info.exclude_defaults,
        exclude_none=info.exclude_none,
    )
    include = _in_both_shapes(info.include)
    exclude = _in_both_shapes(info.exclude)
    return _PLAIN_DATA.dump_python(whole, include=include, exclude=exclude)


def _in_both_shapes(chosen: Any) -> Any:
    """In the paper's shape, all of `stages` is the buffer and the two sides."""
    if chosen is None:
        return None
    keys = dict(chosen) if isinstance(chosen, Mapping) else dict.fromkeys(chosen, True)
    if keys.get("stages") in (True, ...):
        keys |= dict.fromkeys(("buffer", *SIDES), True)
    return keys


def schema_of_both_shapes(core_schema: Any, handler: GetJsonSchemaHandler) -> Any:
    """A line's JSON schema, which takes `stages`, or else the buffer and the two sides."""
    reference = handler(_without_serializer(core_schema))
    schema = handler.resolve_ref_schema(reference)
    parts = {"buffer": Buffer} | dict.fromkeys(SIDES, Group)
    stage = handler.resolve_ref_schema(schema["properties"]["stages"]["items"])["properties"]
    for key, part in parts.items():
        known = stage["buffer"]["anyOf"][0] if part is Buffer else stage["groups"]["items"]
        schema["properties"][key] = dict(known)
    schema["required"] = [key for key in schema["required"] if key != "stages"]
    schema["oneOf"] = [{"required": ["stages"]}, {"required": list(parts)}]
    return reference


def _without_serializer(core_schema: Any) -> Any:
    """Pydantic would describe a dump by what its serializer returns, which is anything."""
    schema = {key: value for key, value in core_schema.items() if key != "serialization"}
    if schema["type"] != "model" and "schema" in schema:
        schema["schema"] = _without_serializer(schema["schema"])
    return schema
