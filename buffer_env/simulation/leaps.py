"""Runs that leap over the periods in which nothing changes.

A copy is *at rest* if its decision starts no job and moves no level. A policy that goes by the
state alone then repeats that period until a machine changes its condition. The wait for that is
geometric, so one *step* draws the wait and then the change. The run has the law of a `Rollout`, and
its work grows with the events, however long the machines last.
"""

import math
from typing import Any

import numpy as np

from buffer_env.arrays import Floats, Ints, stack_padded
from buffer_env.caching import cached_property
from buffer_env.compiling.kernels import kernel
from buffer_env.dynamics import packing as p
from buffer_env.dynamics import sampling
from buffer_env.dynamics.layout import Layout
from buffer_env.line import Line
from buffer_env.policies.compiled import CompiledPolicy, count_up_to, decide
from buffer_env.policies.tables import Policy
from buffer_env.simulation.rollout import Record, Rollout, copy_rows

_MOST_PACE = 0.2
_PERIODS_PER_PACE = 1e6  # A run that is shorter than this times the pace is quick as it is.


def pace_of(line: Line) -> float:
    """Roughly the changes of condition in a period, at full load."""
    return sum(group.machines * group.conditions / group.life for group in line.groups.values())


def leaps_pay(layout: Layout, policy: Policy, periods: float) -> bool:
    """Whether a run of this length can leap, and is quicker so."""
    can_rest = not layout.line.hidden and not layout.exogenous.shape
    is_slow = pace_of(layout.line) < min(_MOST_PACE, periods / _PERIODS_PER_PACE)
    return can_rest and is_slow and policy.is_pure and not policy.has_memory


class LeapingRollout(Rollout):
    """Its copies each keep their own time."""

    def leap(self, steps: int, left: Floats) -> tuple[Record, Floats]:
        """Take up to `steps` steps, within the periods `left` (copies,), which it counts down.

        Returns a `Record.for_values` of the steps, and the periods (steps, copies) that each lasts.
        """
        draws = np.zeros((self.copies, steps, self.layout.machines + 1))
        for copy in np.flatnonzero(left).tolist():  # So no copy's draws depend on another's time.
            self._streams[copy].random(out=draws[copy])
        record = Record.for_values(self.layout, steps, self.copies)
        record.states[0] = self._state[: record.states.shape[1]]
        durations = np.zeros((steps, self.copies))
        tables = self._tables, tuple(self._compiled), self._moves
        copies = self._state, self._actions, self._report, left
        results = record.states, record.money, durations
        chance = draws, self._uniforms(steps)[0]
        done = 0
        while done < steps and left.any():
            if self._player:
                self._actions[:] = self._player(self.now())
            end = done + 1 if self._player else steps
            done = _leap(tables, copies, chance, results, (done, end))
        return record.part(0, done), durations[:done]

    @cached_property
    def _moves(self) -> Floats:
        """By group, regime and condition: the cumulative chances of the other conditions."""
        wear = stack_padded([group.wear() for group in self.physics.groups])
        return np.asarray((wear * (1 - np.eye(wear.shape[-1]))).cumsum(axis=-1))


@kernel(lean=True)
def _leap(
    tables: tuple[tuple[Any, ...], tuple[Any, ...], Floats],
    copies: tuple[Ints, Ints, p.Report, Floats],
    chance: tuple[Floats, Floats],
    results: tuple[Ints, Floats, Floats],
    steps: tuple[int, int],
) -> int:
    """Take a range of steps, or fewer if no copy has time left. Gives the step that is next."""
    sampler = p.Sampler(*tables[0])
    compiled = CompiledPolicy(*tables[1])
    state, actions, report, left = copies
    draws, uniforms = chance
    states, money, durations = results
    moved = len(sampler.room)  # The axes that no draw decides.
    for step in range(*steps):
        before = states[step]
        decide(sampler, compiled, state, None, uniforms, actions)
        sampling.advance(sampler, state, None, actions, draws[:, step], report)
        period = sampling.name_rows(sampler, state, draws[:, step], report)
        goes_on = False
        for i in range(len(left)):
            rests = True
            for axis in range(moved):
                rests &= state[axis, i] == before[axis, i]
            for g in range(len(sampler.groups)):
                rests &= period.posts[g, i] == before[moved + g, i]
            wait = _wait_for_a_change(sampler, tables[2], period, i) if rests else 1.0
            if wait > left[i]:  # A wait has no memory, so the rest of it is drawn anew.
                # A copy with no time left keeps the record of its last period, too.
                for row in range(moved + len(sampler.groups) if left[i] else len(before)):
                    state[row, i] = before[row, i]
            durations[step, i] = min(wait, left[i])
            left[i] -= durations[step, i]
            goes_on |= left[i] > 0
        copy_rows(state, states[step + 1])
        copy_rows(report[1], money[step])
        if not goes_on:
            return step + 1
    return steps[1]


@kernel(inner=True)
def _wait_for_a_change(tables: p.Sampler, moves: Floats, period: Any, i: int) -> float:
    """Draw the periods up to a copy's next change, and its machines given that one changes."""
    change = 0.0  # The chance of one in a period, among the machines that are not yet drawn.
    for g in range(len(tables.groups)):
        for m in range(tables.groups[g, p.MACHINES]):
            regime, condition = _row(tables, period, g, m, i)
            change += (1 - change) * moves[g, regime, condition, -1]
    if change == 0:
        return math.inf
    wait = 1 + np.floor(math.log1p(-period.draws[i, -1]) / math.log1p(-min(change, 1.0)))

    for g in range(len(tables.groups)):
        partial = np.uint32(0)
        for m in range(tables.groups[g, p.MACHINES]):
            regime, condition = _row(tables, period, g, m, i)
            cumulative = moves[g, regime, condition]
            mass = period.draws[i, tables.groups[g, p.FIRST] + m] * change
            if mass < cumulative[-1]:
                condition = count_up_to(cumulative, mass)
                change = 1.0  # The others may do anything.
            else:
                change = (change - cumulative[-1]) / (1 - cumulative[-1])
            partial = tables.place[g, partial, condition]
        period.states[g, i] = partial
    return float(wait)


@kernel(inner=True)
def _row(tables: p.Sampler, period: Any, g: int, m: int, i: int) -> tuple[int, int]:
    """A machine's regime and condition in the period that was just played."""
    regime = period.regime[tables.groups[g, p.STAGE], i]
    return int(regime), int(tables.conditions[g, period.posts[g, i], m])
