"""A policy that is asked for its choices: one sub-policy for the line, or one for each stage."""

import copy
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from buffer_env.arrays import Floats, Ints, Rows
from buffer_env.dynamics.layout import Layout
from buffer_env.policies.copies import Copies, Player
from buffer_env.policies.stationarity import (
    FOR_MEMORY,
    Ask,
    NoTableError,
    NotStationaryError,
    stationary_answers,
)
from buffer_env.policies.tables import Policy, PolicyTable, check_table_size
from buffer_env.policies.user.inputs import Declaration
from buffer_env.policies.user.outputs import Reader

_JOINT_QUESTIONS = 2000


class SubPolicy:
    """The user's code in one role.

    Attributes:
        reader: it tells what the choices are.
        side_by_side, is_stock: as those of `Policy`. Code that is given one observation at a time
            cannot tell runs apart, so it follows one at a time.
    """

    declared: Declaration
    reader: Reader
    side_by_side: bool
    is_stock = False

    def start(self, along_runs: bool) -> Ask:
        """What gives its choices: along some new runs, or in states that come in any order."""
        raise NotImplementedError


class UserPolicy(Policy):
    """The sub-policies' choices, joined into the line's action. They go in the order of flow."""

    of_family: Any = None  # What `declaring` made it from, if it was trained on a family.

    def __init__(self, subs: Sequence[SubPolicy], name: str) -> None:
        super().__init__(subs[0].reader.role.layout, name)
        self.subs = subs
        self.side_by_side = all(sub.side_by_side for sub in subs)
        self.is_stock = all(sub.is_stock for sub in subs)
        self.stochastic = any(sub.reader.stochastic for sub in subs)

    def on(self, layout: Layout) -> Self:
        """One that was trained on a family, with this line's context. Any other stays as it is."""
        if not self.of_family:
            return self
        twin = copy.copy(self)
        vars(twin).update(vars(self.of_family.on(layout)), name=self.name)
        return twin

    def start(self, runs: int, rng: np.random.Generator) -> Player:
        asks = [sub.start(along_runs=True) for sub in self.subs]
        return lambda copies: self._joined(asks, copies, rng)

    def act(self, coordinates: Rows, rng: np.random.Generator) -> Ints:
        spread = np.array(np.broadcast_arrays(*coordinates))
        copies = Copies(self.layout, spread.reshape(len(spread), -1))
        return self._joined(self._stationary(), copies, rng).reshape(spread.shape[1:])

    def to_table(self) -> PolicyTable:
        check_table_size(self.layout, self.stochastic)
        asks = self._stationary()
        choices = list(map(self._by_state, self.subs, asks))
        if len(self.subs) > 1:
            self._check_independent(asks, choices)
        if self.stochastic:
            return PolicyTable(self.layout, self._joint_chances(choices), self.name)
        pairs = zip(self.subs, choices, strict=True)
        actions = sum(sub.reader.role.part(chosen) for sub, chosen in pairs)
        return PolicyTable(self.layout, actions, self.name)

    def _joined(self, asks: list[Ask], copies: Copies, rng: np.random.Generator) -> Ints:
        actions: Any = 0
        for sub, ask in zip(self.subs, asks, strict=True):
            actions = actions + sub.reader.role.part(sub.reader.draw(ask(copies), rng))
        return np.asarray(actions)

    def _stationary(self) -> list[Ask]:
        if any(sub.declared.memory for sub in self.subs):
            raise NoTableError(f"The policy {self.name} has memory=True. {FOR_MEMORY}")
        return [sub.start(along_runs=False) for sub in self.subs]

    def _by_state(self, sub: SubPolicy, ask: Ask) -> NDArray[Any]:
        """A sub-policy is asked about each thing that it can see. A stage sees few."""
        reader = sub.reader
        views = reader.role.view_number(self.layout.every_state())
        _, examples, view_of = np.unique(views.ravel(), return_index=True, return_inverse=True)
        width = 2 * reader.role.bits if reader.per_bit else reader.role.actions
        batched = bool(sub.declared.batched)
        answers = stationary_answers(self.layout, ask, reader.name, examples, width, batched)
        return answers[view_of]

    def _check_independent(self, asks: list[Ask], choices: list[NDArray[Any]]) -> None:
        """Ask the team in turn, as in a run, where one member could pass a note to the next."""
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
        """The chances (states, actions) when the sub-policies draw independently."""
        layout = self.layout
        joint = np.ones((layout.states, 1))
        actions = np.zeros(1, np.int64)
        for sub, chosen in zip(self.subs, choices, strict=True):
            local, chances = sub.reader.distribution(chosen)
            parts, part_of = np.unique(sub.reader.role.part(local), return_inverse=True)
            by_part = np.zeros((layout.states, len(parts)))
            np.add.at(by_part.T, part_of, chances.T)
            joint = (joint[:, :, None] * by_part[:, None, :]).reshape(layout.states, -1)
            actions = np.add.outer(actions, parts).ravel()
        table = np.zeros((layout.states, layout.actions))
        table[:, actions] = joint
        return table
