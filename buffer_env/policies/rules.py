"""Policies that need no table of states, and so work on lines of any size."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from buffer_env import two_stage
from buffer_env.arrays import Floats, Ints, Rows
from buffer_env.dynamics.crews import REPAIRS_FIRST
from buffer_env.dynamics.layout import Layout
from buffer_env.errors import InputError, check_choice
from buffer_env.line import LineLike
from buffer_env.line.sizes import MAX_DECISIONS
from buffer_env.policies.compiled import CompiledPolicy
from buffer_env.policies.stationarity import FOR_MEMORY, NoTableError
from buffer_env.policies.tables import Policy, PolicyTable, chances_of_bits, check_table_size

JOB_KINDS = ("repair", "pm")
CHOOSE = np.vectorize(math.comb)(*np.indices((MAX_DECISIONS + 1,) * 2))  # By n and k.


class MachineRule(Policy):
    """A policy under which each machine decides for itself, from its condition and one level.

    A stage watches the buffer after it or, if it has none, the one before it. With demand, the last
    watches the store, whose levels count from the longest backlog up. A keyword names a
    stage or a group, and broadcasts to (levels, N - 1): the probability that a working machine asks
    for PM. Others never do. A hidden machine goes by its latest reading, or as new if it has had
    none since its last job.

    With crews, a failed machine asks for repair: surely, or with the probability (levels,) that
    `repairs` gives its stage or group.
    `pauses` maps a stage to its probability of pausing (levels,). `queue` says who gets a crew
    first: each entry is a name, or a name and "repair" or "pm". The rest follow as in the
    environment.
    """

    by_time = False  # Whether the stages watch a calendar's clock, in place of a level.

    def __init__(
        self,
        line: LineLike | Layout,
        upstream: ArrayLike | None = None,
        downstream: ArrayLike | None = None,
        name: str = "rule",
        *,
        repairs: Mapping[str, ArrayLike] | None = None,
        pauses: Mapping[str, ArrayLike] | None = None,
        queue: Sequence[str | tuple[str, str]] = (),
        **chances: ArrayLike,
    ) -> None:
        super().__init__(line, name)
        layout = self.layout
        # For each stage: the buffer that it watches, that coordinate, and how many values it has.
        self.watched = np.minimum(np.arange(len(self.line.stages)), max(layout.buffers - 1, 0))
        self._axes = layout.axes.levels.start + self.watched
        self.levels = [layout.room[b] + 1 if layout.buffers else 1 for b in self.watched]
        if self.by_time:
            self._axes = np.zeros_like(self.watched)
            self.levels = [layout.exogenous.times] * len(self.watched)
        # By group, level and condition. Machines that cannot start a job have chance 0.
        conditions = max(len(group.labels) for group in layout.groups)
        self.chances = np.zeros((len(layout.groups), max(self.levels), conditions))
        for by_level, group in zip(self.chances, layout.groups, strict=True):
            by_level[:, group.failed_condition] = bool(self.line.crews)
        if not isinstance(repairs, Mapping):  # It may be the name of a stage.
            chances["repairs"], repairs = repairs, {}  # type: ignore[assignment]
        self._read_chances(two_stage.by_name(upstream, downstream, chances))
        self._read_repairs(repairs)
        # By stage that can pause, and level.
        self.pauses = np.zeros((len(layout.pausable), max(self.levels)))
        for key, given in (pauses or {}).items():
            bit = layout.find_pausable(key)
            _fill(self.pauses[bit, : self.levels[layout.pausable[bit]]], given, f"pauses[{key!r}]")
        self.queue = tuple(_turns(queue))
        self.turns = np.array([*map(self._turn_as_bits, self.queue), *REPAIRS_FIRST])
        self.chances.flags.writeable = self.pauses.flags.writeable = False

    @property
    def stochastic(self) -> bool:
        """Whether any machine or stage draws at random."""
        return bool(np.any(self.chances % 1) or np.any(self.pauses % 1))

    @property
    def is_pure(self) -> bool:  # type: ignore[override]
        return not self.stochastic

    def act(self, coordinates: Rows, rng: np.random.Generator) -> Ints:
        layout = self.layout
        if self.has_memory or any(map(self._remembers_readings, layout.inspectable)):
            raise NoTableError(
                f"The rule '{self.name}' goes by running times or past readings. {FOR_MEMORY}"
            )
        draws = self.stochastic
        bits: Any = 0
        for bit, chance in enumerate(self.bit_chances(coordinates)):
            uniform = rng.random(np.broadcast(*coordinates).shape) if draws else 0
            bits = bits + (uniform < chance) * (1 << bit)
        return np.asarray(layout.legal_action(coordinates, bits, self.turns))

    def bit_chances(self, coordinates: Rows) -> Iterator[Floats]:
        """For each machine's job and then each pause, the chance (...) of asking for it."""
        layout = self.layout
        for g, state in enumerate(coordinates[layout.axes.groups]):
            level = self._level(coordinates, layout.stage_of[g])
            for condition in layout.groups[g].conditions.T:
                yield self.chances[g, level, condition[state]]
        for by_level, stage in zip(self.pauses, layout.pausable, strict=True):
            yield by_level[self._level(coordinates, stage)]

    def compiled(self) -> CompiledPolicy:
        layout = self.layout
        return CompiledPolicy(
            draws=layout.first_inspection * self.stochastic,
            chances=self.chances.copy(),
            pauses=self.pauses.copy(),
            watched=self._axes,
            turns=self.turns,
            action_of=layout.from_bits(np.arange(layout.thetas << layout.machines)),
        )

    def decision_matrices(self, g: int) -> Floats:
        """The chance (all levels or 1, S, S) of each post-decision state, given enough crews."""
        group = self.layout.groups[g]
        level = self._every_level(self.layout.stage_of[g])
        constant = np.all(self.chances[g, level] == self.chances[g, 0])
        chances = self.chances[g, : 1 if constant else level.max() + 1]
        by_bits = chances_of_bits(chances[:, condition] for condition in group.conditions.T)
        matrices = np.zeros((len(chances), group.states, group.states))
        for bits, action in enumerate(group.action_for):
            matrices[:, np.arange(group.states), group.after[:, action]] += by_bits[:, :, bits]
        return matrices if constant else matrices[level]

    def pattern_probabilities(self) -> Floats:
        """The chance (all levels, patterns) of each pattern of pauses."""
        levels = map(self._every_level, self.layout.pausable)
        return np.ones((self.layout.blocks, 1)) * chances_of_bits(map(np.take, self.pauses, levels))

    def to_table(self) -> PolicyTable:
        if not self.stochastic:
            return super().to_table()
        layout = self.layout
        check_table_size(layout, stochastic=True)
        by_bits = chances_of_bits(self.bit_chances(layout.every_state()))
        bits = np.arange(by_bits.shape[-1])
        every = [axis[..., None] for axis in layout.every_state()]
        actions = layout.legal_action(every, bits, self.turns)
        cells = np.arange(layout.states).reshape(layout.blocks, -1, 1) * layout.actions + actions
        table = np.bincount(cells.ravel(), by_bits.ravel(), layout.states * layout.actions)
        return PolicyTable(layout, table.reshape(layout.states, -1), self.name)

    def _read_chances(self, by_name: Mapping[str, ArrayLike]) -> None:
        layout = self.layout
        for key, groups, given in layout.resolve(by_name):
            for g in groups:
                group = layout.groups[g]
                target = self.chances[g, : self.levels[layout.stage_of[g]]]
                hint = f" Repairs have a keyword of their own: repairs={{{key!r}: chance}}."
                _fill(target[:, : group.failed_condition], given, key, hint * bool(self.line.crews))
                target[:, : group.failed_condition] *= group.has_pm
                if group.hidden:
                    target[:, group.unread_condition] = target[:, 0]

    def _read_repairs(self, by_name: Mapping[str, ArrayLike]) -> None:
        layout = self.layout
        if by_name and not self.line.crews:
            raise InputError("Without crews, every repair starts by itself. Leave out repairs=.")
        for key, groups, given in layout.resolve(by_name):
            for g in groups:
                target = self.chances[g, : self.levels[layout.stage_of[g]]]
                _fill(target[:, layout.groups[g].failed_condition], given, f"repairs[{key!r}]")

    def _remembers_readings(self, g: int) -> bool:
        working = self.chances[g, :, : self.layout.groups[g].failed_condition]
        return bool(np.any(working != working[:, :1]))

    def _level(self, coordinates: Rows, stage: int) -> Ints:
        return np.asarray(coordinates[self._axes[stage]] if max(self.levels) > 1 else 0)

    def _every_level(self, stage: int) -> Ints:
        levels = self._level(self.layout.every_block(), stage)
        return np.broadcast_to(levels, (self.layout.blocks, 1)).ravel()

    def _compiled_with(self, timers: Floats) -> CompiledPolicy:
        """`timers` broadcast to those of a `CompiledPolicy`."""
        by_level = np.broadcast_to(timers, (*self.chances.shape[:2], timers.shape[-1]))
        return MachineRule.compiled(self)._replace(timers=by_level.copy())

    def _turn_as_bits(self, turn: tuple[str, str]) -> tuple[int, int]:
        layout = self.layout
        bits = (
            (1 << layout.groups[g].machines) - 1 << layout.first[g] for g in layout.find(turn[0])
        )
        return sum(bits), turn[1] == "repair"


