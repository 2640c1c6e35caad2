"""The released spellings, from when every line had the stages `upstream` and `downstream`.

They are names for parts of the general line, and add no behaviour.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any, TypeVar, cast

UPSTREAM, DOWNSTREAM = SIDES = "upstream", "downstream"

Part = TypeVar("Part")
Method = TypeVar("Method", bound=Callable[..., Any])


def side(parts: Mapping[str, Part], name: str) -> Part:
    """The part called `upstream` or `downstream`, for an attribute of that name."""
    if name not in parts:
        raise AttributeError(f"This line has no '{name}'. Its groups are: {', '.join(parts)}.")
    return parts[name]


def by_name(upstream: Any, downstream: Any, others: Mapping[str, Any]) -> dict[str, Any]:
    """Keyword arguments by stage name, with those two that may also come by position."""
    pairs = zip(SIDES, (upstream, downstream), strict=True)
    given = {name: own for name, own in pairs if not (own is None or _is_empty_tuple(own))}
    return given | dict(others)


def _is_empty_tuple(value: object) -> bool:
    return isinstance(value, tuple) and not value


def keywords(*names: str) -> Callable[[Method], Method]:
    """Let a method that takes any number of coordinates take these by name too."""

    def decorate(method: Method) -> Method:
        @functools.wraps(method)
        def accepting(self: Any, *given: Any, **named: Any) -> Any:
            later = [named.pop(name) for name in names[len(given) :] if name in named]
            return method(self, *given, *later, **named)

        return cast(Method, accepting)

    return decorate
