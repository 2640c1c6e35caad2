"""Writing a line as a commented TOML file."""

import json

from buffer_env.files import PathLike, write_text
from buffer_env.line import Line, Matrix, Subsystem
from buffer_env.line_files import FORMAT_VERSION


def save_line(line: Line, path: PathLike, *, comment: str = "") -> None:
    """Write a complete line file atomically: JSON if the name ends in .json, else TOML."""
    if str(path).lower().endswith(".json"):
        numbers = {key: value for key, value in line.to_dict().items() if key != "name"}
        write_text(path, json.dumps({"format_version": FORMAT_VERSION} | numbers, indent=2) + "\n")
        return
    heading = "".join(
        f"# {''.join(filter(str.isprintable, text))}\n" for text in comment.splitlines()
    )
    write_text(
        path,
        f"""{heading}\
# A production line: upstream machines -> buffer -> downstream machines.
# Time is counted in periods, and all money is in one unit of your choice.
format_version = {FORMAT_VERSION}

# Earned for each item that leaves the downstream subsystem.
revenue_per_item = {_number(line.revenue_per_item)}

[buffer]
# The most items that the buffer holds.
capacity = {line.buffer.capacity}
# The cost of one item in the buffer for one period.
holding_cost = {_number(line.buffer.holding_cost)}

[upstream]
{_subsystem(line.upstream)}
[downstream]
{_subsystem(line.downstream)}""",
    )


def _subsystem(side: Subsystem) -> str:
    max_rate = "" if "max_rate" in side.model_fields_set else "# "
    preventive, corrective = (
        f"{{ success = {_number(kind.success)}, cost = {_number(kind.cost)} }}"
        for kind in (side.preventive, side.corrective)
    )
    return f"""\
# Identical machines that work in parallel.
machines = {side.machines}
# Items per machine and period at which wear_loaded and operating_cost apply.
nominal_rate = {side.nominal_rate}
# The most items that a machine moves in a period. Left out, it is the nominal rate.
{max_rate}max_rate = {side.max_rate}
# The cost of a period at the nominal rate in each working condition, from 1 (new) on.
operating_cost = {_row(side.operating_cost)}
# The chance that a period of maintenance makes the machine new, and that period's cost.
preventive = {preventive}
corrective = {corrective}
# Row i, column j: the chance of going from condition i to j in a period at the nominal rate.
# Each row sums to 1. The last condition is failed (D).
wear_loaded = {_matrix(side.wear_loaded)}
# The same for a period without load. A part load mixes the two matrices.
wear_idle = {_matrix(side.wear_idle)}
"""


def _number(value: float) -> str:
    return repr(value).removesuffix(".0")


def _row(values: tuple[float, ...]) -> str:
    return f"[{', '.join(map(_number, values))}]"


def _matrix(rows: Matrix) -> str:
    return "[\n" + "".join(f"  {_row(row)},\n" for row in rows) + "]"
