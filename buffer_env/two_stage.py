"""The names of the paper's two stages, `upstream` and `downstream`.

They are names for parts of the general line, and add no behaviour.
"""

from collections.abc import Mapping
from typing import Any, TypeVar

UPSTREAM, DOWNSTREAM = SIDES = "upstream", "downstream"

Part = TypeVar("Part")


def side(parts: Mapping[str, Part], name: str) -> Part:
    """The part called `upstream` or `downstream`, for an attribute of that name."""
    if name not in parts:
        raise AttributeError(f"This line has no '{name}'. Its groups are: {', '.join(parts)}.")
    return parts[name]


def by_name(upstream: Any, downstream: Any, others: Mapping[str, Any]) -> dict[str, Any]:
    """Keyword arguments by stage name, with those two that may also come by position."""
    given = {UPSTREAM: upstream, DOWNSTREAM: downstream, **others}
    return {name: value for name, value in given.items() if value is not None}