class TimedRule(MachineRule):
    """A `MachineRule` that also goes by running time, in periods at load 1.

    `timers` (groups, 2) holds the time since the last job at which a machine asks for PM, and the
    time between its inspections. Infinity means never.
    """

    has_memory = True

    def __init__(self, line: LineLike | Layout, timers: ArrayLike, name: str, **rule: Any) -> None:
        super().__init__(line, name=name, **rule)
        self.timers = np.array(timers, float)
        if self.timers.shape != (len(self.layout.groups), 2) or not np.all(self.timers >= 0):
            raise InputError("A rule's timers are two times of 0 or more for each group.")
        self.timers[[not group.has_pm for group in self.layout.groups], 0] = np.inf

    def compiled(self) -> CompiledPolicy:
        no_interval = np.full(len(self.timers), np.inf)
        return self._compiled_with(np.column_stack([self.timers, no_interval])[:, None])


class MemorylessRule(MachineRule):
    """A `MachineRule` under which a hidden machine goes by what it shows now, and nothing else.

    `asks` (2, groups, levels, conditions) holds the chances of a job and of an inspection. "No
    reading" is a condition of its own. The pauses, the queue and what is watched are as in `like`.
    """

    def __init__(self, like: MachineRule, asks: Floats, name: str) -> None:
        self.by_time = like.by_time
        super().__init__(like.layout, name=name, queue=like.queue)
        self.asks = np.array(asks, float)
        self.asks.flags.writeable = False
        self.chances, self.inspections = self.asks
        self.pauses = like.pauses

    @property
    def stochastic(self) -> bool:
        return super().stochastic or bool(np.any(self.inspections % 1))

    def bit_chances(self, coordinates: Rows) -> Iterator[Floats]:
        """Those of the inspections follow."""
        yield from super().bit_chances(coordinates)
        layout = self.layout
        for g in layout.inspectable:
            shown = layout.groups[g].conditions[coordinates[layout.axes.groups][g], 0]
            yield self.inspections[g, self._level(coordinates, layout.stage_of[g]), shown]

    def compiled(self) -> CompiledPolicy:
        return super().compiled()._replace(inspections=self.inspections.copy())

    def _remembers_readings(self, g: int) -> bool:
        return False


