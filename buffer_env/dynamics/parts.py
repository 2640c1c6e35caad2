"""The named parts of a state, and where each lies. No other code counts on their positions.

A *block* is the states that differ only in their groups. Given a decision, the next block is
certain, but for a demand rate that is drawn afresh: see `exogenous`.
"""

import itertools
from typing import NamedTuple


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
