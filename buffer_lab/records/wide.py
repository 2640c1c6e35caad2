"""A table with a column for each machine, turned into one with a row for each inspection."""

import contextlib
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace

from buffer_env import InputError
from buffer_lab.records.spreadsheets import PERCENT, Table, fold
from buffer_lab.records.words import UNKNOWN, Reader

_FIELD = re.compile(r"\b(condition|maintenance|load)\b")


def lengthen(table: Table, grade: Reader, subsystems: Sequence[str], notes: list[str]) -> Table:
    """The long table, with one more of the `notes`. `table` has its other columns in its rows.

    A machine's columns are headed 'M1', or 'M1 condition', 'M1 maintenance' and 'M1 load'. One of
    `subsystems` may stand before the name. A column that holds hardly any grade is no machine.
    """
    rows = list(table.rows)
    shared = len(table.headings)
    columns: dict[str, dict[str, int]] = defaultdict(dict)
    for position, heading in enumerate(table.others, start=shared):
        field = found[1] if (found := _FIELD.search(fold(heading))) else "condition"
        name = fold(re.sub(rf"{PERCENT}|[()\[\]]", "", _FIELD.sub("", fold(heading)))).strip(" .:-")
        if columns[name].setdefault(field, position) != position:
            raise InputError(f"has two columns named '{heading}'. Rename or delete one.")
    if "" in columns and "load" in columns[""]:  # A load with no machine's name is that of all.
        columns = {name: {"load": columns[""]["load"]} | places for name, places in columns.items()}
    graded = {name: places for name, places in columns.items() if name and "condition" in places}
    machines = {
        name: places
        for name, places in graded.items()
        if _holds_grades(Counter(cells[places["condition"]] for _, cells in rows), grade)
    } or graded  # Then the first grade that is not known gets its error.
    if not machines:
        raise InputError("has no column for a machine. Leave --wide out, or add them.")

    headings = dict(enumerate(table.others, start=shared))
    fields = {field: headings[i] for places in machines.values() for field, i in places.items()}
    if lacking := [
        n for n, places in machines.items() if "maintenance" in fields.keys() - places.keys()
    ]:
        raise InputError(f"has no maintenance column for '{lacking[0]}'. Give all one, or none.")
    labels = {name: {"machine": name} for name in machines}
    if "subsystem" not in table.headings and subsystems:
        named = {name: _subsystem(name, subsystems) for name in machines}
        if any(named.values()):
            labels = {name: {"machine": name, "subsystem": named[name] or name} for name in named}
    long = (
        (
            number,
            cells[:shared]
            + [*labels[name].values()]
            + [cells[places[field]] if field in places else "" for field in fields],
        )
        for name, places in machines.items()
        for number, cells in rows
        if any(cells[i] for field, i in places.items() if field != "load")
    )
    used = {position for places in machines.values() for position in places.values()}
    added = dict.fromkeys(next(iter(labels.values())), "")
    unused = [heading for position, heading in headings.items() if position not in used]
    names = ", ".join(headings[places["condition"]] for places in machines.values())
    notes.append(f"These columns were read as machines, with a row for each cell: {names}.")
    return replace(table, headings=table.headings | added | fields, others=unused, rows=long)


def _holds_grades(texts: Counter[str], grade: Reader) -> bool:
    known = 0
    for text, count in texts.items():
        with contextlib.suppress(InputError):
            known += count * (grade(text) != UNKNOWN)
    return known > (texts.total() - texts[""]) / 5


def _subsystem(heading: str, subsystems: Sequence[str]) -> str:
    """The longest of the names with which the heading starts."""
    fitting = [name for name in subsystems if re.match(rf"{re.escape(fold(name))}\b", heading)]
    return max(fitting, key=len, default="")
