"""Tables and rules in the form that compiled code runs."""

from typing import NamedTuple

import numpy as np

from buffer_env.arrays import Floats, Ints
from buffer_env.compiled import kernel
from buffer_env.dynamics import sampling
from buffer_env.dynamics.sampling import MACHINES, STAGE, Sampler


class Decider(NamedTuple):
    """One kind's arrays are filled, and the others stay empty, so one compiled loop serves all.

    The arrays must be writable, as the empty ones are.
    """

    coins: int = 0  # Uniform numbers that a decision takes.
    # A table, with the two arrays of `Layout.compiled_numbering`.
    actions: Ints = np.empty(0, np.int32)  # By state.
    cumulative: Floats = np.empty((0, 0))  # By state and action.
    shape: Ints = np.empty(0, np.int64)
    listed: Ints = np.empty(0, np.int64)
    # A `MachineRule`.
    chances: Floats = np.empty((0, 0, 0))
    pauses: Floats = np.empty((0, 0))
    watched: Ints = np.empty(0, np.int64)
    turns: Ints = np.empty((0, 2), np.int64)
    action_of: Ints = np.empty(0, np.int64)  # By bits, where an action is not its bits.


@kernel(lean=True)
def decide(tables: Sampler, decider: Decider, state: Ints, coins: Floats, actions: Ints) -> None:
    """Write each copy's action, given `coins` (copies, coins). An empty decider writes none."""
    numbering = decider.shape, decider.listed
    for copy in range(len(actions)):
        if decider.chances.size:
            actions[copy] = _apply_rule(tables, decider, state, copy, coins[copy])
        elif decider.actions.size:
            actions[copy] = decider.actions[sampling.state_number(numbering, state, copy)]
        elif decider.cumulative.size:
            row = decider.cumulative[sampling.state_number(numbering, state, copy)]
            actions[copy] = np.searchsorted(row, coins[copy, 0], side="right")


@kernel(lean=True)
def _apply_rule(tables: Sampler, rule: Decider, state: Ints, copy: int, coins: Floats) -> int:
    """A rule's action, given a uniform number for each machine and pause."""
    buffers = len(tables.room)
    bits = 0
    position = 0
    for g in range(len(tables.groups)):
        level = state[rule.watched[tables.groups[g, STAGE]], copy] if buffers else np.uint32(0)
        for machine in range(tables.groups[g, MACHINES]):
            condition = tables.conditions[g, state[buffers + g, copy], machine]
            if coins[position] < rule.chances[g, level, condition]:
                bits |= 1 << position
            position += 1
    machines = position
    for stage in range(buffers + 1):
        if tables.pause_bit[stage]:
            level = state[rule.watched[stage], copy] if buffers else np.uint32(0)
            if coins[position] < rule.pauses[position - machines, level]:
                bits |= 1 << position
            position += 1
    if tables.crews:
        bits = sampling.serve(tables, state, copy, bits, rule.turns)
    return rule.action_of[bits] if len(rule.action_of) else bits
