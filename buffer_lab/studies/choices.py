"""What a policy does in many states at once: in those of a simulation, or in every one."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from buffer_env import InputError, Layout, Line, PolicyTable
from buffer_env.arrays import Bools, Ints, Rows
from buffer_env.caching import cached_property
from buffer_env.dynamics.physics import Physics, Production
from buffer_lab.text import joined, quantity
from exact_solver import evaluate
from exact_solver.evaluation import Evaluation


class Behaviour:
    """What actions do in states, given as coordinates. All arrays broadcast to the actions' shape.

    Attributes:
        levels: each buffer's coordinate.
        time, rate: the numbers of the calendar's period and of the demand rate.
        in_hours: whether the time is within the hours for jobs.
        states, posts: each group's state before the decision, and after it.
    """

    def __init__(self, physics: Physics, coordinates: Rows, actions: Ints) -> None:
        self.physics = physics
        self.layout = layout = physics.layout
        self.actions = actions
        self.block = coordinates[layout.axes.block]
        self.levels = coordinates[layout.axes.levels]
        self.states = coordinates[layout.axes.groups]
        self.posts = layout.after(coordinates, actions)
        self.time, self.rate = layout.exogenous.split(coordinates)
        self.in_hours = layout.may_start(coordinates)

    @property
    def can_start(self) -> Bools:
        """Whether the hours and the crews allow one more job, before the decision."""
        has_crew = self.layout.jobs(self.states) < (self.layout.line.crews or np.inf)
        return np.asarray(self.in_hours & has_crew)

    def production(self, pattern: Ints) -> Production:
        """What the stages make, with these pauses."""
        pairs = zip(self.layout.groups, self.posts, strict=True)
        running = [group.running[post] for group, post in pairs]
        return self.physics.produce(self.block, running, pattern)

    @cached_property
    def pauses(self) -> Ints:
        """The pattern, without the pauses that change no flow, such as that of a blocked stage."""
        pattern: Ints = self.layout.pattern(self.actions)
        for bit in range(len(self.layout.pausable)):
            without = pattern & ~(1 << bit)
            same = (self.production(without).flow == self.production(pattern).flow).all(axis=0)
            pattern = np.where(same, without, pattern)
        return pattern

    def paused(self, stage: int) -> Bools:
        """Whether a pause holds the stage back."""
        return self.pauses & self._bit(stage) > 0

    def moves(self, stage: int) -> Bools:
        """Whether the stage would move items, if it did not pause."""
        return np.asarray(self.production(self.pauses & ~self._bit(stage)).flow[stage] > 0)

    def count(self, kind: str, after: bool = True) -> Ints:
        """Each group's machines (groups, ...) of a kind, such as 'waiting'."""
        pairs = zip(self.layout.groups, self.posts if after else self.states, strict=True)
        return np.array([getattr(group, kind).astype(np.int8)[state] for group, state in pairs])

    def by_grade(self, groups: list[int], after: bool = True) -> Ints:
        """The machines (grades, ...) of these like groups that show each grade."""
        group = self.layout.groups[groups[0]]
        grades = np.arange(group.failed_condition)[:, None, None]
        counts = (group.conditions == grades).sum(axis=2, dtype=np.int8)
        states = self.posts if after else self.states
        return np.asarray(sum(counts[:, states[g]] for g in groups))

    def _bit(self, stage: int) -> int:
        return 1 << self.layout.pausable.index(stage) if stage in self.layout.pausable else 0


