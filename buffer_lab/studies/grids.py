"""A grid of lines: keys that vary or are tied to others, and their values as people type them."""

import contextlib
import itertools
import math
import re
import tomllib
from collections.abc import Iterable, Mapping
from datetime import timedelta
from decimal import Decimal, InvalidOperation
from numbers import Real
from typing import Any

import numpy as np

from buffer_env import InputError, Line, load_line
from buffer_env.line.keys import check_distinct, standard_key, value_at
from buffer_env.line.units import Days, Typed, check_unambiguous, format_duration, read_duration

MAX_POINTS = 20_000

_WITH_UNIT = re.compile(r"\s*([-+]?[\d.]+(?:[eE][-+]?\d+)?)\s*(%|[a-zA-Z]*)\s*")
_HOURS_KEY = re.compile(r"calendar\.(production|maintenance)|.+\.hours")
_FACTOR = r"\d*\.?\d+(?:e-?\d{1,2})?"


def grid(
    line: Line, vary: Mapping[str, Iterable[Any] | str], tie: Mapping[str, str]
) -> list[tuple[dict[str, Any], Line]]:
    """The changed keys and the line of each point. The last key of `vary` changes fastest."""
    axes = _axes(vary)
    check_distinct(line, [*axes, *tie])
    spelt = {standard_key(line, key): key for key in (*axes, *tie)}
    ties = {}
    for position, (key, rule) in enumerate(tie.items()):
        factor, source = _parse_tie(key, rule)
        ties[key] = factor, (source := spelt.get(standard_key(line, source), source))
        if key in axes:
            raise InputError(f"{key} is both varied and tied. Choose one.")
        if source in list(tie)[position:]:
            raise InputError(f"{key} follows {source}, which is not set yet. Tie {source} first.")
    points = []
    for values in itertools.product(*axes.values()):
        changes = dict(zip(axes, values, strict=True))
        for key, (factor, source) in ties.items():
            changes[key] = scaled(_followed(line, changes, source), factor)
        try:
            points.append((untyped(changes), load_line(line, changes)))
        except InputError as error:
            raise InputError(f"At {label(changes)}: {error}") from None
    return points


def label(changes: Mapping[str, Any]) -> str:
    """Such as 'crews=2, buffer.capacity=4'."""
    return ", ".join(f"{key}={value}" for key, value in changes.items())


def count_points(vary: Mapping[str, str]) -> int:
    """Those of the `grid`, without making its lines."""
    return math.prod(map(len, _axes(vary).values()))


def _axes(vary: Mapping[str, Iterable[Any] | str]) -> dict[str, list[Any]]:
    axes = {key: _axis(key, values) for key, values in vary.items()}
    if not axes:
        raise InputError("Nothing is varied. Give a key and its values, as in buffer.capacity=2:8.")
    _check_points(math.prod(map(len, axes.values())))
    return axes


def _followed(line: Line, changes: dict[str, Any], key: str) -> Any:
    """A key's value at a point, where it may follow from others, as a cost does from a duration."""
    if key in changes:
        return changes[key]
    with contextlib.suppress(InputError):  # The point may be valid only with its ties.
        line = load_line(line, changes)
    return value_at(line, key)


def _axis(key: str, given: Iterable[Any] | str) -> list[Any]:
    if isinstance(given, str) and _HOURS_KEY.fullmatch(key):  # Hours hold commas and colons.
        given = list(map(parse_value, given.split("|")))
    elif isinstance(given, str):
        given = parse_values(given)
    if not isinstance(given, Iterable):
        raise InputError(f"{key} needs a list of values, not {given!r}.")
    values = [
        value.tolist() if isinstance(value, np.generic | np.ndarray) else value
        for value in itertools.islice(given, MAX_POINTS + 1)
    ]
    if not values:
        raise InputError(f"{key} has no values. Give at least one.")
    _check_points(len(values))
    return list({repr(value): value for value in values}.values())


def _parse_tie(key: str, rule: str) -> tuple[float, str]:
    pattern = rf"\s*(?:({_FACTOR})\s*\*)?\s*(.*[a-z_])\s*(?:\*\s*({_FACTOR}))?\s*"
    if not (found := re.fullmatch(pattern, rule)):
        raise InputError(
            f"The tie of {key} must be a key or a factor times a key, as in "
            f"2*saw.preventive.cost, not '{rule}'."
        )
    return float(found[1] or 1) * float(found[3] or 1), found[2]


