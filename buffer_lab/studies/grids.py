"""A grid of lines: keys that vary, and keys that are tied to other keys."""

import contextlib
import itertools
import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from buffer_env import InputError, Line, load_line
from buffer_lab.keys import check_distinct, standard_key, value_at
from buffer_lab.studies.values import MAX_POINTS, check_points, parse_values, scaled, untyped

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
    check_points(math.prod(map(len, axes.values())))
    return axes


def _followed(line: Line, changes: dict[str, Any], key: str) -> Any:
    """A key's value at a point, where it may follow from others, as a cost does from a duration."""
    if key in changes:
        return changes[key]
    with contextlib.suppress(InputError):  # The point may be valid only with its ties.
        line = load_line(line, changes)
    return value_at(line, key)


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
    check_points(len(values))
    return list({repr(value): value for value in values}.values())


def _parse_tie(key: str, rule: str) -> tuple[float, str]:
    pattern = rf"\s*(?:({_FACTOR})\s*\*)?\s*(.*[a-z_])\s*(?:\*\s*({_FACTOR}))?\s*"
    if not (found := re.fullmatch(pattern, rule)):
        raise InputError(
            f"The tie of {key} must be a key or a factor times a key, as in "
            f"2*saw.preventive.cost, not '{rule}'."
        )
    return float(found[1] or 1) * float(found[3] or 1), found[2]
