"""Tables and rules in the form that compiled code runs."""

from typing import NamedTuple

import numpy as np

from buffer_env.arrays import Floats, Ints
from buffer_env.compiling.kernels import kernel
from buffer_env.dynamics import sampling
from buffer_env.dynamics.beliefs import GRADES, INSPECTION_BIT, UNREAD_AFTER_FAILED, Filter
from buffer_env.dynamics.packing import LIMIT, MACHINES, STAGE, Sampler

# A rule's timers: the age of PM, the running time between inspections, and the periods between PMs.
PM_AGE, INSPECT_EVERY, PM_EVERY = range(3)
_ROUNDING = 1e-9  # Of a sum of loads.


class CompiledPolicy(NamedTuple):
    """One kind's arrays are filled, and the others stay empty, so one compiled loop serves all.

    The arrays must be writable, as the empty ones are.
    """

    draws: int = 0  # Uniform numbers that a decision takes.
    # A table, with the two arrays of `Layout.compiled_numbering`.
    actions: Ints = np.empty(0, np.int32)  # By state.
    cumulative: Floats = np.empty((0, 0))  # By state and action.
    shape: Ints = np.empty(0, np.int64)
    listed: Ints = np.empty(0, np.int64)
    # A `MachineRule`.
    chances: Floats = np.empty((0, 0, 0))
    pauses: Floats = np.empty((0, 0))
    watched: Ints = np.empty(0, np.int64)  # By stage: the coordinate that is its level.
    turns: Ints = np.empty((0, 2), np.int64)
    action_of: Ints = np.empty(0, np.int64)  # By bits, where an action is not its bits.
    timers: Floats = np.empty((0, 0, 0))  # By group, level and timer.
    inspections: Floats = np.empty((0, 0, 0))  # As `chances`. With these, no reading is kept.


@kernel(inner=True)
def decide(
    tables: Sampler,
    compiled: CompiledPolicy,
    state: Ints,
    filter_: Filter | None,
    draws: Floats,
    actions: Ints,
) -> None:
    """Write each copy's action, given the uniform `draws` (copies, n). An empty one writes none."""
    numbering = compiled.shape, compiled.listed
    if compiled.actions.size:
        for copy in range(len(actions)):
            actions[copy] = compiled.actions[sampling.state_number(numbering, state, copy)]
    elif compiled.cumulative.size:
        for copy in range(len(actions)):
            row = compiled.cumulative[sampling.state_number(numbering, state, copy)]
            actions[copy] = count_up_to(row, draws[copy, 0])
    elif compiled.chances.size:
        parts = sampling.parts_of(tables, state)
        _ask_for_jobs(tables, compiled, state, filter_, draws, actions)
        _ask_for_pauses(tables, compiled, state, draws, actions)
        for copy in range(len(actions)):
            bits = actions[copy]
            if tables.crews:
                bits = sampling.serve(tables, parts.groups, copy, bits, compiled.turns)
            actions[copy] = compiled.action_of[bits] if len(compiled.action_of) else bits


@kernel(inner=True)
def count_up_to(ascending: Floats, limit: float) -> int:
    """By bisection. With `np.searchsorted`, loading the kernel would import much of SciPy."""
    low = 0
    high = len(ascending)
    while low < high:
        middle = (low + high) // 2
        if ascending[middle] <= limit:
            low = middle + 1
        else:
            high = middle
    return low


@kernel(inner=True)
def _ask_for_jobs(
    tables: Sampler,
    rule: CompiledPolicy,
    state: Ints,
    filter_: Filter | None,
    draws: Floats,
    bits: Ints,
) -> None:
    """Set the bits of the machines' jobs and inspections."""
    has_levels = rule.chances.shape[1] > 1
    states = sampling.parts_of(tables, state).groups
    for copy in range(len(bits)):
        bits[copy] = 0
    position = 0
    for g in range(len(tables.groups)):
        stage = tables.groups[g, STAGE]
        watched = rule.watched[stage]
        for machine in range(tables.groups[g, MACHINES]):
            for copy in range(len(bits)):
                level = state[watched, copy] if has_levels else np.uint32(0)
                condition = tables.conditions[g, states[g, copy], machine]
                asks = False
                if filter_ is not None and len(rule.inspections):
                    # An interval that has the same share of the draws that ask for PM as of the
                    # others. So one draw gives two independent choices.
                    pm = rule.chances[g, level, condition]
                    share = rule.inspections[g, level, condition]
                    if pm - pm * share <= draws[copy, position] < pm + (1 - pm) * share:
                        bits[copy] |= filter_.groups[g, INSPECTION_BIT]
                elif filter_ is not None:
                    failed = filter_.groups[g, GRADES]
                    if condition == failed + UNREAD_AFTER_FAILED:
                        condition = filter_.readings[position, copy]
                    if len(rule.timers) and condition < failed:
                        age = rule.timers[g, level, PM_AGE] - _ROUNDING
                        asks = filter_.ages[position, copy] >= age
                        if len(filter_.since_pm):
                            interval = rule.timers[g, level, PM_EVERY] - _ROUNDING
                            asks |= filter_.since_pm[position, copy] >= interval
                        if filter_.groups[g, INSPECTION_BIT]:
                            # The reading is of the period's end, so the period's running counts.
                            gap = rule.timers[g, level, INSPECT_EVERY] - _ROUNDING
                            running = _runs(tables, state, stage, copy)
                            if filter_.unread_for[position, copy] + running >= gap:
                                bits[copy] |= filter_.groups[g, INSPECTION_BIT]
                asks |= draws[copy, position] < rule.chances[g, level, condition]
                bits[copy] |= np.int64(asks) << position
            position += 1


@kernel(inner=True)
def _runs(tables: Sampler, state: Ints, stage: int, copy: int) -> bool:
    """Whether the stage is within its hours."""
    if not len(tables.periods):
        return True
    time, rate = sampling.exogenous_of(tables, state, copy)
    return bool(tables.periods[time, rate, LIMIT + 2 * np.int64(stage)] > 0)


@kernel(inner=True)
def _ask_for_pauses(
    tables: Sampler, rule: CompiledPolicy, state: Ints, draws: Floats, bits: Ints
) -> None:
    has_levels = rule.pauses.shape[1] > 1
    first_pause = draws.shape[1] - len(rule.pauses)
    pause = 0
    for stage in range(len(tables.pause_bit)):
        if tables.pause_bit[stage]:
            for copy in range(len(bits)):
                level = state[rule.watched[stage], copy] if has_levels else np.uint32(0)
                if draws[copy, first_pause + pause] < rule.pauses[pause, level]:
                    bits[copy] |= tables.pause_bit[stage]
            pause += 1
