"""The values of a key as people type them: one, a list, or a range of numbers, shares or times."""

import itertools
import re
import tomllib
from datetime import timedelta
from decimal import Decimal, InvalidOperation
from numbers import Real
from typing import Any

from buffer_env import InputError
from buffer_env.line.units import Typed, check_unambiguous, format_duration, read_duration

MAX_POINTS = 20_000

_WITH_UNIT = re.compile(r"\s*([-+]?[\d.]+(?:[eE][-+]?\d+)?)\s*(%|[a-zA-Z]*)\s*")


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
        check_points(len(values))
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
        return format_duration(time * factor)
    if not isinstance(value, Real):
        raise InputError(f"A tie needs a number, a time or a list of numbers, not {value!r:.60}.")
    return untyped(parse_value(f"{float(value) * factor:.15g}"))


def as_time(value: Any) -> timedelta | None:
    """The length of time that a value spells, if it spells one."""
    try:
        return read_duration(value)
    except InputError:
        return None


def check_points(points: int) -> None:
    """Refuse a grid that is too large."""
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
    check_points(int(min(steps, Decimal(10**18))) + 1)
    points = [first + i * step for i in range(int(steps) + 1)]
    if unit is None:
        return [format_duration(timedelta(seconds=float(point))) for point in points]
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