class UniformPolicy(Policy):
    """All legal choices of jobs and pauses are equally likely. Each inspection has chance 1/2."""

    stochastic = True

    def act(self, coordinates: Rows, rng: np.random.Generator) -> Ints:
        # With no mask of all actions: how many jobs start, which ones, and then the pauses.
        layout = self.layout
        coordinates = np.broadcast_arrays(*coordinates)
        states = coordinates[layout.axes.groups]
        every = np.arange(layout.machines + 1)
        startable = np.asarray(sum(layout.startable(coordinates)))
        free = np.asarray(layout.crews - layout.jobs(states))
        ways = (
            CHOOSE[np.bitwise_count(startable)][..., every] * (every <= free[..., None])
        ).cumsum(-1)
        jobs = (ways <= rng.integers(ways[..., -1:])).sum(axis=-1, keepdims=True)
        able = startable[..., None] >> every[:-1] & 1
        order = (rng.random(able.shape) - able).argsort(axis=-1)
        bits = ((every[:-1] < jobs) << order).sum(axis=-1)
        bits += rng.integers(layout.patterns, size=bits.shape) << layout.machines
        if layout.inspectable:
            drawn = rng.integers(layout.actions, size=bits.shape)
            bits += drawn & layout.open_to_inspection(states, bits)
        return np.asarray(layout.legal_action(coordinates, bits) if layout.thetas else bits)

    def to_table(self) -> PolicyTable:
        layout = self.layout
        check_table_size(layout, stochastic=True)
        legal = layout.masks(*layout.every_state())
        chances = np.empty((layout.blocks, *legal.shape[-2:]))
        chances[:] = legal / legal.sum(axis=-1, keepdims=True)
        return PolicyTable(layout, chances.reshape(layout.states, -1), self.name)


def _fill(target: Floats, given: Any, key: str, hint: str = "") -> None:
    try:
        target[:] = given
    except (TypeError, ValueError):
        raise InputError(f"{key} must broadcast to shape {target.shape}.{hint}") from None
    if not np.all((target >= 0) & (target <= 1)):
        raise InputError("A rule's entries must be probabilities, from 0 to 1.")


def _turns(queue: Sequence[str | tuple[str, str]]) -> list[tuple[str, str]]:
    turns = []
    for entry in [queue] if isinstance(queue, str) else queue:
        name, *kinds = [entry, *JOB_KINDS] if isinstance(entry, str) else entry
        for kind in kinds:
            check_choice("kind of job", kind, JOB_KINDS)
            turns.append((name, kind))
    return turns
