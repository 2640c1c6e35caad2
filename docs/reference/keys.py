"""Write keys.md from the definitions of a line's keys. Usage: python docs/reference/keys.py

The page is kept in the repository, because no --help shows the keys. A test holds it up to date.
"""

from pathlib import Path

from buffer_env.line.demand import Backlog, Demand
from buffer_env.line.doubt import Doubt
from buffer_env.line.parameters import Line
from buffer_env.line.parts import Buffer, Group, Inspection, Maintenance, Stage, Wear
from buffer_env.line.timetable import Calendar, Overtime

OPENING = """\
<!-- Written by keys.py. To change it, edit the descriptions in buffer_env/line. -->

# Keys of a line file

Money is in any one unit, and no number may be negative. A key that stands in place of another
excludes it. [Describe your line](../line-files.md) has a whole file, and the spelling of times
and shares. There are also the keys [`base`](../line-files.md#change-a-line) and
[`format_version`](files.md#line-files).
"""
TABLES = {
    "The line": Line,
    "The `calendar`": Calendar,
    "The calendar's `overtime`": Overtime,
    "The `demand`": Demand,
    "The demand's `backlog`": Backlog,
    "A stage": Stage,
    "A stage's `buffer`": Buffer,
    "A group": Group,
    "A job: `preventive` or `corrective`": Maintenance,
    "A group's `wear`": Wear,
    "A group's `inspection`": Inspection,
    "A group's `doubt`": Doubt,
}


def row(key, field):
    if not field.description:
        raise ValueError(f"The key {key} has no description.")
    default = ""
    if field.is_required():
        default = "required"
    elif field.default_factory is None and field.default not in (None, ()) and key != "name":
        default = f"`{field.default!r}`".replace("'", '"').lower().replace("0.0", "0")
    return f"| `{key}` | {field.description} | {default} |"


def page():
    rows = [OPENING]
    for title, table in TABLES.items():
        rows += [f"## {title}", "", "| key | meaning | default |", "| --- | --- | --- |"]
        rows += [row(key, field) for key, field in table.model_fields.items() if not field.exclude]
        rows += [""]
    return "\n".join(rows)


if __name__ == "__main__":
    Path(__file__).with_suffix(".md").write_text(page(), encoding="utf-8")
