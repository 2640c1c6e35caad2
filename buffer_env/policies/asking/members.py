"""A policy that is asked for its choices: one member for the whole line, or one for each stage."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from buffer_env.arrays import Floats, Ints, Rows
from buffer_env.dynamics.layout import Layout
from buffer_env.policies.asking.calls import Caller, takes_state
from buffer_env.policies.asking.outputs import Reader
from buffer_env.policies.asking.views import View
from buffer_env.policies.asking_twice import FOR_MEMORY, Ask, NotStationaryError, steady_answers
from buffer_env.policies.copies import Copies, Player
from buffer_env.policies.tables import Policy, PolicyTable, check_table_size

_JOINT_QUESTIONS = 2000


class Member:
    """Someone's code in a seat. `reader` tells what its choices are.

    Attributes:
        memory: why it has no exact score, if that is known without asking it.
        side_by_side: whether it can follow several runs at once.
        is_stock: no code of the user's own takes part, so it may be asked anything at any time.
    """

    reader: Reader
    memory = ""
    side_by_side = True
    is_stock = False

    def start(self) -> Ask:
        """The function that gives its choices along some new runs."""
        raise NotImplementedError

    def choices(self, states: Ints) -> NDArray[Any]:
        """Its choices in these states, refused unless they depend on the state alone."""
        return self.steady(self.start(), states, batched=True)

    def steady(self, ask: Ask, states: Ints, batched: bool) -> NDArray[Any]:
        """See `steady_answers`."""
        reader = self.reader
        layout = reader.seat.layout
        return steady_answers(layout, ask, reader.name, states, width=reader.width, batched=batched)


class Declared(Member):
    """A function whose meaning the user has stated. See `as_policy`."""

    def __init__(
        self, function: Any, reader: Reader, view: View, batched: bool, memory: bool
    ) -> None:
        if view.has_mask:
            reader.check_takes_mask()
        self.reader = reader
        self.memory = f"The policy {reader.name} has memory=True. {FOR_MEMORY}" * memory
        self.side_by_side = batched or not memory or takes_state(function)
        self._function = function
        self._view = view
        self._batched = batched

    def start(self) -> Ask:
        call = Caller(self._function, self._batched, bool(self.memory))
        view = self._view
        reader = self.reader

        def ask(copies: Copies) -> NDArray[Any]:
            masks = view.masks(copies, reader.per_bit) if view.has_mask else None
            return reader.read(call(view.seen(copies)), copies.coordinates.shape[1], masks)

        return ask

    def choices(self, states: Ints) -> NDArray[Any]:
        return self.steady(self.start(), states, self._batched)


class AskedPolicy(Policy):
    """The members' choices, joined into the line's action. They are asked in the order of flow."""

    def __init__(self, layout: Layout, members: Sequence[Member], name: str) -> None:
        super().__init__(layout, name)
        self.members = members
        self.side_by_side = all(member.side_by_side for member in members)
        self.is_stock = all(member.is_stock for member in members)
        self.stochastic = any(member.reader.stochastic for member in members)

    def start(self, runs: int, rng: np.random.Generator) -> Player:
        asked = [(member.reader, member.start()) for member in self.members]

        def play(copies: Copies) -> Ints:
            parts = (reader.seat.part(reader.draw(ask(copies), rng)) for reader, ask in asked)
            return np.asarray(sum(parts))

        return play

    def act(self, coordinates: Rows, rng: np.random.Generator) -> Ints:
        self._refuse_memory()
        spread = np.array(np.broadcast_arrays(*coordinates))
        copies = Copies(self.layout, spread.reshape(len(spread), -1))
        return self.start(spread[0].size, rng)(copies).reshape(spread.shape[1:])

    def to_table(self) -> PolicyTable:
        self._refuse_memory()
        check_table_size(self.layout, self.stochastic)
        choices = [self._by_state(member) for member in self.members]
        if len(self.members) > 1:
            self._check_independent(choices)
        if self.stochastic:
            return PolicyTable(self.layout, self._joint_chances(choices), self.name)
        seats = [member.reader.seat for member in self.members]
        actions = sum(seat.part(chosen) for seat, chosen in zip(seats, choices, strict=True))
        return PolicyTable(self.layout, actions, self.name)

    def _refuse_memory(self) -> None:
        for member in self.members:
            if member.memory:
                raise NotStationaryError(member.memory)

    def _by_state(self, member: Member) -> NDArray[Any]:
        """A member is asked once for each thing that it can see. A stage sees few."""
        views = member.reader.seat.view_number(self.layout.every_state())
        _, examples, view_of = np.unique(views.ravel(), return_index=True, return_inverse=True)
        return member.choices(examples)[view_of]

    def _check_independent(self, choices: list[NDArray[Any]]) -> None:
        """Ask the members in turn, as in a run, where one could pass a note to the next."""
        asks = [member.start() for member in self.members]
        states = np.random.default_rng(0).integers(self.layout.states, size=_JOINT_QUESTIONS)
        changed = 0
        for pair in states.reshape(-1, 2):
            copies = Copies.in_states(self.layout, pair)
            for ask, alone in zip(asks, choices, strict=True):
                changed += not np.allclose(ask(copies), alone[pair], rtol=0, atol=0.01)
        if changed > 2:  # A network's rounding may turn a near tie.
            raise NotStationaryError(
                f"The agents act differently together than alone, so they share some memory. "
                f"{FOR_MEMORY}"
            )

    def _joint_chances(self, choices: list[NDArray[Any]]) -> Floats:
        """The chances (states, actions) when the members draw independently."""
        layout = self.layout
        joint = np.ones((layout.states, 1))
        actions = np.zeros(1, np.int64)
        for member, chosen in zip(self.members, choices, strict=True):
            local, chances = member.reader.distribution(chosen)
            parts, part_of = np.unique(member.reader.seat.part(local), return_inverse=True)
            by_part = np.zeros((layout.states, len(parts)))
            np.add.at(by_part.T, part_of, chances.T)
            joint = (joint[:, :, None] * by_part[:, None, :]).reshape(layout.states, -1)
            actions = np.add.outer(actions, parts).ravel()
        table = np.zeros((layout.states, layout.actions))
        table[:, actions] = joint
        return table