class PolicyGrid(Behaviour):
    """A table's, in every state. Rows are the blocks, and columns the groups' states.

    A *moment* is a time with a demand rate, and has a run of rows: one for each combination of
    levels. `when` has any `at` and `demand` that were asked for, as in `Layout.encode_state`.
    """

    def __init__(self, policy: PolicyTable, when: Mapping[str, Any]) -> None:
        self.when = when
        if policy.stochastic:
            raise InputError(f"The policy '{policy.name}' is stochastic. Give a deterministic one.")
        self._policy = policy
        layout = policy.layout
        every = *layout.every_block(), *layout.configurations[:, None]
        super().__init__(Physics(policy.line), every, policy.table.reshape(layout.blocks, -1))
        self.levels_in_a_moment = layout.blocks // layout.exogenous.kind.size

    @cached_property
    def evaluation(self) -> Evaluation:
        """The policy's exact gain and long-run figures."""
        found: Evaluation = evaluate(self.layout.line, self._policy)
        return found

    def moments(self, stage: int, for_jobs: bool) -> dict[str | None, list[int]]:
        """Those that were asked for, under names such as 'off hours, demand 3'.

        They are the ones in which a job can start, or else those in which the stage may run.
        """
        layout = self.layout
        timetable = layout.line.timetable
        asked = layout.exogenous.split(layout.locate(layout.encode_state(**self.when)))
        named: dict[str | None, list[int]] = {}
        for moment, (time, rate) in enumerate(np.ndindex(layout.exogenous.kind.shape)):
            runs = timetable.runs[time, stage]
            others = {"at": time != asked[0], "demand": rate != asked[1]}
            if any(map(others.get, self.when)) or not (timetable.jobs[time] if for_jobs else runs):
                continue
            words = moment_words(layout, time, rate)
            if timetable.periods > 1 and "at" not in self.when:
                words[0] = "working hours" if runs else "off hours"
                words[0] += ", overtime" * bool(for_jobs and timetable.overtime[time])
            named.setdefault(", ".join(words) or None, []).append(moment)
        return named

    def by_level(self, stage: int, values: Ints | Bools, moments: Any = ...) -> Ints | Bools:
        """From (rows, ...) to (the level that a stage watches, its rows in these moments, ...)."""
        shape = self.layout.shape[self.layout.axes.levels] or (1,)
        buffer = min(stage, len(shape) - 1)
        split = np.moveaxis(values.reshape(-1, *shape, *values.shape[1:])[moments], 1 + buffer, 0)
        return np.reshape(split, (shape[buffer], -1, *values.shape[1:]))

    def describe(self, level: int, configuration: int) -> str:
        """One state and its action in words."""
        layout = self.layout
        observation = layout.observation(level * self.actions.shape[1] + configuration)
        action = layout.describe_action(int(self.actions[level, configuration]), observation)
        return at_levels(layout, level) + f"({action})"


def inspects(layout: Layout, actions: Any, g: int) -> Any:
    """Whether each action has a hidden machine inspected."""
    bits = enumerate(layout.inspectable, start=layout.first_inspection)
    return actions & sum(1 << bit for bit, machine in bits if machine == g) > 0


def block_after(layout: Layout, coordinates: Rows, levels: Ints) -> tuple[int, ...]:
    """The coordinates of the next period's block, at these levels and the same demand rate."""
    block = layout.next_block(coordinates, levels)
    return tuple(map(int, np.unravel_index(block, layout.shape[layout.axes.block])))


def watched_buffer(line: Line, stage: int) -> str | None:
    """The key of the buffer after a stage or, for the last, before it."""
    return [None, *line.buffers][min(stage + 1, len(line.buffers))]


def watched_items(layout: Layout, stage: int, level: int) -> float:
    """The items at a coordinate of the `watched_buffer`. Orders that wait are below 0."""
    lots = layout.stock(min(stage, layout.buffers - 1), level) if layout.buffers else 0
    return layout.items(int(lots))


def level_items(layout: Layout, block: int) -> list[float]:
    """The items in each buffer."""
    levels = layout.every_level()[:, block, 0].tolist()
    return [watched_items(layout, b, level) for b, level in enumerate(levels)]


def moment_words(layout: Layout, time: int, rate: int) -> list[str]:
    """Such as 'Fri 18:00' and 'demand 3', for those of the two that vary."""
    line = layout.line
    ordered = line.demand.rates[rate] if line.demand else 0
    return layout.exogenous.join(line.timetable.label(time), f"demand {quantity(ordered)}")


def at_levels(layout: Layout, block: int) -> str:
    """Such as 'at level 4 ' or 'at Fri 18:00, levels 4 and 2 '. It may be empty."""
    items = [quantity(count) for count in level_items(layout, block)]
    words = moment_words(layout, *layout.exogenous.split(layout.every_block()[:, block, 0]))
    words += [f"level{'s' * (len(items) > 1)} {joined(items)}"] if items else []
    return f"at {', '.join(words)} " if words else ""
