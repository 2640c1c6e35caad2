"""A line's states and actions as people write and read them."""

from collections.abc import Iterator, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from buffer_env import two_stage
from buffer_env.arrays import Bools, Ints
from buffer_env.dynamics.group_layout import GroupLayout
from buffer_env.dynamics.numbering import Numbering
from buffer_env.errors import InputError, suggest, whole_number
from buffer_env.line import LineLike, load_line
from buffer_env.line.units import legible


class Layout(Numbering):
    """Encode, decode and describe the states and actions of a line.

    An *observation* is each group's conditions (the highest first, counted from 0), then each
    buffer's level in lots. A *state number* indexes policy tables and biases; the start state is 0.
    Keyword arguments name a stage or a group. Here levels count items.

    >>> layout = Layout("workshop")
    >>> observation = layout.encode_state(saw="3", lathes="D,1", level=[4, 0])
    >>> observation.tolist()
    [2, 4, 0, 0, 4, 0]
    >>> action = layout.encode_action(large=[0], pauses=["saw"], observation=observation)
    >>> action, layout.describe_action(action, observation).split(" | ")[:2]
    (18, ['saw: 3 pause', 'lathes.large: D start repair'])
    """

    def __init__(self, line: LineLike = "paper") -> None:
        super().__init__(load_line(line))

    def __reduce__(self) -> tuple[Any, ...]:
        return Layout, (self.line,)

    def find(self, name: str) -> list[int]:
        """The numbers of the groups that a stage's or a group's name stands for."""
        stages = [stage.name for stage in self.line.stages]
        if name in stages:
            return [g for g, stage in enumerate(self.stage_of) if stage == stages.index(name)]
        found = [
            g
            for g, (full, group) in enumerate(self.line.groups.items())
            if name in (full, group.name, f"{stages[self.stage_of[g]]}.{group.name}")
        ]
        if len(found) > 1:
            full = " or ".join(self.names[g] for g in found)
            raise InputError(f"Several groups are called '{name}'. Write {full}.")
        if not found:
            hint = suggest(name, dict.fromkeys([*stages, *self.names]))
            raise InputError(f"The line has no stage or group '{name}'. {hint}")
        return found

    def find_pausable(self, name: str) -> int:
        """The bit of a pattern that pauses the stage of this name."""
        stage = self.stage_of[self.find(name)[0]]
        if name != (own := self.line.stages[stage].name):
            raise InputError(f"Only a whole stage pauses. Write {own} instead of {name}.")
        if stage not in self.pausable:
            raise InputError(f"{name} cannot pause. To allow it, set {name}.can_pause = true.")
        return self.pausable.index(stage)

    def encode_state(
        self,
        upstream: str | None = None,
        downstream: str | None = None,
        level: float | Sequence[float] | None = None,
        **conditions: str,
    ) -> Ints:
        """The observation for conditions in the paper's labels (1, 2, ..., D, PM, CM).

        Within a group they come in any order. Machines that are not given are new. `level` is one
        number of items for each buffer. Without it, the buffers are empty.
        """
        observation = np.zeros(len(self.observation_sizes), np.int64)
        for name, groups, labels in self.resolve(
            two_stage.by_name(upstream, downstream, conditions)
        ):
            words = [word.strip().upper() for word in str(labels).split(",")]
            if len(words) != (machines := sum(self.groups[g].machines for g in groups)):
                raise InputError(
                    f"{name} has {machines} machine(s), but '{labels}' gives {len(words)} "
                    "condition(s). Give one for each machine, separated by commas."
                )
            for g in groups:
                first, count = self.first[g], self.groups[g].machines
                own, words = words[:count], words[count:]
                observation[first : first + count] = self.groups[g].parse(own, self.names[g])
        if level is not None:
            observation[self.machines :] = self._read_levels(level)
        self.locate(observation)
        return observation

    def describe_state(self, observation: ArrayLike) -> str:
        """An observation in the paper's labels."""
        coordinates, parts = self.locate(observation), []
        for g, (name, group) in enumerate(zip(self.names, self.groups, strict=True)):
            if g and (b := self.stage_of[g - 1]) != self.stage_of[g]:
                level, most = (legible(self.items(n)) for n in (coordinates[b], self.shape[b] - 1))
                parts.append(f"buffer {level}/{most}")
            parts.append(f"{name} {group.describe(coordinates[self.buffers + g])}")
        return " | ".join(parts)

    def items(self, lots: int) -> float:
        """A number of lots in items, as a person would write it."""
        items = float(f"{lots * self.line.lot:.12g}")
        return int(items) if items.is_integer() else items

    def index(self, observation: ArrayLike) -> int:
        """The state number of an observation."""
        return int(self.number(self.locate(observation)))

    def observation(self, index: ArrayLike) -> Ints:
        """The observations (..., machines + buffers) of state numbers (...)."""
        numbers = np.asarray(index)
        if numbers.dtype.kind not in "iu" or np.any((numbers < 0) | (numbers >= self.states)):
            raise InputError(
                f"State numbers are whole, from 0 to {self.states - 1}: not {index!s}."
            )
        return self.observe(*self.coordinates(numbers))

    def locate(self, observation: ArrayLike) -> tuple[int, ...]:
        """The coordinates of an observation, which is checked."""
        sizes = self.observation_sizes
        try:
            values = np.asarray(observation, dtype=float)
            valid = values.shape == (len(sizes),) and all(
                0 <= value < size and value.is_integer()
                for value, size in zip(values.tolist(), sizes, strict=True)
            )
        except (TypeError, ValueError, OverflowError):
            valid = False
        if not valid:
            raise InputError(
                f"{observation!r} is not a state of this line. Give {len(sizes)} whole numbers "
                f"from 0 up to {[size - 1 for size in sizes]}: the conditions of "
                f"{', '.join(self.names)}, then each buffer's level."
            )
        coordinates = tuple(map(int, self.split(values.astype(int))))
        if self.line.crews and (jobs := self.jobs(coordinates[self.buffers :])) > self.line.crews:
            raise InputError(
                f"This is not a state of the line: {jobs} machines are under maintenance, and "
                f"crews is {self.line.crews}. A failed machine that waits for a crew is D."
            )
        return coordinates

    def encode_action(
        self,
        upstream: Sequence[int] = (),
        downstream: Sequence[int] = (),
        observation: ArrayLike | None = None,
        *,
        pauses: Sequence[str] = (),
        **positions: Sequence[int],
    ) -> int:
        """The action that starts a job on the machines at these positions (0 is the first).

        `pauses` names stages. With an observation, it is the legal action with this meaning there.
        """
        bits = 0
        for name, groups, own in self.resolve(two_stage.by_name(upstream, downstream, positions)):
            last = sum(self.groups[g].machines for g in groups) - 1
            for i in own:
                bits |= 1 << self.first[groups[0]] + whole_number(f"{name} position", i, 0, last)
        for name in [pauses] if isinstance(pauses, str) else pauses:
            bits |= 1 << self.machines + self.find_pausable(name)
        if observation is not None:
            return int(self.legal_action(self.locate(observation)[self.buffers :], bits))
        return int(self.from_bits(bits))

    def decode_action(self, action: int) -> tuple[list[int], ...]:
        """For each group, the positions that an action names. See also `paused`."""
        local = self.split_action(self.check_action(action))
        return tuple(
            [i for i in range(group.machines) if group.asks[own] >> i & 1]
            for group, own in zip(self.groups, local, strict=True)
        )

    def paused(self, action: int) -> list[str]:
        """The names of the stages that an action pauses."""
        pattern, stages = self.pattern(self.check_action(action)), self.line.stages
        return [stages[own].name for bit, own in enumerate(self.pausable) if pattern >> bit & 1]

    def describe_action(self, action: int, observation: ArrayLike) -> str:
        """What each machine does when the action is taken in this state."""
        states, paused = self.locate(observation)[self.buffers :], self.paused(action)
        served = self.decode_action(
            self.legal_action(states, action) if self.line.crews else action
        )
        words = {"PM": ("continue",) * 2, "CM": ("continue",) * 2}
        words["D"] = ("wait", "start repair") if self.line.crews else ("repair",) * 2
        parts = []
        for g, (name, group) in enumerate(zip(self.names, self.groups, strict=True)):
            works = "pause" if self.line.stages[self.stage_of[g]].name in paused else "run"
            machines = (
                f"{label} {words.get(label, (works, 'start PM'))[i in served[g]]}"
                for i, label in enumerate(group.describe(states[g]).split(","))
            )
            parts.append(f"{name}: {', '.join(machines)}")
        return " | ".join(parts)

    def action_mask(self, observation: ArrayLike) -> Bools:
        """Which actions (actions,) are legal in this state."""
        return self.masks(*self.locate(observation)[self.buffers :])

    def check_action(self, action: Any) -> int:
        """The action as an int, refused if it is out of range."""
        if isinstance(action, np.ndarray) and action.size == 1:
            action = action.item()
        return whole_number("An action", action, 0, self.actions - 1)

    def resolve(self, named: Mapping[str, Any]) -> Iterator[tuple[str, list[int], Any]]:
        """Each name with its groups and its value. No group may be named twice."""
        seen: set[int] = set()
        for name, value in named.items():
            if twice := seen.intersection(groups := self.find(name)):
                raise InputError(f"{self.names[min(twice)]} is given twice. Give it once.")
            seen.update(groups)
            yield name, groups, value

    @property
    def sides(self) -> tuple[GroupLayout, ...]:
        """The released name of `groups`."""
        return self.groups

    @property
    def upstream(self) -> GroupLayout:
        """The group of that name."""
        return two_stage.side(dict(zip(self.names, self.groups, strict=True)), two_stage.UPSTREAM)

    @property
    def downstream(self) -> GroupLayout:
        """The group of that name."""
        return two_stage.side(dict(zip(self.names, self.groups, strict=True)), two_stage.DOWNSTREAM)

    def _read_levels(self, level: Any) -> list[int]:
        """Lots from items. Any number of items that fits counts as the nearest lot."""
        given, line = np.ravel(level).tolist(), self.line
        if given == [0]:
            return [0] * self.buffers
        if len(given) != self.buffers:
            raise InputError(
                f"The line has {self.buffers} buffer(s), but level gives {len(given)} number(s). "
                "Give one for each buffer, in the order of flow."
            )
        for items, (key, buffer) in zip(given, line.buffers.items(), strict=True):
            name = "level" if self.buffers == 1 else f"The level of {key}"
            most = max(buffer.capacity, self.items(line.lots(buffer.capacity)))
            if line.lot == 1:
                whole_number(name, items, 0, buffer.capacity)
            elif not isinstance(items, Real) or not 0 <= float(items) <= most:
                raise InputError(f"{name} must be from 0 to {most:,} items, not {items!r}.")
        return [line.lots(items) for items in given]
