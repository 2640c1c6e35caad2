"""The options that give a state of the line, and the observation that they stand for."""

from buffer_env import InputError, Layout, Line, two_stage
from buffer_env.arrays import Ints
from buffer_env.dynamics.group_layout import UNREAD
from buffer_env.errors import suggest
from buffer_env.line.units import check_unambiguous
from buffer_lab.cli.options import pairs
from buffer_lab.cli.terminal import tell
from buffer_lab.studies.grids import parse_value, split_list
from buffer_lab.text import counted, joined, quantity


def read_start(
    line: Line,
    states: list[str] | None,
    upstream: str | None,
    downstream: str | None,
    levels: list[str] | None,
) -> Ints | None:
    """Where a run starts, or None if no option says. What is left out is new or empty."""
    if not (states or levels) and upstream is None and downstream is None:
        return None
    layout = Layout(line)
    start = _encode(layout, _conditions(states, upstream, downstream), _items(line, levels))
    tell(f"Starting from: {layout.describe_state(start)}")
    return start


def read_whole_state(
    layout: Layout,
    states: list[str] | None,
    upstream: str | None,
    downstream: str | None,
    levels: list[str] | None,
) -> Ints:
    """An observation, refused unless the options give every known machine and every level.

    A hidden machine that is left out is running, with no reading.
    """
    line = layout.line
    conditions = _conditions(states, upstream, downstream)
    items = _items(line, levels)
    given = {g for _, groups, _ in layout.resolve(conditions) for g in groups}
    missing = {
        name: f"--state {name}={','.join('1' * group.machines)}"
        for name, group in line.groups.items()
        if layout.names.index(name) not in given and not group.hidden
    }
    for stage, (key, buffer) in zip(line.stages, line.buffers.items(), strict=False):
        if key not in items and buffer.capacity:
            example = "0" if key == "buffer" else f"{stage.name}=0"
            missing[f"the level of {key}"] = f"--level {example}"
    if missing:
        raise InputError(
            f"The state lacks {joined(missing)}. Give all of it, as in: "
            + " ".join(missing.values())
        )
    unread = {
        name: ",".join(UNREAD * group.machines)
        for name, group in line.groups.items()
        if layout.names.index(name) not in given
    }
    return _encode(layout, conditions | unread, items)


def read_levels(line: Line, levels: list[str] | None) -> list[float]:
    """The items in every buffer, refused if some are given and others are not."""
    items = _items(line, levels)
    if items and (missing := [key for key in line.buffers if key not in items]):
        raise InputError(f"--level lacks {joined(missing)}. Give a level for each buffer.")
    return [items.get(key, 0) for key in line.buffers]


def _conditions(
    states: list[str] | None, upstream: str | None, downstream: str | None
) -> dict[str, str]:
    short = two_stage.by_name(upstream, downstream, {})
    return pairs("--state", [*(states or ()), *map("=".join, short.items())])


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
    elif parts and line.buffers and len(parts) != len(line.buffers):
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


def _encode(layout: Layout, conditions: dict[str, str], items: dict[str, float]) -> Ints:
    line = layout.line
    # A group's short name could be that of an argument.
    by_name = {
        layout.names[groups[0]] if len({layout.names[g] for g in groups}) == 1 else name: labels
        for name, groups, labels in layout.resolve(conditions)
    }
    observation = layout.encode_state(level=[items.get(key, 0) for key in line.buffers], **by_name)
    for key, level in items.items():
        lot, typed, rounded = map(quantity, (line.lot, level, layout.items(line.lots(level))))
        if rounded != typed:
            tell(f"Note: in lots of {lot}, {typed} in {key} counts as {rounded}.")
    return observation