def parse_value(text: str) -> Any:
    """A number, a TOML list or table, or else the text itself."""
    for reader in (int, Typed, lambda text: tomllib.loads(f"v = {text}", parse_float=Typed)["v"]):
        try:
            return reader(text)
        except (ValueError, RecursionError):
            continue
    return text.strip()


def split_list(text: str) -> list[str]:
    """The parts between commas. In 1,000 the comma may mark thousands, so that is refused."""
    for found in re.finditer(r"(?<![\d.])\d+,0\d\d(?![\d.])", text):
        check_unambiguous(found[0])
    return [part.strip() for part in text.split(",")]


def parse_values(text: str) -> list[Any]:
    """'0,1,2', or first:last:step with the last included, or both, or lists as in '[1,2],[3,4]'."""
    if "[" in text or "{" in text:
        if isinstance(values := parse_value(f"[{text}]"), list):
            return values
        raise InputError(f"'{text}' is not a list of values. Write it as in [5,10],[6,12].")
    values = []
    for part in split_list(text):
        values += _range(part) if ":" in part else [parse_value(part)]
        _check_points(len(values))
    return values


def untyped(value: Any) -> Any:
    """The value for a result, in which a number forgets how it was typed."""
    if isinstance(value, list):
        return [untyped(item) for item in value]
    if isinstance(value, dict):
        return {key: untyped(item) for key, item in value.items()}
    return float(value) if isinstance(value, Typed) else value


def scaled(value: Any, factor: float) -> Any:
    """A number, a share, a time or a list times a factor, without binary noise such as 0.1 * 3."""
    if isinstance(value, list | tuple):
        return [scaled(entry, factor) for entry in value]
    if isinstance(value, str) and (share := _WITH_UNIT.fullmatch(value)) and share[2] == "%":
        return f"{scaled(parse_value(share[1]), factor)}%"
    if time := as_time(value):
        return format_duration(time * factor, days=isinstance(time, Days))
    if not isinstance(value, Real):
        raise InputError(f"A tie needs a number, a time or a list of numbers, not {value!r:.60}.")
    return untyped(parse_value(f"{float(value) * factor:.15g}"))


def as_time(value: Any) -> timedelta | None:
    """The length of time that a value spells, if it spells one."""
    try:
        return read_duration(value)
    except InputError:
        return None


def _check_points(points: int) -> None:
    if points > MAX_POINTS:
        raise InputError(
            f"The grid has at least {points:,} points, and the limit is {MAX_POINTS:,}. "
            "Take larger steps, or vary fewer keys."
        )


def _range(text: str) -> list[Any]:
    parts = text.split(":")
    try:
        numbers, unit = _in_one_unit(parts)
        first, last, step = numbers if len(parts) > 2 else (*numbers, Decimal(1))
        if (steps := (last - first) / step) < 0 or not steps.is_finite():
            raise InvalidOperation
    except (ArithmeticError, ValueError):
        raise InputError(
            f"'{text}' is not a range. Write first:last:step, as in 2:18:2 or 8d:12d:12h, with a "
            "step that leads from the first to the last."
        ) from None
    _check_points(int(min(steps, Decimal(10**18))) + 1)
    points = [first + i * step for i in range(int(steps) + 1)]
    if unit is None:
        days = any(isinstance(read_duration(part), Days) for part in parts)
        return [format_duration(timedelta(seconds=float(point)), days=days) for point in points]
    if unit:
        for part in parts * (unit != "%"):
            read_duration(part)
        return [f"{point.normalize():f}{unit}" for point in points]
    values = [untyped(parse_value(str(point))) for point in points]
    # Only the key can tell whether a part such as 2.000 is clear: the first value takes it there.
    for doubtful in itertools.filterfalse(_is_clear, parts):
        values[0] = Typed(str(first))
        values[0].text = doubtful.strip()
    return values


def _in_one_unit(parts: list[str]) -> tuple[list[Decimal], str | None]:
    """The numbers and their common unit. Times in several units are in seconds, with None."""
    found = [match for match in map(_WITH_UNIT.fullmatch, parts) if match]
    if len(found) == len(parts) and len({match[2] for match in found}) == 1:
        return [Decimal(match[1]) for match in found], found[0][2]
    first, last, step = (Decimal(str(read_duration(part).total_seconds())) for part in parts)
    return [first, last, step], None


def _is_clear(text: str) -> bool:
    try:
        check_unambiguous(text, whole=True)
    except InputError:
        return False
    return True
