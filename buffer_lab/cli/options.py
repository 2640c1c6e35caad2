"""Reading options: those of the form KEY=VALUE, and the line and the state that they describe."""

from collections.abc import Iterable
from typing import Any

from buffer_env import InputError, Layout, Line, load_line
from buffer_env.arrays import Ints
from buffer_env.dynamics.group_layout import UNREAD
from buffer_env.errors import suggest
from buffer_env.line.keys import check_distinct
from buffer_env.line.units import check_unambiguous
from buffer_lab import notes
from buffer_lab.cli.terminal import tell
from buffer_lab.studies.grids import parse_value, split_list
from buffer_lab.text import counted, joined, printable, quantity

When = dict[str, Any]


def pairs(option: str, given: Iterable[str] | None) -> dict[str, str]:
    """The KEY=VALUE texts of a repeatable option."""
    found = {}
    for text in given or ():
        key, equals, value = (part.strip() for part in text.partition("="))
        if not key or not equals:
            raise InputError(f"{option} takes KEY=VALUE, not '{text}'. See --help for an example.")
        if key in found:
            raise InputError(f"{option} gives {key} twice. Give it once.")
        found[key] = value
    return found


def values(option: str, given: Iterable[str] | None) -> dict[str, Any]:
    """As `pairs`, with numbers and lists read as such."""
    return {key: parse_value(value) for key, value in pairs(option, given).items()}


def read_line(
    name: str, changes: list[str] | None, rescale_rows: bool, quiet: bool = False
) -> Line:
    """The line that LINE, --set and --rescale-rows describe. Unless `quiet`, with its notes."""
    changed = values("--set", changes)
    line = load_line(name, changed, rescale_rows=rescale_rows)
    check_distinct(line, changed)
    if quiet:
        return line
    if became := notes.translations(line):
        tell("\n  ".join(map(printable, became)))
    for note in (
        *notes.short_jobs(line),
        *notes.forgotten_limits(line),
        *notes.larger_lots(line),
        *notes.dropped_doubt(line),
    ):
        tell(f"Note: {note}")
    for warning in notes.tight_buffers(line):
        tell(f"Warning: {warning}")
    return line


def read_when(line: Line, at: str | None, demand: str | None) -> When:
    """What --at and --demand say, as keywords of `Layout.encode_state`."""
    when: When = {}
    if at is not None:
        line.timetable.time_at(at)  # It refuses a bad time, and a line with no calendar.
        when |= {"at": at} if line.timetable.periods > 1 else {}
    if demand is not None:
        if not line.demand:
            raise InputError("This line has no demand. Leave out --demand.")
        check_unambiguous(demand)
        when["demand"] = parse_value(demand)
    return when


def read_start(
    line: Line, conditions: dict[str, str], levels: list[str] | None, when: When
) -> Ints | None:
    """Where a run starts, or None if no option says. What is left out is new or empty."""
    if not (conditions or levels or when):
        return None
    layout = Layout(line)
    start = _encode(layout, conditions, _items(line, levels), when)
    tell(f"Starting from: {layout.describe_state(start)}")
    return start


def read_whole_state(
    layout: Layout, conditions: dict[str, str], levels: list[str] | None, when: When
) -> Ints:
    """An observation, refused unless the options give all that can be known of it.

    A hidden machine that is left out is running, with no reading.
    """
    line = layout.line
    items = _items(line, levels)
    given = {layout.names[g] for _, groups, _ in layout.resolve(conditions) for g in groups}
    missing = {}
    unread = {}
    for name, group in line.groups.items():
        if name not in given and group.hidden:
            unread[name] = ",".join(UNREAD * group.machines)
        elif name not in given:
            missing[name] = f"--state {name}={','.join('1' * group.machines)}"
    for stage, key, room in zip(line.stages, line.buffers, line.room, strict=False):
        if key not in items and room:
            example = "0" if key == "buffer" else f"{stage.name}=0"
            below = " (below 0 if orders wait)" * bool(line.backlog and stage is line.stages[-1])
            missing[f"the level of {key}{below}"] = f"--level {example}"
    if layout.exogenous.times > 1 and "at" not in when:
        missing["the time"] = f'--at "{line.timetable.label(0)}"'
    if line.demand and layout.exogenous.rates > 1 and "demand" not in when:
        missing["the demand rate"] = f"--demand {line.demand.rates[0]}"
    if missing:
        raise InputError(
            f"The state lacks {joined(missing)}. Give all of it, as in: "
            + " ".join(missing.values())
        )
    return _encode(layout, conditions | unread, items, when)


def read_levels(line: Line, levels: list[str] | None) -> list[float]:
    """The items in every buffer, refused if some are given and others are not."""
    items = _items(line, levels)
    if items and (missing := [key for key in _with_levels(line) if key not in items]):
        raise InputError(f"--level lacks {joined(missing)}. Give a level for each buffer.")
    return [items.get(key, 0) for key in line.buffers]


def _with_levels(line: Line) -> list[str]:
    """The buffers' keys, but for that of a store which can hold neither items nor orders."""
    return [*line.buffers][: -1 if line.demand and not line.room[-1] else None]


def _items(line: Line, levels: list[str] | None) -> dict[str, float]:
    """By the buffer's key, for those that are given."""
    parts = [part for text in levels or () for part in split_list(text)]
    if parts and not line.buffers and parts != ["0"]:
        raise InputError("This line has no buffer. Leave out --level.")
    if any("=" in part for part in parts):
        keys = {
            name: key
            for stage, key in zip(line.stages, line.buffers, strict=False)
            for name in (stage.name, f"{stage.name}.buffer", key)
        }
        named = pairs("--level", parts)
        for name in named.keys() - keys.keys():
            raise InputError(f"--level: there is no buffer after '{name}'. {suggest(name, keys)}")
        texts = pairs("--level", [f"{keys[name]}={text}" for name, text in named.items()])
    elif parts and line.buffers and len(parts) not in (len(line.buffers), len(_with_levels(line))):
        raise InputError(
            f"--level gives {counted(len(parts), 'number')}, and the line has "
            f"{counted(len(line.buffers), 'buffer')}. Give the items in {joined(line.buffers)}."
        )
    else:
        texts = dict(zip(line.buffers, parts, strict=False))
    for text in texts.values():
        check_unambiguous(text, whole=line.lot == 1)
        if type(parse_value(text)) is bool or not isinstance(parse_value(text), int | float):
            raise InputError(f"--level takes numbers of items, not '{text}'.")
    return {key: parse_value(text) for key, text in texts.items()}


def _encode(
    layout: Layout, conditions: dict[str, str], items: dict[str, float], when: When
) -> Ints:
    line = layout.line
    # A group's short name could be that of an argument.
    by_name = {
        layout.names[groups[0]] if len({layout.names[g] for g in groups}) == 1 else name: labels
        for name, groups, labels in layout.resolve(conditions)
    }
    levels = [items.get(key, 0) for key in line.buffers]
    observation = layout.encode_state(level=levels, **(by_name | when))
    for key, level in items.items():
        lot, typed, rounded = map(quantity, (line.lot, level, layout.items(line.lots(level))))
        if rounded != typed:
            tell(f"Note: in lots of {lot}, {typed} in {key} counts as {rounded}.")
    return observation
