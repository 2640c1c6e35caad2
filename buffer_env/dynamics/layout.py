"""A line's states and actions as people write and read them."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from buffer_env import two_stage
from buffer_env.arrays import Bools, Ints
from buffer_env.dynamics.numbering import Numbering
from buffer_env.errors import InputError, suggest, whole_number
from buffer_env.line import LineLike, load_line
from buffer_env.line.units import legible


class Layout(Numbering):
    """Encode, decode and describe the states and actions of a line.

    An *observation* is each group's conditions (the highest first, counted from 0), then each
    buffer's level in lots, then the time of a calendar, and the number of the demand rate if there
    are several. A store's entry counts from the longest backlog up. A *state number* indexes policy
    tables and biases; the start state is `start_state`. Keyword arguments name a stage or a group.
    Here levels count items, and orders that wait are a level below 0.

    A hidden machine keeps its place, and shows the grade just read, or '?' for no reading.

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
            for g, (full, group) in enumerate(zip(self.names, self.parameters, strict=True))
            if name in (full, group.name, f"{stages[self.stage_of[g]]}.{group.name}")
        ]
        if len(full_names := dict.fromkeys(self.names[g] for g in found)) > 1:
            raise InputError(
                f"Several groups are called '{name}'. Write {' or '.join(full_names)}."
            )
        if not found:
            hint = suggest(name, dict.fromkeys([*stages, *self.names]))
            raise InputError(f"The line has no stage or group '{name}'. {hint}")
        return found

    def find_pausable(self, name: str) -> int:
        """The bit of a pattern that pauses the stage of this name."""
        stage = self.stage_of[self.find(name)[0]]
        if name != (stage_name := self.line.stages[stage].name):
            raise InputError(f"Only a whole stage pauses. Write {stage_name} instead of {name}.")
        if stage not in self.pausable:
            raise InputError(f"{name} cannot pause. To allow it, set {name}.can_pause = true.")
        return self.pausable.index(stage)

    def encode_state(
        self,
        upstream: str | None = None,
        downstream: str | None = None,
        level: float | Sequence[float] | None = None,
        **conditions: Any,
    ) -> Ints:
        """The observation for conditions in the paper's labels (1, 2, ..., D, PM, CM).

        Within a known group they come in any order. Machines that are not given are new. `level`
        is one number of items for each buffer. Without it, the buffers are empty. With a calendar,
        `at` is a time such as "Fri 18:00". With several demand rates, `demand` is one of them.
        """
        observation = self.observe(*self.start)
        observation[self.entries.exogenous] = self._take_exogenous(conditions)
        named = two_stage.by_name(upstream, downstream, conditions)
        for name, groups, labels in self.resolve(named):
            words = [word.strip().upper() for word in str(labels).split(",")]
            if len(words) != (machines := sum(self.groups[g].machines for g in groups)):
                raise InputError(
                    f"{name} has {machines} machine(s), but '{labels}' gives {len(words)} "
                    "condition(s). Give one for each machine, separated by commas."
                )
            for g in groups:
                group = self.groups[g]
                positions = slice(self.first[g], self.first[g] + group.machines)
                observation[positions] = group.parse(words[: group.machines], self.names[g])
                del words[: group.machines]
        if level is not None:
            observation[self.entries.levels] = self._read_levels(level)
        self.locate(observation)
        return observation

    def describe_state(self, observation: ArrayLike) -> str:
        """An observation in the paper's labels."""
        coordinates = self.locate(observation)
        states = coordinates[self.axes.groups]
        time, rate = self.exogenous.split(coordinates)
        parts = [self.line.timetable.label(time)] if self.exogenous.times > 1 else []
        for name, groups in self.named_groups().items():
            if groups[0] and (b := self.stage_of[groups[0] - 1]) != self.stage_of[groups[0]]:
                parts.append(self._describe_level("buffer", b, coordinates))
            labels = ",".join(self.groups[g].describe(states[g]) for g in groups)
            parts.append(f"{name} {labels}")
        if demand := self.line.demand:
            parts.append(self._describe_level("store", self.buffers - 1, coordinates))
            parts += [f"demand {legible(demand.rates[rate])}"] * (self.exogenous.rates > 1)
        return " | ".join(parts)

    def named_groups(self) -> dict[str, list[int]]:
        """For each of the line's groups its numbers in `groups`: several if it is hidden."""
        runs = groupby(range(len(self.groups)), self.names.__getitem__)
        return {name: list(numbers) for name, numbers in runs}

    def items(self, lots: int) -> float:
        """A number of lots in items, as a person would write it."""
        items = float(f"{lots * self.line.lot:.12g}")
        return int(items) if items.is_integer() else items

    def stock(self, buffer: int, level: Any) -> Any:
        """The lots in a buffer at this coordinate. Below 0, they are orders that wait."""
        return np.subtract(level, self.start[self.axes.levels][buffer], dtype=np.int64)

    def index(self, observation: ArrayLike) -> Any:
        """The state number of an observation, or the numbers (...) of a batch (..., entries)."""
        coordinates = self.locate_batch(observation)
        if np.ndim(coordinates[0]) == 0:
            return int(self.number(tuple(map(int, coordinates))))
        if self.states > np.iinfo(np.int64).max:
            raise InputError(
                f"The line has {self.states:,} states, and their numbers do not fit an array. Ask "
                "for one observation at a time."
            )
        return self.number(coordinates)

    def observation(self, index: ArrayLike) -> Ints:
        """The observations (..., entries) of state numbers (...)."""
        numbers = np.asarray(index)
        if numbers.dtype.kind not in "iu" or np.any((numbers < 0) | (numbers >= self.states)):
            raise InputError(
                f"State numbers are whole, from 0 to {self.states - 1}: not {index!s}."
            )
        return self.observe(*self.coordinates(numbers))

    def locate(self, observation: ArrayLike) -> tuple[int, ...]:
        """The coordinates of one observation, which is checked."""
        coordinates = self.locate_batch(observation)
        if np.ndim(coordinates[0]):
            raise self._not_a_state(observation)
        return tuple(map(int, coordinates))

    def locate_batch(self, observations: ArrayLike) -> tuple[Ints, ...]:
        """The coordinates (...) of observations (..., entries), which are checked."""
        sizes = self.observation_sizes
        try:
            values = np.asarray(observations, dtype=float)
        except (TypeError, ValueError, OverflowError):
            raise self._not_a_state(observations) from None
        if values.shape[-1:] != (len(sizes),):
            raise self._not_a_state(observations)
        valid = ((values >= 0) & (values < sizes) & (values == np.floor(values))).all(axis=-1)
        if not valid.all():
            raise self._not_a_state(observations if values.ndim == 1 else values[~valid][0])
        whole = values.astype(int)
        self._check_conditions_occur(whole)
        coordinates = self.split(whole)
        crews = self.line.crews
        if crews and (jobs := np.max(self.jobs(coordinates[self.axes.groups]), initial=0)) > crews:
            raise InputError(
                f"This is not a state of the line: {jobs} machines are under maintenance, and "
                f"crews is {crews}. A failed machine that waits for a crew is D."
            )
        return coordinates

    def encode_action(
        self,
        upstream: Sequence[int] | None = None,
        downstream: Sequence[int] | None = None,
        observation: ArrayLike | None = None,
        *,
        pauses: Sequence[str] = (),
        **positions: Sequence[int],
    ) -> int:
        """The action that starts a job on the machines at these positions (0 is the first).

        `pauses` names stages. With an observation, it is the legal action with this meaning there.
        """
        named = two_stage.by_name(upstream, downstream, positions)
        bits = sum({1 << machine for machine in self._machines_at(named)})
        for name in [pauses] if isinstance(pauses, str) else pauses:
            bits |= 1 << self.machines + self.find_pausable(name)
        if observation is not None:
            return int(self.legal_action(self.locate(observation), bits))
        return int(self.from_bits(bits))

    def encode_inspections(self, **positions: Sequence[int]) -> int:
        """The bits that inspect the machines at these positions. Add them to an action.

        >>> layout = Layout("inspected")
        >>> layout.encode_action(upstream=[0]) + layout.encode_inspections(downstream=[1])
        129
        """
        bit_of = {self.first[g]: j for j, g in enumerate(self.inspectable, self.first_inspection)}
        for name in positions:
            if not set(self.find(name)) & set(self.inspectable):
                raise InputError(
                    f"{name} has no inspection to ask for. To allow it, give it one with a cost, "
                    "as in inspection = { cost = 5 }."
                )
        machines = set(self._machines_at(positions))
        if not machines <= bit_of.keys():
            raise InputError("Only some of these machines can be inspected. Name their group.")
        return sum(1 << bit_of[machine] for machine in machines)

    def decode_action(self, action: int) -> tuple[list[int], ...]:
        """For each of the line's groups, the positions whose jobs an action names.

        See also `paused` and `inspected`.
        """
        return self._positions(self.to_bits(self.check_action(action)))

    def inspected(self, action: int) -> tuple[list[int], ...]:
        """For each of the line's groups, the positions that an action inspects."""
        asked = self.check_action(action) >> self.first_inspection
        machines = ((asked >> j & 1) << self.first[g] for j, g in enumerate(self.inspectable))
        return self._positions(sum(machines))

    def paused(self, action: int) -> list[str]:
        """The names of the stages that an action pauses."""
        pattern = self.pattern(self.check_action(action))
        stages = (stage for bit, stage in enumerate(self.pausable) if pattern >> bit & 1)
        return [self.line.stages[stage].name for stage in stages]

    def describe_action(self, action: int, observation: ArrayLike) -> str:
        """What each machine does when the action is taken in this state."""
        coordinates = self.locate(observation)
        states = coordinates[self.axes.groups]
        paused = self.paused(action)
        kind = self.exogenous.kinds[self.exogenous.kind_at(coordinates)]
        if self.line.crews or self.inspectable or not kind.jobs:
            action = self.legal_action(coordinates, self.to_bits(action))
        starts = self.decode_action(action)
        inspections = self.inspected(action)
        parts = []
        for number, (name, groups) in enumerate(self.named_groups().items()):
            labels = ",".join(self.groups[g].describe(states[g]) for g in groups).split(",")
            stage = self.stage_of[groups[0]]
            otherwise = "pause" if self.line.stages[stage].name in paused else "run"
            machines = []
            for position, label in enumerate(labels):
                does = self._job(label, position in starts[number], self.groups[groups[0]].has_pm)
                if does and not kind.jobs:
                    does = "wait"
                does = does or (otherwise if kind.runs[stage] else "rest")
                machines.append(
                    f"{label} {does}" + " and inspect" * (position in inspections[number])
                )
            parts.append(f"{name}: {', '.join(machines)}")
        return " | ".join(parts)

    def action_mask(self, observation: ArrayLike) -> Bools:
        """Which actions (..., actions) are legal in one state, or in each of a batch."""
        return self.masks(*self.locate_batch(observation))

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

    def _not_a_state(self, observation: object) -> InputError:
        sizes = self.observation_sizes
        last = "".join(self.exogenous.join(", then the time", ", then the demand rate's number"))
        return InputError(
            f"{observation!r:.200} is not a state of this line. Give {len(sizes)} whole numbers "
            f"from 0 up to {[size - 1 for size in sizes]}: the conditions of "
            f"{', '.join(self.line.groups)}, then each buffer's level{last}."
        )

    def _check_conditions_occur(self, observations: Ints) -> None:
        for name, group, first in zip(self.names, self.groups, self.first, strict=True):
            if len(group.occurring) < len(group.labels):
                conditions = observations[..., first : first + group.machines]
                for condition in np.setdiff1d(conditions, group.occurring):
                    raise InputError(
                        f"This is not a state of the line: {name} is never in condition "
                        f"{condition} ({group.labels[condition]}). Choose from: "
                        f"{sorted(group.occurring.tolist())}."
                    )

    def _machines_at(self, named: Mapping[str, Sequence[int]]) -> Iterator[int]:
        """The places in an observation, of positions within stages or groups."""
        for name, groups, positions in self.resolve(named):
            last = sum(self.groups[g].machines for g in groups) - 1
            for position in positions:
                yield self.first[groups[0]] + whole_number(f"{name} position", position, 0, last)

    def _positions(self, machines: int) -> tuple[list[int], ...]:
        """For each of the line's groups, the positions of the machines among these bits."""
        positions = []
        for groups in self.named_groups().values():
            bits = machines >> self.first[groups[0]]
            count = self.parameters[groups[0]].machines
            positions.append([position for position in range(count) if bits >> position & 1])
        return tuple(positions)

    def _job(self, label: str, asked: bool, has_pm: bool) -> str | None:
        """What a machine with this label does, unless it is free to work."""
        if label in ("PM", "CM"):
            return "continue"
        if label == "D" and not self.line.crews:
            return "repair"
        if label == "D":
            return "start repair" if asked else "wait"
        return "start PM" if asked and has_pm else None

    def _describe_level(self, word: str, b: int, coordinates: Sequence[int]) -> str:
        stock = int(self.stock(b, coordinates[self.axes.levels][b]))
        most = int(self.stock(b, 0 if stock < 0 else self.room[b]))
        shown = (legible(self.items(abs(lots))) for lots in (stock, most))
        return f"{'backlog' if stock < 0 else word} {'/'.join(map(str, shown))}"

    def _take_exogenous(self, keywords: dict[str, Any]) -> list[int]:
        """Their coordinates. On a line without such a part, its keyword may name a stage."""
        line = self.line
        time = rate = 0
        if self.exogenous.times > 1 and (at := keywords.pop("at", None)) is not None:
            time = line.timetable.time_at(at)
        if line.demand and (items := keywords.pop("demand", None)) is not None:
            if items not in line.demand.rates:
                rates = ", ".join(str(legible(own)) for own in line.demand.rates)
                raise InputError(
                    f"demand must be one of the line's rates ({rates}), not {items!r}."
                )
            rate = line.demand.rates.index(items)
        return self.exogenous.join(time, rate)

    def _read_levels(self, level: Any) -> list[int]:
        """Coordinates from items. Any number of items that fits counts as the nearest lot."""
        line = self.line
        given = np.ravel(level).tolist()
        empty = self.start[self.axes.levels]
        if given == [0]:
            return list(empty)
        if len(given) != self.buffers:
            raise InputError(
                f"The line has {self.buffers} buffer(s), but level gives {len(given)} number(s). "
                "Give one for each buffer, in the order of flow."
            )
        for items, (key, buffer), waiting in zip(given, line.buffers.items(), empty, strict=True):
            name = "level" if self.buffers == 1 else f"The level of {key}"
            least = self.items(-waiting)
            most = max(buffer.capacity, self.items(line.lots(buffer.capacity)))
            if line.lot == 1:
                whole_number(name, items, -waiting, buffer.capacity)
            elif not isinstance(items, Real) or not least <= float(items) <= most:
                raise InputError(f"{name} must be from {least:,} to {most:,} items, not {items!r}.")
        return [line.lots(items) + waiting for items, waiting in zip(given, empty, strict=True)]
