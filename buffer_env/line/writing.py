"""Writing a line as a commented TOML file. Each key is explained where it first appears."""

import json
from collections.abc import Iterator
from typing import Any

from buffer_env.files import PathLike, write_text
from buffer_env.line.parameters import Line
from buffer_env.line.spelling import JOBS, NO_PM, Table

_COMMENTS = {
    "period": "How often you can decide. Rates and running costs are per period: change them too.",
    "flow": '"through": items pass straight on. "buffered": each rests a period in each buffer.',
    "lot_size": 'Stock is counted in lots of this many items. "auto" picks one that fits.',
    "revenue_per_item": "Earned for each item that leaves the line.",
    "crews": "The most machines under maintenance at once. Leave it out for no limit.",
    "callout_cost": "Paid once in each period in which any machine is under maintenance.",
    "can_pause": "Whether the policy may stop the stage for a period.",
    "buffer": "The store after this stage: items that it holds, and cost per item and period.",
    "capacity": "The most items that the buffer holds.",
    "holding_cost": "The cost of one item in the buffer for one period.",
    "groups": "Unlike machines side by side. Each group has its own keys.",
    "stages": "The stages in the order of flow. To add one, copy a block; all but the last have a"
    " buffer.",
    "machines": "Identical machines that work in parallel.",
    "nominal_rate": "Items per machine and period at full load.",
    "max_rate": "The most items that a machine moves in a period. Remove it for the nominal rate.",
    "operating_cost": "The cost of a period at full load in each working condition, from new on.",
    "success": "The chance that a period of maintenance ends the job, and that period's cost.",
    "duration": "The mean length (min, h, d or w) and the cost of planned work, and of a repair.",
    "restores": "restores: the chance of each working condition after a job. Left out: new.",
    "wear": "Mean running time from new to failed, and the share of failures that give no warning.",
    "shape": "A Weibull life in running time: its mean (mtbf) or its scale, and its shape.",
    "none": 'preventive = "none": these machines have no PM.',
    "inspection": 'How conditions are seen: "always", "never", or by a reading with its cost and'
    " its\nchance of being a grade off. At cost 0 it is a sensor.",
    "wear_loaded": "Row i, column j: the chance of going from condition i to j in a period at full"
    " load.\nEach row sums to 1. The last condition is failed (D).",
    "wear_idle": "The same for a period without load. A part load mixes the two matrices.",
}


def save_line(line: Line, path: PathLike, *, comment: str = "") -> None:
    """Write a complete line file atomically: JSON if the name ends in .json, else TOML."""
    data = {"format_version": line.format_version} | line.to_dict()
    data.pop("name", None)
    if str(path).lower().endswith(".json"):
        write_text(path, json.dumps(data, indent=2) + "\n")
        return
    flow = " -> buffer -> ".join(stage.name for stage in line.stages)
    heading = [*comment.splitlines(), f"A production line: {flow}. All money is in one unit."]
    rows = [f"# {''.join(filter(str.isprintable, text))}" for text in heading]
    write_text(path, "\n".join([*rows, *_table(data, "", dict(_COMMENTS)), ""]))


def _table(table: Table, path: str, comments: dict[str, str]) -> Iterator[str]:
    """Its own keys, then the tables under it. A comment leaves `comments` once it is used."""
    below = [
        key
        for key, value in table.items()
        if key in ("stages", "groups") or (not path and isinstance(value, dict))
    ]
    # A buffer comes after its stage's machines, as in the line.
    for key, value in sorted(table.items(), key=lambda entry: entry[0] == "buffer"):
        if key not in below:
            for topic in _topics(key, value):
                yield from (f"# {text}" for text in comments.pop(topic, "").splitlines())
            yield f"{key} = {_value(value)}"
    for key in below:
        listed = isinstance(table[key], list)
        for entry in table[key] if listed else [table[key]]:
            yield ""
            yield from (f"# {text}" for text in comments.pop(key, "").splitlines() if listed)
            yield f"[[{path}{key}]]" if listed else f"[{key}]"
            yield from _table(entry, f"{path}{key}.", comments)


def _topics(key: str, value: Any) -> list[str]:
    """The comments that explain a key."""
    if key in JOBS:
        return [NO_PM] if value == NO_PM else list(value)
    return ["shape"] if key == "wear" and "shape" in value else [key]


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
