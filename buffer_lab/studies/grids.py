"""A grid of lines: the values of a key as people type them, and keys tied to other keys."""

import functools
import itertools
import math
import re
import tomllib
from collections.abc import Iterable, Mapping
from decimal import Decimal, InvalidOperation
from numbers import Real
from typing import Any

import numpy as np

from buffer_env import InputError, Line, load_line
from buffer_env.errors import suggest
from buffer_env.line.units import Typed

MAX_POINTS = 20_000


def parse_value(text: str) -> Any:
    """A number, a TOML list or table, or else the text itself."""
    for reader in (int, Typed, lambda text: tomllib.loads(f"v = {text}", parse_float=Typed)["v"]):
        try:
            return reader(text)
        except (ValueError, RecursionError):
            continue
    return text.strip()


def parse_values(text: str) -> list[Any]:
    """'0,1,2', or first:last:step with the last included, or both, or lists as in '[1,2],[3,4]'."""
    if "[" in text or "{" in text:
        if isinstance(values := parse_value(f"[{text}]"), list):
            return values
        raise InputError(f"'{text}' is not a list of values. Write it as in [5,10],[6,12].")
    values = []
    for part in text.split(","):
        values += _range(part) if ":" in part else [parse_value(part)]
        _check_size(len(values))
    return values


def grid(
    line: Line, vary: Mapping[str, Iterable[Any] | str], tie: Mapping[str, str]
) -> list[tuple[dict[str, Any], Line]]:
    """The changed keys and the line of each point. The last key of `vary` changes fastest."""
    axes = {key: _axis(key, values) for key, values in vary.items()}
    if not axes:
        raise InputError("Nothing is varied. Give a key and its values, as in buffer.capacity=2:8.")
    _check_size(math.prod(map(len, axes.values())))
    ties = {key: _parse_tie(key, rule) for key, rule in tie.items()}
    for position, (key, (_, source)) in enumerate(ties.items()):
        if key in axes:
            raise InputError(f"{key} is both varied and tied. Choose one.")
        if source in list(ties)[position:]:
            raise InputError(f"{key} follows {source}, which is not set yet. Tie {source} first.")
    points = []
    for values in itertools.product(*axes.values()):
        changes = dict(zip(axes, values, strict=True))
        for key, (factor, source) in ties.items():
            value = changes[source] if source in changes else value_at(line, source)
            changes[key] = scaled(value, factor)
        try:
            points.append((changes, load_line(line, changes)))
        except InputError as error:
            place = ", ".join(f"{key}={value}" for key, value in changes.items())
            raise InputError(f"At {place}: {error}") from None
    return points


def value_at(line: Line, key: str) -> Any:
    """The value of a dotted key."""

    def inside(table: Any, part: str) -> Any:
        known = table if isinstance(table, dict) else {}
        if part not in known:
            raise InputError(f"{key} is not a key of a line. {suggest(part, known)}")
        return known[part]

    return functools.reduce(inside, key.split("."), line.model_dump(mode="json"))


def scaled(value: Any, factor: float) -> Any:
    """A number, or each number of a list, times a factor, without binary noise such as 0.1 * 3."""
    if isinstance(value, list | tuple):
        return [scaled(entry, factor) for entry in value]
    if not isinstance(value, Real):
        raise InputError(f"A tie needs a number or a list of numbers, not {value!r:.60}.")
    return parse_value(f"{float(value) * factor:.15g}")


def _axis(key: str, given: Iterable[Any] | str) -> list[Any]:
    if isinstance(given, str):
        given = parse_values(given)
    if not isinstance(given, Iterable):
        raise InputError(f"{key} needs a list of values, not {given!r}.")
    values = [
        value.tolist() if isinstance(value, np.generic | np.ndarray) else value
        for value in itertools.islice(given, MAX_POINTS + 1)
    ]
    if not values:
        raise InputError(f"{key} has no values. Give at least one.")
    _check_size(len(values))
    return list({repr(value): value for value in values}.values())


def _range(text: str) -> list[Any]:
    try:
        first, last, step = map(Decimal, (text if text.count(":") > 1 else f"{text}:1").split(":"))
        if (steps := (last - first) / step) < 0 or not steps.is_finite() or not step.is_finite():
            raise InvalidOperation
    except (ArithmeticError, ValueError):
        raise InputError(
            f"'{text}' is not a range. Write first:last:step, as in 2:18:2, with a step that "
            "leads from the first to the last."
        ) from None
    _check_size(int(min(steps, Decimal(10**18))) + 1)
    return [parse_value(str(first + i * step)) for i in range(int(steps) + 1)]


def _parse_tie(key: str, rule: str) -> tuple[float, str]:
    number = r"\d*\.?\d+(?:e-?\d{1,2})?"
    found = re.fullmatch(rf"(?:({number})\*)?([a-z_.]+)(?:\*({number}))?", rule.replace(" ", ""))
    if not found:
        raise InputError(
            f"The tie of {key} must be a key or a factor times a key, as in "
            f"2*upstream.preventive.cost, not '{rule}'."
        )
    return float(found[1] or 1) * float(found[3] or 1), found[2]


def _check_size(points: int) -> None:
    if points > MAX_POINTS:
        raise InputError(
            f"The grid has at least {points:,} points, and the limit is {MAX_POINTS:,}. "
            "Take larger steps, or vary fewer keys."
        )
