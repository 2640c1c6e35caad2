"""The named parts of a state, and where each lies. No other code counts on their positions.

An *exogenous* part is one that no action moves, such as a clock. A *block* is the states that
differ only in their groups: given a decision, the next block is certain.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

from buffer_env.arrays import Ints
from buffer_env.line import Line


class Exogenous(NamedTuple):
    """It starts at 0, and goes from a value to `successor[value]` in each period."""

    name: str
    successor: Ints


# Each gives a line's part of its kind, or None if the line has none.
EXOGENOUS: list[Callable[[Line], Exogenous | None]] = []


class Axes(NamedTuple):
    """Where the parts lie among a state's coordinates. `block` spans all but the groups."""

    exogenous: slice
    levels: slice
    groups: slice
    block: slice

    @classmethod
    def of(cls, exogenous: int, buffers: int, groups: int) -> "Axes":
        first, levels, last = _in_a_row(exogenous, buffers, groups)
        return cls(first, levels, last, block=slice(0, last.start))


class Entries(NamedTuple):
    """Where the parts lie in an observation."""

    conditions: slice
    levels: slice
    exogenous: slice

    @classmethod
    def of(cls, machines: int, buffers: int, exogenous: int) -> "Entries":
        return cls(*_in_a_row(machines, buffers, exogenous))


def _in_a_row(*lengths: int) -> list[slice]:
    ends = itertools.accumulate(lengths, initial=0)
    return [slice(start, stop) for start, stop in itertools.pairwise(ends)]
