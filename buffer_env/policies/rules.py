"""Policies under which each machine decides for itself."""

import numpy as np
from numpy.typing import ArrayLike

from buffer_env.arrays import Floats
from buffer_env.errors import InputError
from buffer_env.line import SIDES
from buffer_env.line_files import LineLike
from buffer_env.policies.tables import Policy, PolicyTable, check_table_size


class MachineRule(Policy):
    """A policy under which each machine decides for itself, from its condition and the level.

    `upstream` and `downstream` broadcast to (levels, N - 1): the probability that a working
    machine starts PM. A rule needs no joint table, so it works on lines of any size.
    """

    def __init__(
        self, line: LineLike, upstream: ArrayLike, downstream: ArrayLike, name: str = "rule"
    ) -> None:
        super().__init__(line, name)
        conditions = max(side.conditions for side in self.line.subsystems)
        # By side, level and condition. Machines that are not working have chance 0.
        self.chances = np.zeros((2, self.layout.levels, conditions + 1))
        for i, given in enumerate((upstream, downstream)):
            working = self.chances[i, :, : self.line.subsystems[i].conditions - 1]
            try:
                working[:] = given
            except (TypeError, ValueError):
                raise InputError(f"{SIDES[i]} must broadcast to shape {working.shape}.") from None
        if not np.all((self.chances >= 0) & (self.chances <= 1)):
            raise InputError("A rule's entries must be probabilities, from 0 to 1.")
        self.chances.flags.writeable = False

    @property
    def stochastic(self) -> bool:
        """Whether any machine tosses a coin."""
        return bool(np.any(self.chances % 1))

    def __call__(self, observation: ArrayLike, rng: np.random.Generator | None = None) -> int:
        level, *states = self.layout.locate(observation)
        rng = np.random.default_rng(rng)
        up, down = (
            np.flatnonzero(rng.random(side.machines) < chances[level, side.conditions[state]])
            for side, chances, state in zip(self.layout.sides, self.chances, states, strict=True)
        )
        return self.layout.encode_action(up.tolist(), down.tolist(), observation)

    def local_probabilities(self, side: int, levels: slice = slice(None)) -> Floats:
        """The chance (levels, S, A) of each legal local action of subsystem 0 or 1."""
        layout = self.layout.sides[side]
        chances = self.chances[side, levels][:, layout.conditions]
        states = np.arange(layout.states)
        table = np.zeros((len(chances), layout.states, layout.actions))
        for bits, action in enumerate(layout.action_for):
            starts = bits >> np.arange(layout.machines) & 1
            weight = np.where(starts, chances, 1 - chances).prod(axis=-1)
            table[:, states, layout.applied[:, action]] += weight
        return table

    def to_table(self) -> PolicyTable:
        """The same policy by state number."""
        layout = self.layout
        check_table_size(layout, self.stochastic)
        if self.stochastic:
            up, down = self.local_probabilities(0), self.local_probabilities(1)
            up_action, down_action = layout.split_action(np.arange(layout.actions))
            table = up[:, :, None, up_action] * down[:, None, :, down_action]
            return PolicyTable(self.line, table.reshape(layout.states, -1), self.name)
        local = []
        for side, chances in zip(layout.sides, self.chances, strict=True):
            bits = (chances[:, side.conditions] @ 2 ** np.arange(side.machines)).astype(int)
            local.append(side.applied[np.arange(side.states), side.action_for[bits]])
        actions = layout.join_action(local[0][:, :, None], local[1][:, None, :])
        return PolicyTable(self.line, actions.ravel(), self.name)
